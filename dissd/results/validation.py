"""The validation of a stored model: a view of its record, which is what `validation.json` holds."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dissd.families import FAMILIES
from dissd.results import schema
from dissd.results.folder import check_folder
from dissd.results.report import text, traffic
from dissd.results.report.page import render
from dissd.results.report.performance import Performance
from dissd.results.report.section import Section
from dissd.results.report.spreadsheet import csv_text
from dissd.results.view import View, deliver_view
from dissd.support.console import plain
from dissd.support.files import write_atomically
from dissd.support.types import Json
from dissd.support.wording import counted
from dissd.validation.figures import ENDS, MEASURES

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
KIND = "validate"
RECORD, TABLE, PAGE = "validation.json", "validation.csv", "validation.html"

_SHAPE = {
    "version": str,
    "loss": FAMILIES.keys(),
    "outcome": str,
    "n": int,
    "model": {"n": int, "terms": int, "sites": [str]},
    "validation": [schema.VALIDATION],
    "warnings": [str],
    "settings": {"confidence": float},
    "sites": [{"name": str}],
    "exchanges?": schema.EXCHANGES,
}


def _checked(stored: object) -> Json:
    otherwise = f"it is not a validation; give the {RECORD} of `dissd validate`"
    record = schema.of_kind(stored, KIND, FORMAT, otherwise)
    schema.check_shape(record, _SHAPE, "")
    return record


class Validation(View):
    """How well a stored model predicts at other sites: overall, and at each that allows it."""

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Validation":
        """From a `validation.json`, or the folder that holds one."""
        return cls(schema.read_stored(path, RECORD, _checked))

    @property
    def table(self) -> "pd.DataFrame":
        """The measures and the ends of their intervals. The first row, `""`, is for all sites."""
        import pandas as pd

        heads, lines = self._lines()
        return pd.DataFrame(lines, columns=heads).set_index("site").astype(float)

    def write(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write `validation.json`, `validation.csv` and `validation.html`; return their paths."""
        check_folder(folder := Path(folder))
        context = {"title": self._title, "section": self._section(), "record": self._record}
        page = render("validation_page.html", contents=traffic.contents(self._record), **context)
        record, table = self.to_json() + "\n", csv_text(*self._lines())
        files = {folder / RECORD: record, folder / TABLE: table, folder / PAGE: page}
        write_atomically(files)
        return list(files)

    def summary(self, width: int = text.WIDTH) -> str:
        """The text that `dissd validate` shows, without the warnings."""
        return text.of_tables(self._title, self._section().tables, width)

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"Warning: {plain(said)}" for said in self.warnings)])

    @property
    def _title(self) -> str:
        family, outcome = FAMILIES[self._record["loss"]], self._record["outcome"]
        return f"Validation of a {family.adjective} model of {outcome}"

    def _section(self) -> Section:
        model = self._record["model"]
        how = (
            f"A model of {counted(model['terms'], 'term')}, fitted to {counted(model['n'], 'row')} "
            f"at {counted(len(model['sites']), 'site')}, was applied as it stands."
        )
        return Performance(self._record).section("Validation", how)

    def _lines(self) -> tuple[list[str], list[list[Any]]]:
        rows = self._record["validation"]
        found = [name for name in MEASURES if any(row.get(name) is not None for row in rows)]
        keys = ["n", "events", *(name + end for name in found for end in ENDS)]
        return ["site", *keys], [[row["site"] or "", *map(row.get, keys)] for row in rows]


def deliver(record: Json, folder: Path | None, as_json: bool) -> None:
    deliver_view(Validation(record), folder, as_json)
