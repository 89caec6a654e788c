"""A table's rows under a plan: which are complete, and what each factor is worth in them."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from dissd.data.design.coding import Block, Part
from dissd.data.design.dates import dates_cancel, in_days, is_dated
from dissd.data.design.factors import Factor, IsLevel, Node, Operation, Transform, Variable
from dissd.data.design.follow_up import FollowUp, are_tied
from dissd.data.design.plan import FINE_GRAY, WITH_EVENT, Plan
from dissd.data.tables.codebook import Entry
from dissd.data.tables.column import PROBLEMS, UNUSABLE, Kind
from dissd.data.tables.conform import (
    MISSING,
    UNKNOWN,
    Levels,
    cell_error,
    infinite_error,
    not_numbers,
    read_levels,
    read_numbers,
)
from dissd.data.tables.names import fold, label_of, number_of
from dissd.data.tables.storage import (
    Nonzeros,
    Numbers,
    SparseRows,
    chosen_columns,
    column_of,
    gap_places,
    sparse_columns,
    sparse_rows,
)
from dissd.data.tables.table import Table
from dissd.support.errors import InputError
from dissd.support.types import AnyArray, Flags, Floats, Ints
from dissd.support.wording import quoted

_PLAIN = Entry()
_LARGEST_WEIGHT = 1e30
_LARGEST_TIME = 1e15
_FEW_HALF_RECORDED = 2


class Cases:
    """The covariates of a table, read once. Levels that have no column are gaps or errors."""

    def __init__(
        self, plan: Plan, columns: Sequence[str], table: Table, refuse: tuple[str, ...]
    ) -> None:
        """`refuse` says which labels are errors: `unknown` ones, `unused` ones, both or none."""
        self.plan, self.table = plan, table
        self.position = {name: k for k, name in enumerate(columns)}
        self.stored = self._read(columns, refuse)
        """One column for each name: numbers, or positions among its levels. NaN is a gap."""
        self._gap_places = gap_places(self.stored)
        self.filled: dict[str, Flags] = {}
        """With imputation, the rows in which a column has the plan's fill in place of a gap."""
        if plan.imputable:
            self._fill()
        self.complete: Flags = np.ones(len(table), bool)
        self.complete[self._gap_places[0]] = False

    @cached_property
    def values(self) -> Floats:
        """`stored` as a plain array, which a large sparse table may be refused."""
        return np.asarray(self.stored)

    @cached_property
    def _by_column(self) -> csc_array:
        return csc_array(self.stored)

    def lacks(self, name: str) -> Flags:
        """The rows in which a column is to be imputed."""
        return self.filled[name] if name in self.filled else np.zeros(len(self.table), bool)

    def holding(self, names: Sequence[str], values: Floats) -> "Cases":
        """Other rows under the same plan, given as the `values` of some columns."""
        other = copy(self)
        other.position = {name: k for k, name in enumerate(names)}
        other.stored = other.values = values
        return other

    def _fill(self) -> None:
        (rows, columns), names = self._gap_places, list(self.position)
        is_kept = np.array([name in self.plan.imputable for name in names], bool)[columns]
        self._gap_places = rows[~is_kept], columns[~is_kept]
        if not is_kept.any():
            return
        rows, columns, fills = rows[is_kept], columns[is_kept], np.zeros(len(names))
        for k in np.unique(columns).tolist():
            self.filled[names[k]] = np.bincount(rows[columns == k], minlength=len(self.table)) > 0
            fills[k] = (self.plan.fills or {}).get(names[k], self._placeholder(names[k]))
        if isinstance(self.stored, SparseRows):
            filled = self.stored.copy()  # It may be the table's own array.
            filled.data[np.flatnonzero(np.isnan(filled.data))[is_kept]] = fills[columns]
            self.stored = sparse_rows(filled)
        else:
            self.stored[rows, columns] = fills[columns]

    def _placeholder(self, name: str) -> float:
        """A valid value, until the study has agreed on the fills."""
        entry = self._entry(name)
        return 0.0 if entry.type == "category" else number_of((*entry.levels, "1")[0]) or 0.0

    def dropped(self) -> Floats:
        """The incomplete rows, each charged to the emptiest of the columns that it lacks."""
        (rows, columns), names = self._gap_places, list(self.position)
        counts = np.bincount(columns, minlength=len(names))
        # Ties go by name, so that the order of the columns changes nothing.
        ranked = sorted(
            np.flatnonzero(counts), key=lambda k: (-counts[k], fold(names[k]), names[k])
        )
        rank, first = np.zeros(len(names), np.intp), np.full(len(self.complete), len(names))
        rank[ranked] = np.arange(len(ranked))
        np.minimum.at(first, rows, rank[columns])
        charged = np.array(ranked, np.intp)[first[~self.complete]]
        return np.bincount(charged, minlength=len(names)).astype(np.float64)

    def labelled(self) -> Flags:
        """The complete rows that have an outcome."""
        rows = self.complete.copy()
        outcome = self.plan.formula.outcome
        if outcome.column is not None and self.plan.event is None:
            column = self.table.column(outcome.column)
            if column.kind is Kind.CATEGORY and not_numbers(column).any():
                cause = "holds text; use --loss logistic for two levels, or a numeric outcome"
                self._refuse_outcome(np.ones(len(rows), bool), not_numbers(column), cause)
        for name in self.plan.formula.outcome_columns:
            rows &= ~np.isnan(self.column(name))
        if self.plan.weights is not None:
            rows[rows] = (
                self.weights(rows) > 0
            )  # A row without weight tells nothing of its outcome.
        return rows

    def weights(self, rows: Flags) -> Floats:
        name = str(self.plan.weights)
        weights = read_numbers(self.table, name, replace(self._entry(name), type="number"))
        if (wrong := rows & ~((weights >= 0) & (weights < _LARGEST_WEIGHT))).any():
            cause = "holds the weights, so each row with an outcome needs a number of 0 or more"
            raise cell_error(self.table, name, wrong, cause)
        return weights[rows]

    def clusters(self, rows: Flags) -> Ints:
        """For each row, its cluster's number, from 0 and without gaps."""
        name = str(self.plan.cluster)
        if (column := self.table.column(name)).kind in UNUSABLE:
            raise InputError(f"column '{name}' {PROBLEMS[column.kind]}")
        codes, labels = column.as_labels()
        if (wrong := rows & (codes < 0)).any():
            cause = "marks the clusters, so each row with an outcome needs a value"
            raise cell_error(self.table, name, wrong, cause)
        spellings = np.unique([fold(label) for label in labels], return_inverse=True)[1]
        return np.asarray(np.unique(spellings[codes[rows]], return_inverse=True)[1], np.int64)

    def outcome(self, rows: Flags) -> Floats:
        factor, kind = self.plan.formula.outcome, self.plan.outcome_kind
        y = self.evaluate(factor.name, factor.node, rows)
        levels = self._entry(factor.column or "").levels
        if self.plan.competing:
            return np.asarray(self._causes(rows) == 1, np.float64)
        if kind in WITH_EVENT and levels:
            return np.asarray(y == levels.index(str(self.plan.event)), np.float64)
        if kind in WITH_EVENT:
            cause = "must hold only 0 and 1; correct it, or give its two levels in a codebook"
            self._refuse_outcome(rows, (y != 0) & (y != 1), cause)
            return y if self.plan.event == "1" else 1 - y
        if kind == "count":
            self._refuse_outcome(rows, y < 0, "has a negative count; correct it or change the loss")
        return y

    def follow_up(self, rows: Flags) -> FollowUp | None:
        if not (factors := self.plan.formula.times):
            return None
        *entry, stop = times = [self.evaluate(f.name, f.node, rows) for f in factors]
        for factor, values in zip(factors, times, strict=True):
            self._check_is_no_date(factor)
            cause = "is negative or huge in a row; correct it, or name the code with --missing"
            wrong = (values < 0) | (values > _LARGEST_TIME)
            self._refuse(rows, wrong, f"the time '{factor.name}' {cause}")
        start = entry[0] if entry else np.full(len(stop), -np.inf)
        cause = f"the stop '{factors[-1].name}' is not after the start '{factors[0].name}' in a row"
        self._refuse(rows, are_tied(start, stop), f"{cause}; correct it or remove that row")
        levels = [self.level_positions(f.columns[0], rows) for f in self.plan.formula.strata]
        combined = np.column_stack([np.zeros(len(stop), np.intp), *levels])
        stratum = np.unique(combined, axis=0, return_inverse=True)[1] if levels else combined
        cause_of = self._causes(rows)
        self._check_survivors(cause_of)
        lingers = self.plan.competing == FINE_GRAY
        return FollowUp(start, stop, cause_of, stratum.ravel(), str(self.plan.ties), lingers)

    def _causes(self, rows: Flags) -> Ints:
        """0 for no event, and otherwise 1 more than its position in the plan's `causes`."""
        if not self.plan.competing:
            return self.outcome(rows).astype(np.int64)
        name, order = str(self.plan.formula.outcome.column), (self.plan.censored, *self.plan.causes)
        numbers = np.array([order.index(level) for level in self._entry(name).levels], np.int64)
        return numbers[self.level_positions(name, rows)]

    def _check_survivors(self, causes: Ints) -> None:
        """A time of death is often empty for the living, whose loss would bias all else."""
        status, time = self.plan.formula.outcome, self.plan.formula.times[-1]
        has_status, has_time = (
            ~np.isnan([self.column(name) for name in factor.columns]).any(axis=0)
            for factor in (status, time)
        )
        censored = int((causes == 0).sum())
        untimed = int((self._causes(self.complete & has_status & ~has_time) == 0).sum())
        unmarked = int((self.complete & has_time & ~has_status).sum())
        if causes.any() and untimed > max(censored, _FEW_HALF_RECORDED):
            raise InputError(
                f"most rows without an event lack the time '{time.name}', so they cannot be "
                "censored; give them the time at which they were last seen"
            )
        if causes.any() and not censored and unmarked > _FEW_HALF_RECORDED:
            raise InputError(
                f"no row is censored, and some have a time but lack '{status.name}'; give the "
                "censored rows both, or else remove those rows"
            )

    @cached_property
    def _in_days(self) -> dict[str, tuple[Floats, bool]]:
        """The columns of the times that hold dates or durations."""
        names = {name for factor in self.plan.formula.times for name in factor.columns}
        dated = (name for name in names - self.position.keys() if is_dated(self.table.column(name)))
        return {name: in_days(self.table, name, self._entry(name).missing) for name in dated}

    def _check_is_no_date(self, time: Factor) -> None:
        if not dates_cancel(time.node, [name for name, own in self._in_days.items() if own[1]]):
            raise InputError(
                f"the time '{time.name}' is a date; subtract the date on which follow-up began, "
                "as in Surv(left - entered, died)"
            )

    def offset(self, rows: Flags) -> Floats | None:
        parts = [self.evaluate(f.name, f.node, rows) for f in self.plan.formula.offsets]
        return np.sum(parts, axis=0) if parts else None

    def block(self, block: Block, rows: Flags) -> Floats:
        product = self._part(block.parts[0], rows)
        for part in block.parts[1:]:
            with np.errstate(over="ignore"):
                grid = self._part(part, rows)[:, :, None] * product[:, None, :]
            product = grid.reshape(len(grid), grid.shape[1] * grid.shape[2])
            self._check_finite(block.term, product, rows)
        return product

    def sparse_block(self, block: Block, rows: Flags) -> SparseRows:
        """The columns of `block`, without ever holding their zeros."""
        product = self._sparse_part(block.parts[0], rows)
        for part in block.parts[1:]:
            later = self._sparse_part(part, rows).tocsc()
            scaled = (product.multiply(column_of(later, k)[:, None]) for k in range(later.shape[1]))
            product = sparse_rows(hstack(list(map(csr_array, scaled)), "csr"))
            if not np.isfinite(product.data).all():
                self._check_finite(block.term, abs(product).sum(axis=1), rows)
        return product

    def _sparse_part(self, part: Part, rows: Flags) -> SparseRows:
        if part.levels is None or part.factor.column is None:
            return sparse_rows(self._part(part, rows))
        positions = self.level_positions(part.factor.column, rows)
        held = np.flatnonzero(np.isin(positions, part.levels))
        places = held, np.searchsorted(part.levels, positions[held])
        return sparse_rows(
            SparseRows((np.ones(len(held)), places), (len(positions), len(part.levels)))
        )

    def level_positions(self, name: str, rows: Flags) -> AnyArray:
        entry = self._entry(name)
        if entry.type == "category":
            return self.column(name)[rows].astype(np.intp)
        if name in self.plan.imputable:
            numbers, at = np.unique(self.column(name)[rows], return_inverse=True)
            levels = Levels(entry.levels, entry.aliases)
            return np.array([levels.find(label_of(number)) for number in numbers], np.intp)[at]
        return read_levels(self.table, name, entry)[rows]

    def evaluate(self, name: str, node: Node, rows: Flags) -> Floats:
        with np.errstate(all="ignore"):
            return self._value(node, rows, name)

    def _value(self, node: Node, rows: Flags, name: str) -> Floats:
        value: Any
        match node:
            case Variable(column):
                return self.column(column)[rows]
            case IsLevel(column, level):
                entry = self._entry(column)
                wanted = Levels(entry.levels, entry.aliases).find(level)
                value = self.level_positions(column, rows) == wanted
            case Operation(function, arguments):
                value = function(*(self._value(argument, rows, name) for argument in arguments))
            case Transform(code, basis, argument):
                state = self.plan.learned.get(code, {})
                if state.keys() != basis.sizes.keys():
                    raise InputError(f"the design lacks the study-wide values of {code}")
                value = basis.apply(self._value(argument, rows, name), state)
            case _:
                value = np.full(int(rows.sum()), node)
        # Checked at each step, since a comparison would turn NaN into a plain False.
        self._check_finite(name, value, rows)
        return np.asarray(value, np.float64)

    def _part(self, part: Part, rows: Flags) -> Floats:
        factor = part.factor
        if part.levels is not None and factor.column is not None:
            value = self.level_positions(factor.column, rows)
        else:
            value = self.evaluate(factor.name, factor.node, rows)
        if part.levels is not None:
            return np.asarray(value[:, None] == np.array(part.levels), np.float64)
        return value.reshape(len(value), len(part.names))

    def _read(self, columns: Sequence[str], refuse: tuple[str, ...]) -> Numbers:
        table, entries = self.table, self.plan.entries
        own = _own_names(table, columns, self.plan.imputable)
        sources = [
            -1 if name in entries else table.positions.get(found, -1)
            for name, found in zip(columns, own, strict=True)
        ]
        source = np.array(sources, np.intp)
        if isinstance(table.numbers, SparseRows):
            return self._read_sparse(columns, source, refuse)
        if table.number_names:
            values = table.numbers.take(np.maximum(source, 0), axis=1)
        else:
            values = np.empty((len(table), len(columns)))
        for k in np.flatnonzero(source < 0).tolist():
            values[:, k] = self._read_column(columns[k], refuse)
        if (infinite := np.isinf(values)).any():
            k = int(infinite.any(axis=0).argmax())
            raise infinite_error(table, columns[k], infinite[:, k])
        return values

    def _read_sparse(
        self, columns: Sequence[str], source: AnyArray, refuse: tuple[str, ...]
    ) -> SparseRows:
        stored, others = self.table.numbers, np.flatnonzero(source < 0)
        read = [Nonzeros.of(self._read_column(columns[k], refuse)) for k in others.tolist()]
        source[others] = stored.shape[1] + np.arange(len(others))
        values = chosen_columns([stored, sparse_columns(read, len(stored))], source)
        if (infinite := np.isinf(values.data)).any():
            k = int(values.indices[infinite].min())
            raise infinite_error(self.table, columns[k], np.isinf(column_of(values.tocsc(), k)))
        return values

    def _read_column(self, name: str, refuse: tuple[str, ...]) -> Floats:
        if name in self.plan.imputable and not self.table.lookup.matches(name):
            return np.full(len(self.table), np.nan)
        entry = self._entry(name)
        numbers = read_numbers(self.table, name, entry) if entry.type == "number" else None
        if numbers is not None and not entry.levels:
            return numbers
        everything = replace(entry, levels=(*entry.levels, *self.plan.unused.get(name, ())))
        codes = read_levels(self.table, name, everything)
        if numbers is not None:
            codes = np.where(np.isnan(numbers), MISSING, codes)
        unused = codes >= len(entry.levels)
        if "unknown" in refuse and (codes == UNKNOWN).any():
            cause = (
                f"has a label that is not among the study's levels, {quoted(entry.levels, 8)}; "
                "correct it, or add it to the codebook as a level, an alias or a missing code"
            )
            raise cell_error(self.table, name, codes == UNKNOWN, cause)
        if "unused" in refuse and unused.any():
            cause = "has a level that no row of the fit had; leave those rows out"
            raise cell_error(self.table, name, unused, cause)
        return np.where(unused | (codes < 0), np.nan, codes if numbers is None else numbers)

    def column(self, name: str) -> Floats:
        is_sparse = isinstance(self.stored, SparseRows) and "values" not in vars(self)
        if name in self.position and is_sparse:
            return column_of(self._by_column, self.position[name])
        if name in self.position:
            return self.values[:, self.position[name]]
        if any(name in factor.columns for factor in self.plan.formula.times) and (
            name in self._in_days
        ):
            return self._in_days[name][0]
        return self._read_column(name, ("unknown",))

    def _entry(self, name: str) -> Entry:
        return self.plan.entries.get(name, _PLAIN)

    def _check_finite(self, name: str, value: AnyArray, rows: Flags) -> None:
        if not (finite := np.isfinite(value)).all():
            row = np.flatnonzero(rows)[np.argwhere(~finite)[0, 0]]
            raise InputError(
                f"{name} is infinite or undefined in a row, as the log of zero is; "
                "correct the cell or change the transform",
                private=self.table.place(int(row)),
            )

    def _refuse_outcome(self, rows: Flags, wrong: Flags, cause: str) -> None:
        self._refuse(rows, wrong, f"the outcome '{self.plan.formula.outcome.name}' {cause}")

    def _refuse(self, rows: Flags, wrong: Flags, message: str) -> None:
        if wrong.any():
            place = self.table.place(int(np.flatnonzero(rows)[wrong.argmax()]))
            raise InputError(message, private=place)


def _own_names(table: Table, columns: Sequence[str], optional: frozenset[str]) -> list[str]:
    """The table's spelling of each name."""
    own = [
        name
        if name in table.positions or (name in optional and not table.lookup.matches(name))
        else table.find(name)
        for name in columns
    ]
    if len(set(own)) < len(own):
        shared = next(name for name in own if own.count(name) > 1)
        twins = [name for name, found in zip(columns, own, strict=True) if found == shared]
        raise InputError(
            f"the model uses {quoted(twins)}, but there is only the column '{shared}'; "
            "spell one column one way, and give different columns different names"
        )
    return own
