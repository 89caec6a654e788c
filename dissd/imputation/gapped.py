"""Rows with gaps: what is observed in them, and their terms once the gaps have values."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dissd.data.design.cases import Cases
from dissd.data.design.coding import Block
from dissd.data.design.design import Design
from dissd.data.tables.storage import Numbers, SparseRows, chosen_columns
from dissd.imputation.equations import Target
from dissd.imputation.scales import Scale, scales_of
from dissd.numerics.matrix.choice import standardised
from dissd.numerics.matrix.matrix import Matrix
from dissd.support.errors import InputError
from dissd.support.types import Flags, Floats, Ints


def columns_of(block: Block) -> list[str]:
    return [name for part in block.parts for name in part.factor.columns]


def terms_of(design: Design, names: Collection[str]) -> Ints:
    """The design's terms that depend on any of these columns."""
    found = _terms_by_column(design)
    return np.array(sorted({term for name in names for term in found.get(name, ())}), np.int64)


@lru_cache(maxsize=4)
def _terms_by_column(design: Design) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for block, span in design.spans:
        for name in columns_of(block):
            found.setdefault(name, []).extend(range(span.start, span.stop))
    return found


@dataclass(frozen=True)
class GappedRows:
    design: Design
    cases: Cases
    rows: Flags
    targets: Sequence[Target]
    x: Matrix
    """Their terms on the study's scale, with the design's fills in the gaps."""
    scaling: Floats
    """The centres and spreads of the design's terms."""

    @classmethod
    def of(
        cls,
        design: Design,
        cases: Cases,
        rows: Flags,
        targets: Sequence[Target],
        scaling: Floats,
        *,
        intercept: bool,
    ) -> "GappedRows":
        x = standardised(design.matrix(cases, rows), *scaling, intercept=intercept)
        return cls(design, cases, rows, targets, x, scaling)

    def __len__(self) -> int:
        return int(self.x.shape[0])

    @cached_property
    def missing(self) -> Flags:
        """Rows by targets."""
        return np.column_stack([self.cases.lacks(t.name)[self.rows] for t in self.targets])

    @cached_property
    def gaps(self) -> list[Ints]:
        return [np.flatnonzero(column) for column in self.missing.T]

    @cached_property
    def scales(self) -> list[Scale]:
        found = scales_of(self.design.plan)
        return [found.get(target.name, Scale()) for target in self.targets]

    @cached_property
    def features(self) -> Floats:
        """Standardised, with the fills in the gaps."""
        return self.features_of(self._values[:, : len(self.targets)])

    @cached_property
    def varying(self) -> Ints:
        """The columns of `x` that differ between imputations."""
        return self._terms + self.x.shape[1] - len(self.design.terms)

    def features_of(self, values: Floats) -> Floats:
        """From one column of values for each target."""
        parts = [
            own[:, None] == target.values[:-1] if target.values else scale.forward(own)[:, None]
            for own, target, scale in zip(values.T, self.targets, self.scales, strict=True)
        ]
        centres = np.concatenate([target.centres for target in self.targets])
        spreads = np.concatenate([target.spreads for target in self.targets])
        return np.asarray((np.hstack(parts) - centres) / spreads)

    def completed(self, draws: Floats) -> Floats:
        """The `varying` columns, given a value for each of the `gaps` in turn."""
        values = self._values.copy(order="F")
        values[self._places] = draws
        return self._terms_at(values)

    def in_own_units(self, draws: Floats) -> Numbers:
        """All of the design's terms, given the same."""
        x, (centre, spread) = (
            self.design.matrix(self.cases, self.rows),
            self.scaling[:, self._terms],
        )
        completed, sources = self.completed(draws) * spread + centre, np.arange(x.shape[1])
        sources[self._terms] = x.shape[1] + np.arange(len(self._terms))
        if isinstance(x, SparseRows):
            return chosen_columns([x, completed], sources)
        return np.hstack([x, completed]).take(sources, axis=1)

    @cached_property
    def effects(self) -> Floats:
        """Features by `varying`: how the terms move with each, with the rest at their fills."""
        fills = [(self.design.plan.fills or {}).get(name, 1.0) for name in self._names]
        high, low = np.tile(fills, (2, self.features.shape[1], 1))
        sizes: list[float] = []
        for k, (target, scale) in enumerate(zip(self.targets, self.scales, strict=True)):
            own = slice(len(sizes), len(sizes) + len(target.centres))
            if target.values:
                high[own, k], low[own, k] = target.values[:-1], target.values[-1]
                sizes += [1 / spread for spread in target.spreads]
            else:
                ends = target.centres[0] + np.array([0.5, -0.5]) * target.spreads[0]
                high[own, k], low[own, k] = scale.back(ends)
                sizes.append(1.0)
        return np.asarray((self._terms_at(high) - self._terms_at(low)) / np.array(sizes)[:, None])

    def _terms_at(self, values: Floats) -> Floats:
        terms = values[:, self._sources]
        cases, rows = self.cases.holding(self._names, values), np.ones(len(values), bool)
        for block, span in self._computed:
            try:
                terms[:, span] = cases.block(block, rows)
            except InputError:
                raise InputError(
                    f"an imputed value makes {block.term} undefined; give the table a column that "
                    "holds the transformed values, and use that"
                ) from None
        terms -= self.scaling[0, self._terms]
        terms /= self.scaling[1, self._terms]
        return terms

    @cached_property
    def _terms(self) -> Ints:
        return terms_of(self.design, {target.name for target in self.targets})

    @cached_property
    def _blocks(self) -> list[Block]:
        starts = set(self._terms.tolist())
        return [block for block, span in self.design.spans if span.start in starts]

    @cached_property
    def _names(self) -> list[str]:
        """The targets, then the complete columns that they interact with."""
        others = (name for block in self._blocks for name in columns_of(block))
        return list(dict.fromkeys([*(target.name for target in self.targets), *others]))

    @cached_property
    def _values(self) -> Floats:
        return np.array([self.cases.column(name)[self.rows] for name in self._names]).T

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        columns, rows = np.nonzero(self.missing.T)
        return rows, columns

    @cached_property
    def _sources(self) -> Ints:
        """For a term that is a column as it stands, that column."""
        position = {name: k for k, name in enumerate(self._names)}
        return np.array([position[columns_of(b)[0]] for b in self._blocks for _ in b.names])

    @cached_property
    def _computed(self) -> list[tuple[Block, slice]]:
        ends = np.cumsum([len(block.names) for block in self._blocks])
        return [
            (block, slice(end - len(block.names), end))
            for block, end in zip(self._blocks, ends, strict=True)
            if not block.is_column
        ]
