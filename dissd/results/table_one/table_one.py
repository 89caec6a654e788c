"""A Table 1: a view of its record."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dissd.results.folder import check_folder
from dissd.results.report import traffic
from dissd.results.report.page import render
from dissd.results.report.spreadsheet import csv_text
from dissd.results.report.text import WIDTH
from dissd.results.table_one import layout, text
from dissd.results.table_one.record import PAGE, RECORD, SUMMARIES, TABLE, read_table_one
from dissd.results.view import View, deliver_view
from dissd.support.files import write_atomically
from dissd.support.types import Json

if TYPE_CHECKING:
    import pandas as pd

_LABELS = ("column", "level", "group")
_NUMBERS = ("n", "count", "percent", "missing", *SUMMARIES, "smd")
_PAGE_WIDTH = 125
"""In characters, for a printed page."""


class TableOne(View):
    """Counts, means, quartiles, gaps and standardised differences, overall and by group."""

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "TableOne":
        """From a `table1.json`, or the folder that holds one."""
        return cls(read_table_one(path))

    @property
    def n(self) -> int:
        """The rows that are described."""
        return int(self._record["n"])

    @property
    def table(self) -> "pd.DataFrame":
        """One row for each column, level and group. What is withheld is NaN.

        `level` is empty for a number, and `group` for all rows together.
        """
        import pandas as pd

        frame = pd.DataFrame(self._lines(), columns=[*_LABELS, *_NUMBERS])
        return frame.astype(dict.fromkeys(_NUMBERS, float))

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
                    if "weights" in self._record and "shares" in cell:
                        percent = cell["shares"] and 100 * cell["shares"][k]
                    numbers = [
                        group["n"],
                        count,
                        percent,
                        cell["missing"],
                        *map(cell.get, SUMMARIES),
                    ]
                    yield [column["name"], level, group["name"], *numbers, column["smd"]]


def deliver(record: Json, folder: Path | None, as_json: bool) -> None:
    deliver_view(TableOne(record), folder, as_json)
