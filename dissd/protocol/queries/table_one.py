"""The requests of a Table 1. Each is only about what the one before showed to be large enough."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from dissd.data.design.table_one import OVERALL, Cohort
from dissd.protocol import limits
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, MalformedError, Shape
from dissd.protocol.payload import coordinator_only
from dissd.protocol.query import Query, Totals
from dissd.support.types import Floats

T = TypeVar("T")

DECIMALS = range(-3, 7)
"""The precisions at which a column may turn out to be recorded, from thousands down."""
CUTS_PER_CELL = 6
"""One for the value on either side of each quartile."""


@dataclass(frozen=True, kw_only=True)
class CohortQuery(Query[T]):
    cohort: str
    """The agreed cohort, as JSON text."""

    @property
    def agreed(self) -> Cohort:
        return Cohort.from_text(self.cohort)

    @property
    def all_cohorts(self) -> list[Cohort]:
        return [self.agreed]

    @property
    def columns(self) -> list[str]:
        return list(self.agreed.entries)


@dataclass(frozen=True)
class CensusTotals(Totals):
    packed: ClassVar = {
        "counts": ("rows", "sites_with_repeats"),
        "marks": ("absent", "not_codes", "negative"),
    }

    rows: float
    """The rows of the whole table, with those that are left out."""
    sites_with_repeats: float
    sizes: Floats
    """The rows in each group."""
    holders: Floats
    """The sites that have any."""
    absent: Floats
    """Like all that follow, for each of the cohort's entries the sites at which this is so."""
    not_codes: Floats
    negative: Floats
    finer: Floats
    """For each of `DECIMALS`: a value has more."""

    # A site's policy adds these.
    limits: Floats | None = None
    guarded: Floats | None = None
    """The `holders` that allow no sums which single them out."""


@dataclass(frozen=True, kw_only=True)
class Census(CohortQuery[CensusTotals]):
    action = "query.census"
    disclosure = Disclosure(
        title="Sizes of groups, and kinds of values",
        contents="for a Table 1: counts of rows in all and in each group; whether an identifier "
        "repeats; for each column whether it is absent, holds only the codes 0 to 9 or has a "
        "negative value, and its decimal places; and marks for its policy's limits",
    )

    governed: bool = coordinator_only(False)

    def sums(self) -> Mapping[str, Shape]:
        groups, width = (len(self.agreed.groups),), len(self.agreed.entries)
        shapes: dict[str, Shape] = {"counts": (2,), "sizes": groups, "holders": groups}
        shapes |= {"marks": (width, 3), "finer": (width, len(DECIMALS))}
        return shapes | ({"limits": limits.SHAPE, "guarded": groups} if self.governed else {})

    def read(self, answer: Answer) -> CensusTotals:
        return CensusTotals.from_sums(answer.totals)


@dataclass(frozen=True, kw_only=True)
class Tabulate(CohortQuery[Mapping[str, Floats]]):
    """The answer has a block for each column, with the groups side by side.

    A category's lines are its levels and its gaps. A number's are its values, its gaps, and the
    values that differ from their site's median.
    """

    action = "query.tabulate"
    disclosure = Disclosure(
        title="Counts of levels and gaps",
        contents="for a Table 1: in each group, each column's gaps, the counts of its levels, and "
        "the number of values that differ from its commonest value",
    )

    coded: list[str]
    """The numbers that count as categories."""

    @cached_property
    def categories(self) -> set[str]:
        return {*self.coded, *(name for name, e in self.agreed.entries.items() if e.levels)}

    def _heights(self) -> list[int]:
        cohort = self.agreed
        return [len(cohort.levels(c)) + 1 if c in self.categories else 3 for c in cohort.columns]

    def sums(self) -> Mapping[str, Shape]:
        return {"counts": (sum(self._heights()), len(self.agreed.groups))}

    def read(self, answer: Answer) -> Mapping[str, Floats]:
        blocks = np.split(answer.totals["counts"], np.cumsum(self._heights())[:-1])
        return dict(zip(self.agreed.columns, blocks, strict=True))


@dataclass(frozen=True, kw_only=True)
class CellQuery(CohortQuery[T]):
    cells: list[list[int]]
    """Each is the position of a number among the columns, and of a group or `OVERALL`."""

    @cached_property
    def named(self) -> list[tuple[str, int]]:
        columns, groups = self.agreed.columns, range(OVERALL, len(self.agreed.groups))
        for cell in self.cells:
            if len(cell) != 2 or cell[0] not in range(len(columns)) or cell[1] not in groups:
                raise MalformedError("its 'cells' are not those of its table")
        return [(columns[column], group) for column, group in self.cells]


@dataclass(frozen=True, kw_only=True)
class Moments(CellQuery[tuple[Floats, Floats]]):
    action = "query.moments"
    disclosure = Disclosure(
        title="Means and spreads",
        contents="for a Table 1: the sum and the sum of squares of a column, in the groups that "
        "have enough of its values",
    )

    def wide_sums(self) -> Mapping[str, Shape]:
        return dict.fromkeys(("total", "squares"), (len(self.cells),))

    def read(self, answer: Answer) -> tuple[Floats, Floats]:
        return answer.totals["total"], answer.totals["squares"]


@dataclass(frozen=True, kw_only=True)
class Ranks(CellQuery[tuple[list[Floats], bool]]):
    """The answer is each cell's counts, and whether any site pooled its values first."""

    action = "query.ranks"
    disclosure = Disclosure(
        title="Counts for the quartiles",
        contents="for a Table 1's quartiles: in those groups, how many of a column's values lie "
        "below each of up to six cuts; and whether its policy pooled the values first",
    )

    cuts: list[list[float]]
    """For each cell."""

    def sums(self) -> Mapping[str, Shape]:
        return {"below": (sum(map(len, self.cuts)),), "pooled": (1,)}

    def read(self, answer: Answer) -> tuple[list[Floats], bool]:
        ends = np.cumsum([len(cuts) for cuts in self.cuts])
        return np.split(answer.totals["below"], ends[:-1]), bool(answer.totals["pooled"][0] > 0.5)


@dataclass(frozen=True, kw_only=True)
class CohortOverlap(CohortQuery[Mapping[str, Floats]]):
    """`differences` has a line for each of the designs and cohorts, and a place for each entry."""

    action = "query.cohort_overlap"
    disclosure = Disclosure(
        title="Rows that a table and another analysis do not share",
        contents="for each column that a Table 1 shares with another analysis of the study, the "
        "number of rows that only one of them uses; and marks for its policy's limits",
    )

    designs: list[str]
    cohorts: list[str]

    def models(self) -> list[str]:
        return self.designs

    @property
    def all_cohorts(self) -> list[Cohort]:
        return list(map(Cohort.from_text, [self.cohort, *self.cohorts]))

    def sums(self) -> Mapping[str, Shape]:
        shape = (len(self.designs) + len(self.cohorts), len(self.agreed.entries))
        return {"differences": shape, "limits": limits.SHAPE}

    def read(self, answer: Answer) -> Mapping[str, Floats]:
        return answer.totals
