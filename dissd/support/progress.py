"""Showing what the library logs as it works: long computations, connections and refusals."""

import logging
from datetime import datetime

from dissd.support.literal import plain


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return plain(record.getMessage())


class _Timed(_Plain):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created).astimezone().isoformat(" ", "seconds")
        return f"{time}  {super().format(record)}"


def show_long_work(*, with_times: bool = False) -> None:
    for name in ("dissd.progress", "dissd.site"):
        log, handler = logging.getLogger(name), logging.StreamHandler()
        handler.setFormatter(_Timed() if with_times else _Plain())
        log.handlers, log.propagate = [handler], False
        log.setLevel(logging.INFO)
