"""A table under a design, where no row can affect another or raise an error.

A row with a gap, a bad cell or a term that is not finite is left out.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dissd.data.design.cases import Cases
from dissd.data.design.design import Design
from dissd.data.tables.column import GAP_MARKERS
from dissd.data.tables.conform import blank, level_codes, out_of_range
from dissd.data.tables.storage import Numbers
from dissd.data.tables.table import Table
from dissd.support.types import AnyArray, Flags, Floats

_ROWS_AT_ONCE = 4096


class SeparateRows(Cases):
    def __init__(self, design: Design, table: Table, columns: Sequence[str] | None = None) -> None:
        """Given `columns`, only those are read."""
        if columns is None:
            columns = [*design.columns, *design.plan.formula.outcome.columns]
        self.faults: dict[str, Flags] = {}
        """For the table's owner: the rows in which a column or a term cannot be used."""
        self._design, self._spoilt = design, np.zeros(len(table), bool)
        self._codes: dict[str, AnyArray] = {}
        super().__init__(design.plan, list(dict.fromkeys(columns)), table, ())

    def batches(self) -> Iterator[tuple[Floats, Floats]]:
        """The usable rows' terms, with a column for each row, and their outcomes."""
        # Even without a row, since a faulty design must fail alike on every table.
        for start in range(0, max(len(self.table), 1), _ROWS_AT_ONCE):
            rows = np.zeros(len(self.table), bool)
            rows[start : start + _ROWS_AT_ONCE] = self.complete[start : start + _ROWS_AT_ONCE]
            x, y = self.terms(rows), self.outcome(rows)
            usable = ~self._spoilt[rows]
            yield np.ascontiguousarray(x[:, usable]), y[usable]

    def terms(self, rows: Flags) -> Floats:
        with np.errstate(all="ignore"):
            return np.vstack([self.block(block, rows).T for block, _ in self._design.spans])

    def level_positions(self, name: str, rows: Flags) -> AnyArray:
        return np.asarray(self._codes[name][rows])

    def _read(self, columns: Sequence[str], refuse: tuple[str, ...]) -> Numbers:
        return np.array([self._read_column(name, refuse) for name in columns]).T

    def _read_column(self, name: str, refuse: tuple[str, ...]) -> Floats:
        entry = self._entry(name)
        column = blank(self.table.column(name), entry.missing)
        values, usable = column.values, np.isfinite(column.values) & ~out_of_range(column, entry)
        if entry.levels:
            codes = self._codes[name] = level_codes(column, entry)
            usable = (codes >= 0) & (usable | (entry.type == "category"))
            values = codes if entry.type == "category" else values
        if entry.outside == "error" and (~usable & ~column.missing).any():
            wrong = ~usable & ~blank(column, sorted(GAP_MARKERS)).missing
            self.faults |= {name: wrong} if wrong.any() else {}
        return np.where(usable, values, np.nan)

    def _check_finite(self, name: str, value: AnyArray, rows: Flags) -> None:
        wrong = ~np.isfinite(value)
        self._spoil(name, rows, np.asarray(wrong.any(axis=1)) if wrong.ndim > 1 else wrong)

    def _refuse_outcome(self, rows: Flags, wrong: Flags, cause: str) -> None:
        self._spoil(self._design.outcome, rows, wrong)

    def _spoil(self, name: str, rows: Flags, wrong: Flags) -> None:
        if wrong.any():
            places = np.flatnonzero(rows)[wrong]
            self._spoilt[places] = True
            self.faults.setdefault(name, np.zeros(len(rows), bool))[places] = True
