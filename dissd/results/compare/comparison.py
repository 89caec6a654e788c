"""A comparison of two treatments: a view of its record."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dissd.results import schema
from dissd.results.compare import charts, tables, wording
from dissd.results.compare.record import EFFECT_KEYS, FILES, FORMAT, KIND, MEANS, RECORD
from dissd.results.compare.shape import check_comparison
from dissd.results.folder import check_folder
from dissd.results.report import text, traffic
from dissd.results.report.page import render
from dissd.results.report.spreadsheet import csv_text
from dissd.results.report.tables import Table
from dissd.results.view import View, deliver_view
from dissd.support.console import plain
from dissd.support.files import write_atomically
from dissd.support.types import Json

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = {
    "effects": EFFECT_KEYS,
    "balance": ("term", "before", "after", *MEANS),
    "diagnostics": ("name", "value", "limit", "passed"),
}


def _checked(stored: object) -> Json:
    otherwise = f"it is not a comparison; give the {RECORD} of `dissd compare`"
    record = schema.of_kind(stored, KIND, FORMAT, otherwise)
    check_comparison(record)
    return record


class Comparison(View):
    """The effects of a treatment, with the diagnostics that they had to pass."""

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Comparison":
        """From a `comparison.json`, or the folder that holds one."""
        return cls(schema.read_stored(path, RECORD, _checked))

    @property
    def effects(self) -> "pd.DataFrame":
        """The outcome's rows, then the negative controls'. It is empty while blinded."""
        return self._frame("effects")

    @property
    def balance(self) -> "pd.DataFrame":
        """Each term's standardised difference and means, before and after weighting."""
        return self._frame("balance")

    @property
    def diagnostics(self) -> "pd.DataFrame":
        return self._frame("diagnostics")

    def write(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the record, `effects.csv`, `balance.csv` and the report; return their paths."""
        check_folder(folder := Path(folder))
        record = self._record
        page = render(
            "comparison.html",
            record=record,
            wording=wording,
            tables=tables,
            charts=charts,
            contents=traffic.contents(record),
        )
        sheets = (csv_text(*self._lines(name)) for name in ("effects", "balance"))
        contents = [self.to_json() + "\n", *sheets, page]
        files = {folder / name: own for name, own in zip(FILES, contents, strict=True)}
        write_atomically(files)
        return list(files)

    def summary(self, width: int = text.WIDTH) -> str:
        """The text that `dissd compare` shows, without the warnings."""
        record = self._record
        shown = [tables.left_out(record)] * (record["left_out"]["of"] != record["n"])
        shown += [tables.arms(record), tables.diagnostics(record), tables.effects(record)]
        shown += [tables.survival(record), Table([], [], tables.controls(record).notes)]
        return text.of_tables(wording.title(record), shown, width)

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"Warning: {plain(said)}" for said in self.warnings)])

    def _lines(self, name: str) -> tuple[list[str], list[list[Any]]]:
        rows, keys = self._record[name], list(_COLUMNS[name])
        if any("calibrated_se" in row for row in rows):
            keys += [f"calibrated_{key}" for key in EFFECT_KEYS[3:]]
        return keys, [list(map(row.get, keys)) for row in rows]

    def _frame(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        heads, lines = self._lines(name)
        return pd.DataFrame(lines, columns=heads)


def deliver(record: Json, folder: Path | None, as_json: bool) -> None:
    deliver_view(Comparison(record), folder, as_json)
