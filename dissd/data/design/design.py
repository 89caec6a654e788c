"""The design: how every site turns its table into the same columns."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from dissd.data.design.cases import Cases
from dissd.data.design.coding import Block, arrange, is_categorical, reference_of
from dissd.data.design.plan import Plan
from dissd.data.design.proxy import labelled_weights
from dissd.data.design.rows import Rows, effective_counts
from dissd.data.design.spelling import TermLookup
from dissd.data.tables.column import Kind
from dissd.data.tables.names import numbered, suggestion
from dissd.data.tables.storage import (
    Numbers,
    SparseRows,
    check_size,
    chosen_columns,
    is_worth_sparse,
)
from dissd.data.tables.table import Table
from dissd.support.errors import InputError
from dissd.support.types import AnyArray, Flags, Floats
from dissd.support.wording import listed


class Design:
    """The terms of a model, named as patsy names them. Treat it as immutable."""

    def __init__(self, plan: Plan) -> None:
        plan.check()
        self.plan = plan
        self.intercept = plan.formula.intercept
        self.outcome = plan.formula.outcome.name
        self.event = plan.event
        columns = tuple(dict.fromkeys(name for f in plan.factors for name in f.columns))
        # Sharing the arrays' own tuple makes comparing the names free.
        self.columns = numbered(len(columns)) if columns == numbered(len(columns)) else columns
        self._levels = {
            name: plan.entries[name].levels
            for name in columns
            if name in plan.entries and plan.entries[name].levels
        }
        self.level_slots = sum(map(len, self._levels.values()))
        self._lay_out(arrange(plan.formula.terms, self.intercept, plan.entries))

    def _lay_out(self, blocks: list[Block]) -> None:
        terms: list[str] = []
        self.groups: dict[str, tuple[int, ...]] = {}
        """Each term of the formula, such as `cp` or `sex:age`, with its positions in `terms`."""
        self._computed: list[tuple[Block, slice]] = []
        self.spans: list[tuple[Block, slice]] = []
        position = {name: k for k, name in enumerate(self.columns)}
        sources: list[int] = []
        for block in blocks:
            span = slice(len(terms), len(terms) + len(block.names))
            terms += block.names
            self.spans.append((block, span))
            self.groups[block.term] = (
                *self.groups.get(block.term, ()),
                *range(span.start, span.stop),
            )
            if block.is_column:
                sources.append(position[block.parts[0].factor.columns[0]])
            else:
                sources += [0] * len(block.names)
                self._computed.append((block, span))
        if len(set(terms)) < len(terms) or (self.intercept and "Intercept" in self.groups):
            twice = next((name for name in terms if terms.count(name) > 1), "Intercept")
            raise InputError(f"two terms would be called '{twice}'; rename or exclude a column")
        self.terms = tuple(terms)
        self._sources = np.array(sources, np.intp)
        self._is_plain = not (self._computed or self.plan.formula.offsets) and (
            sources == list(range(len(self.columns)))
            and self.plan.entries.keys().isdisjoint(position)
        )

    def __repr__(self) -> str:
        return f"<Design of {self.outcome!r} with {len(self.terms)} terms>"

    @cached_property
    def text(self) -> str:
        """The design as versioned JSON, for requests and results."""
        return self.plan.to_text()

    @staticmethod
    @lru_cache(maxsize=16)
    def from_text(text: str) -> "Design":
        """A design from a stranger. Nothing in it is evaluated before all of it is checked."""
        return Design(Plan.from_text(text))

    def build(self, table: Table) -> Rows:
        if self._takes_as_it_is(table) and (y := self._plain_outcome(table)) is not None:
            x = table.numbers
            return Rows(x, y, None, x[:0], len(x), np.zeros(len(self.columns)), np.zeros(0))
        cases = self.cases(table)
        labelled = cases.labelled()
        weights = None if self.plan.weights is None else cases.weights(labelled)
        return Rows(
            self.matrix(cases, labelled),
            cases.outcome(labelled),
            cases.offset(labelled),
            self.matrix(cases, cases.complete & ~labelled),
            len(table),
            cases.dropped(),
            self.level_counts(cases, labelled, weights),
            labelled_weights(cases, weights),
            None if self.plan.cluster is None else cases.clusters(labelled),
            cases.follow_up(labelled),
        )

    def level_counts(self, cases: Cases, rows: Flags, weights: Floats | None) -> Floats:
        """The effective rows in each of the `term_levels`."""
        counts = [
            _level_counts(cases.level_positions(name, rows), len(levels), weights)
            for name, levels in self._levels.items()
        ]
        return np.concatenate([np.zeros(0), *counts])

    def cases(self, table: Table) -> Cases:
        """A site's rows before any transform is applied."""
        return Cases(self.plan, self.columns, table, ("unknown",))

    def covariates(
        self, table: Table, *, unknown_levels: Literal["error", "drop"]
    ) -> tuple[Numbers, Floats | None, Flags]:
        """The matrix and offset of the complete rows, and which rows those are."""
        if self._takes_as_it_is(table):
            return table.numbers, None, np.ones(len(table), bool)
        refuse = ("unknown", "unused") if unknown_levels == "error" else ()
        cases = Cases(self.plan, self.columns, table, refuse)
        return self.matrix(cases, cases.complete), cases.offset(cases.complete), cases.complete

    def culprits(self, table: Table) -> list[str]:
        """The columns whose gaps or unknown levels cost a table rows, the costliest first."""
        dropped = Cases(self.plan, self.columns, table, ()).dropped()
        return [self.columns[k] for k in np.argsort(-dropped, kind="stable") if dropped[k]]

    def weighted_sum(self, table: Table, weights: Floats) -> tuple[Floats, Flags]:
        """The terms times their weights, plus the offset, and the rows that have a value.

        A column that only terms without weight use may have gaps, or be absent.
        """
        spans = [(block, weights[span]) for block, span in self.spans if weights[span].any()]
        factors = [part.factor for block, _ in spans for part in block.parts]
        names = (name for f in [*factors, *self.plan.formula.offsets] for name in f.columns)
        cases = Cases(self.plan, tuple(dict.fromkeys(names)), table, ("unknown", "unused"))
        rows = cases.complete
        total = np.zeros(int(rows.sum()))
        if not rows.any():
            return total, rows
        for block, own in spans:
            is_wide = is_worth_sparse(len(total), len(own), len(total))
            total += (cases.sparse_block if is_wide else cases.block)(block, rows) @ own
        offset = cases.offset(rows)
        return total if offset is None else total + offset, rows

    def resolve(self, name: str) -> tuple[int, ...]:
        """The positions of a term, of all of a factor's levels, or of a column's terms."""
        names, lookup = self._names
        if (position := lookup.find(name)) is None:
            raise InputError(f"the model has no term '{name}'; {suggestion(name, names)}")
        return list(names.values())[position]

    def term_levels(self) -> list[tuple[str, str]]:
        """The column and the level that each entry of `Rows.level_counts` counts."""
        return [(name, level) for name, levels in self._levels.items() for level in levels]

    def without_empty_levels(self, level_counts: Floats) -> tuple["Design", list[str]]:
        """The design without the levels that no labelled row of the study holds, and notices."""
        empty: dict[str, list[str]] = {}
        for (name, level), count in zip(self.term_levels(), level_counts, strict=True):
            if count <= 0:
                empty.setdefault(name, []).append(level)
        # With no rows at all, every level is empty, and the caller has a better message.
        if not empty or any(len(empty[name]) == len(self._levels[name]) for name in empty):
            return self, []
        entries, unused, notices = dict(self.plan.entries), dict(self.plan.unused), []
        for name, gone in empty.items():
            old = entries[name]
            entries[name] = replace(
                old,
                levels=tuple(level for level in old.levels if level not in gone),
                reference=None if old.reference in gone else old.reference,
                aliases={k: level for k, level in old.aliases.items() if level not in gone},
            )
            aliases = [k for k, level in old.aliases.items() if level in gone]
            unused[name] = (*unused.get(name, ()), *gone, *aliases)
        smaller = Design(replace(self.plan, entries=entries, unused=unused))
        for name, gone in empty.items():
            notices.append(self._empty_notice(smaller, name, gone))
        return smaller, notices

    def _empty_notice(self, smaller: "Design", name: str, gone: list[str]) -> str:
        notice = f"no complete row has {listed('level', gone)} of '{name}'"
        if len(smaller._levels[name]) == 1:
            return f"{notice}, which leaves it one level and nothing to compare"
        if self.reference_level(name) != smaller.reference_level(name):
            return f"{notice}, so its reference level is now '{smaller.reference_level(name)}'"
        return f"{notice}, so the model leaves {'it' if len(gone) == 1 else 'them'} out"

    def reference_level(self, name: str) -> str | None:
        entry = self.plan.entries[name]
        for factor in self.plan.factors:
            if factor.column == name and is_categorical(factor, self.plan.entries):
                return entry.levels[reference_of(factor, entry)]
        return None

    @cached_property
    def _names(self) -> tuple[dict[str, tuple[int, ...]], TermLookup]:
        alone: dict[str, tuple[int, ...]] = {}
        joint: dict[str, tuple[int, ...]] = {}
        for term in self.plan.formula.terms:
            positions = self.groups.get(":".join(factor.name for factor in term), ())
            columns = dict.fromkeys(name for factor in term for name in factor.columns)
            target = alone if len(columns) == 1 else joint
            for name in columns if positions else ():
                target[name] = (*target.get(name, ()), *positions)
        terms = {name: (position,) for position, name in enumerate(self.terms)}
        names = {**joint, **alone, **self.groups, **terms}
        return names, TermLookup(list(names))

    def _takes_as_it_is(self, table: Table) -> bool:
        names = table.number_names
        same = names is self.columns or names == self.columns
        return self._is_plain and same and _is_finite(table.numbers)

    def _plain_outcome(self, table: Table) -> Floats | None:
        """The outcome, if it needs no work and holds no surprise."""
        plan = self.plan
        is_plain = not (plan.entries or plan.sampling_columns or plan.formula.times)
        column = table.others.get(plan.formula.outcome.column or "") if is_plain else None
        if column is None or column.kind is not Kind.NUMBER or not _is_finite(column.values):
            return None
        y = column.values
        if plan.outcome_kind == "binary":
            return y if plan.event == "1" and ((y == 0) | (y == 1)).all() else None
        return None if plan.outcome_kind == "count" and (y < 0).any() else y

    def matrix(self, cases: Cases, rows: Flags) -> Numbers:
        count = int(rows.sum())
        if count == 0:
            return np.zeros((0, len(self.terms)))
        x = cases.stored if count == len(rows) else cases.stored[rows]
        if self._is_plain:
            is_full = isinstance(x, SparseRows) and 2 * x.nnz > math.prod(x.shape)
            return np.asarray(x) if is_full else x
        if self._is_mostly_zero(x):
            sources, width = self._sources.copy(), x.shape[1]
            for _, span in self._computed:
                sources[span] = np.arange(width, width := width + span.stop - span.start)
            blocks = (cases.sparse_block(block, rows) for block, _ in self._computed)
            return chosen_columns([x, *blocks], sources)
        check_size(count, len(self.terms))
        x = np.asarray(x).take(self._sources, axis=1)
        for block, span in self._computed:
            x[:, span] = cases.block(block, rows)
        return x

    def _is_mostly_zero(self, x: Numbers) -> bool:
        """Whether the terms will be. A factor is non-zero in one of its columns at most."""
        if not is_worth_sparse(len(x), len(self.terms), 0):
            return False
        parts = (block.parts for block, _ in self._computed)
        each = sum(math.prod(len(p.names) for p in own if p.levels is None) for own in parts)
        plain = x.nnz if isinstance(x, SparseRows) else int(np.count_nonzero(x))
        return is_worth_sparse(len(x), len(self.terms), plain + each * len(x))


def _level_counts(positions: AnyArray, levels: int, weights: Floats | None) -> AnyArray:
    if weights is None:
        return np.bincount(positions, minlength=levels)
    places = np.arange(len(positions)), positions
    return effective_counts(
        SparseRows((np.ones(len(positions)), places), (len(positions), levels)), weights
    )


def _is_finite(values: Numbers) -> bool:
    """One fast pass. Huge values also fail it, and are then looked at one by one."""
    flat = values.data if isinstance(values, SparseRows) else values.ravel(order="K")
    return math.isfinite(np.vdot(flat, flat))
