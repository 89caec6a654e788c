"""What the results of the analyses that are not fits have in common."""

import json
import os
import sys
from abc import ABC, abstractmethod
from pathlib import Path

from dissd.results.record import to_text
from dissd.results.report.text import WIDTH
from dissd.support.console import err, out, plain
from dissd.support.types import Json


class View(ABC):
    """A view of an analysis's record."""

    def __init__(self, record: Json) -> None:
        self._record = record

    @property
    def warnings(self) -> list[str]:
        return list(self._record["warnings"])

    def to_dict(self) -> Json:
        """A copy of the record."""
        return dict(json.loads(self.to_json()))

    def to_json(self) -> str:
        return to_text(self._record)

    @abstractmethod
    def write(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write its files, and return their paths."""

    @abstractmethod
    def summary(self, width: int = WIDTH) -> str:
        """As plain text, without the warnings."""


def deliver_view(view: View, folder: Path | None, as_json: bool) -> None:
    """Show and store it."""
    try:
        if as_json:
            sys.stdout.write(view.to_json() + "\n")
        else:
            err.print()
            out.print(view.summary(out.width if out.is_terminal else WIDTH), soft_wrap=True)
            for warning in view.warnings:
                err.print(f"warning: {plain(warning)}", soft_wrap=True)
    finally:  # A closed pipe still leaves the files.
        written = [] if folder is None else view.write(folder)
    if written:
        err.print(f"Wrote {', '.join(map(plain, written))}", soft_wrap=True)
