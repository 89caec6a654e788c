"""A Table 1: a view of its record."""

import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dissd.results.folder import check_folder
from dissd.results.record import to_text
from dissd.results.report import traffic
from dissd.results.report.page import render
from dissd.results.report.spreadsheet import csv_text
from dissd.results.report.text import WIDTH
from dissd.results.table_one import layout, text
from dissd.results.table_one.record import PAGE, RECORD, SUMMARIES, TABLE, read_table_one
from dissd.support.console import err, out, plain
from dissd.support.files import write_atomically
from dissd.support.types import Json

if TYPE_CHECKING:
    import pandas as pd

_LABELS = ("column", "level", "group")
_NUMBERS = ("n", "count", "percent", "missing", *SUMMARIES, "smd")
_PAGE_WIDTH = 125
"""In characters, for a printed page."""


class TableOne:
    """Counts, means, quartiles, gaps and standardised differences, overall and by group."""

    def __init__(self, record: Json) -> None:
        self._record = record

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "TableOne":
        """From a `table1.json`, or the folder that holds one."""
        return cls(read_table_one(path))

    @property
    def n(self) -> int:
        """The rows that are described."""
        return int(self._record["n"])

    @property
    def warnings(self) -> list[str]:
        return list(self._record["warnings"])

    @property
    def table(self) -> "pd.DataFrame":
        """One row for each column, level and group. What is withheld is NaN.

        `level` is empty for a number, and `group` for all rows together.
        """
        import pandas as pd

        frame = pd.DataFrame(self._lines(), columns=[*_LABELS, *_NUMBERS])
        return frame.astype(dict.fromkeys(_NUMBERS, float))

    def to_dict(self) -> Json:
        """A copy of the record."""
        return dict(json.loads(self.to_json()))

    def to_json(self) -> str:
        return to_text(self._record)

    def write(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write `table1.json`, `table1.csv` and `table1.html`, and return their paths."""
        check_folder(folder := Path(folder))
        page = self._rendered("table_one.html", contents=traffic.contents(self._record))
        contents = {
            folder / RECORD: self.to_json() + "\n",
            folder / TABLE: csv_text([*_LABELS, *_NUMBERS], self._lines()),
            folder / PAGE: page,
        }
        write_atomically(contents)
        return list(contents)

    def summary(self, width: int = WIDTH) -> str:
        """The table as plain text. Groups that do not fit the width go on to another."""
        return text.summary(self._record, width)

    def __repr__(self) -> str:
        warnings = [text.wrapped(f"Warning: {said}") for said in self.warnings]
        return "\n".join([self.summary(), *warnings])

    def _repr_html_(self) -> str:
        return self._rendered("table_one_notebook.html")

    def _rendered(self, template: str, **more: object) -> str:
        title, table = layout.title(self._record), layout.journal(self._record)
        parts = layout.in_parts(table, _PAGE_WIDTH, 20)
        return render(template, record=self._record, title=title, parts=parts, **more)

    def _lines(self) -> Iterator[list[Any]]:
        groups = [{"name": "", "n": self.n}, *self._record["groups"]]
        for column in self._record["columns"]:
            for k, level in enumerate(column.get("levels", [""])):
                for group, cell in zip(groups, [column["overall"], *column["groups"]], strict=True):
                    count = cell["counts"][k] if "counts" in cell else cell["observed"]
                    percent = None if count is None else 100 * count / group["n"]
                    numbers = [
                        group["n"],
                        count,
                        percent,
                        cell["missing"],
                        *map(cell.get, SUMMARIES),
                    ]
                    yield [column["name"], level, group["name"], *numbers, column["smd"]]


def deliver(record: Json, folder: Path | None, as_json: bool) -> None:
    """Show and store a table."""
    table = TableOne(record)
    try:
        if as_json:
            sys.stdout.write(table.to_json() + "\n")
        else:
            err.print()
            out.print(table.summary(out.width if out.is_terminal else WIDTH), soft_wrap=True)
            for warning in table.warnings:
                err.print(f"warning: {plain(warning)}", soft_wrap=True)
    finally:  # A closed pipe still leaves the files.
        written = [] if folder is None else table.write(folder)
    if written:
        err.print(f"Wrote {', '.join(map(plain, written))}", soft_wrap=True)
