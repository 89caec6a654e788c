"""The result of a fit: a view of its record, which is what `result.json` holds."""

import json
import os
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from dissd.results.model import Model
from dissd.results.record import (
    MOST_COVARIANCE_TERMS,
    TERM_COLUMNS,
    VALID,
    cause_of_failure,
    to_text,
)
from dissd.results.schema import read_record
from dissd.support.errors import InputError, NoAnswerError
from dissd.support.files import write_atomically
from dissd.support.types import Floats, Json
from dissd.support.wording import counted


class Result:
    """A sparse model, with a debiased estimate and an interval for every term."""

    def __init__(self, record: Json) -> None:
        self._record = record

    @property
    def status(self) -> str:
        """`converged` or `completed` for an answer; else `diverged`, `max_rounds`, `separated`."""
        return str(self._record["status"])

    @property
    def valid(self) -> bool:
        return self.status in VALID

    @property
    def rounds(self) -> int:
        """Every exchange with the sites."""
        return int(self._record["rounds"])

    @property
    def n(self) -> int:
        """The labelled rows used."""
        return int(self._record["n"])

    @property
    def warnings(self) -> list[str]:
        return list(self._record["warnings"])

    @property
    def settings(self) -> Json:
        """Every choice, as it was resolved."""
        return dict(self._record["settings"])

    @property
    def table(self) -> pd.DataFrame:
        """One row for each term, indexed by its name."""
        frame = pd.DataFrame(self._record["terms"], columns=["name", *TERM_COLUMNS])
        kinds = {name: bool if name == "selected" else float for name in TERM_COLUMNS}
        return frame.set_index("name").astype(kinds)

    @property
    def coefficients(self) -> Floats:
        """The sparse model, in the table's order."""
        return np.array([term["coefficient"] for term in self._record["terms"]], dtype=np.float64)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the selected and kept terms, with any shared intercept.

        Raises:
            NoAnswerError: The result has no valid answer.
            InputError: The result does not hold one.
        """
        if not self.valid:
            raise NoAnswerError(why_invalid(self))
        if (stored := self._record.get("covariance")) is None:
            raise InputError(
                f"this result holds no covariance: it has over {MOST_COVARIANCE_TERMS:,} selected "
                "terms, or comes from a release or a method that gives none"
            )
        names = pd.Index(stored["terms"], name="name")
        matrix = np.zeros((len(names), len(names)))
        for k, row in enumerate(stored["lower"]):
            matrix[k, : k + 1] = matrix[: k + 1, k] = row
        return pd.DataFrame(matrix, index=names, columns=names)

    @property
    def path(self) -> pd.DataFrame:
        """The paper's start (row 0) and each of its steps. Under separation, the last iterate."""
        names = [term["name"] for term in self._record["terms"]]
        return pd.DataFrame(self._record.get("path", []), columns=names, dtype=float).fillna(0.0)

    def to_dict(self) -> Json:
        """A copy of the record."""
        return dict(json.loads(json.dumps(self._record)))

    def to_json(self) -> str:
        return to_text(self._record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the record to one JSON file, which `dissd.load` reads."""
        write_atomically({Path(path): self.to_json() + "\n"})

    def write(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write `result.json`, `coefficients.csv` and `report.html`, and return their paths.

        A result without a valid answer never replaces one that has an answer: its record goes
        to `failed.json` in the same folder.
        """
        from dissd.results.folder import write_folder

        return write_folder(self._record, Path(folder))

    def summary(self) -> str:
        """The text that `dissd fit` shows, with the warnings."""
        from dissd.results.report.findings import Findings
        from dissd.results.report.text import summary

        return summary(Findings(self._record))

    def predict(
        self,
        X: Any,
        *,
        scale: Literal["response", "linear", "slopes"] = "response",
        sites: Any = None,
        site_column: str | None = None,
        at: float | None = None,
        own_rows: Any = None,
        **reading: Any,
    ) -> Floats:
        """The sparse model's prediction for each row. It is NaN where a needed cell is missing.

        Args:
            X: A DataFrame or a path, whose columns are matched by name, or an array with the
                columns x0, x1, ...
            scale: `response` (a probability, a count, a relative hazard or the outcome),
                `linear`, or `slopes`, which is the linear predictor without any intercept.
            sites: For a model with site intercepts: one site's name, or a name for each row.
                Random intercepts predict for a typical site unless one is named.
            site_column: Or the column of `X` that holds those names. The fit's own site column
                is used if `X` has it. A row whose site has no intercept gets NaN and a warning.
            at: For a Cox model: give the chance not to have had the event by this time. Under
                competing risks that is 1 less its cumulative incidence.
            own_rows: For random intercepts: a table of one site's rows with their outcomes, from
                which its shrunken intercept is worked out here.
            **reading: The reading options of `dissd.fit`, such as `missing=["-99"]`.

        Raises:
            InputError: A needed column is absent, or holds a level that the fit never met.
            NoAnswerError: The result has no valid answer.
        """
        from dissd.data.read.options import Reading
        from dissd.results.prediction import predict

        rules = Reading.from_mapping(reading)
        found = predict(self._record, X, rules, scale, sites, site_column, at, own_rows)
        for note in found.notes:
            warnings.warn(note, stacklevel=2)
        return found.values

    def __repr__(self) -> str:
        record, slopes = self._record, Model(self._record).slopes
        return (
            f"<dissd.Result: {record['loss']} loss, {self.status}, {counted(self.n, 'row')} from "
            f"{counted(len(record['sites']), 'site')}, "
            f"{sum(term['selected'] for term in slopes):,} of "
            f"{counted(len(slopes), 'term')} selected>"
        )

    def _repr_html_(self) -> str:
        from dissd.results.report.findings import Findings
        from dissd.results.report.page import notebook_html

        return notebook_html(Findings(self._record))


def why_invalid(result: Result) -> str:
    return f"no valid answer ({result.status}). {cause_of_failure(result._record)}"


def load(path: str | os.PathLike[str]) -> Result:
    """A result from its JSON file, or from the folder that `--out` wrote.

    Nothing in the file is run: its formula is checked against the listed transforms.

    Raises:
        InputError: The file is absent, damaged, or in a newer format.
    """
    return Result(read_record(path))
