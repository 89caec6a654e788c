"""Showing what the library logs as it works: long computations, connections and refusals."""

import logging

from dissd.support.literal import plain


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return plain(record.getMessage())


def show_long_work() -> None:
    for name in ("dissd.progress", "dissd.site"):
        log, handler = logging.getLogger(name), logging.StreamHandler()
        handler.setFormatter(_Plain())
        log.handlers, log.propagate = [handler], False
        log.setLevel(logging.INFO)
