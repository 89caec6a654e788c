"""The first request of a study with imputation: what is observed of each column."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from dissd.data.design.design import Design
from dissd.imputation.equations import Target
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.query import Totals
from dissd.support.types import Floats


@dataclass(frozen=True)
class GapTotals(Totals):
    """Over the labelled rows, for each of the design's columns."""

    packed: ClassVar = {
        "counts": ("rows", "rows_unlabelled"),
        "columns": ("observed", "not_binary", "sites_without"),
    }

    rows: float
    rows_unlabelled: float
    observed: Floats
    not_binary: Floats
    """The sites at which it holds a value other than 0 and 1."""
    sites_without: Floats
    """The sites that have rows, but no value of it."""
    levels: Floats
    total: Floats
    """Wide sums of the observed values, on the scale on which they are imputed."""
    squares: Floats
    combinations: Floats | None = None
    """For each term, the sites at which it is a combination of others wherever all are observed,
    and those at which it is part of one. Last, the sites that have the complete rows to tell."""


@dataclass(frozen=True, kw_only=True)
class Gaps(DesignQuery[GapTotals]):
    action = "query.gaps"
    disclosure = Disclosure(
        title="Gaps and observed values",
        contents="with --impute, for each column the count, sum and squares of its observed "
        "values, the counts of its levels, and whether it is binary or wholly missing; for "
        "each term, whether it is a total of others in the complete rows",
    )

    finds_totals: bool = False

    def sums(self) -> Mapping[str, Shape]:
        design = Design.from_text(self.design)
        return {
            "counts": (2,),
            "columns": (len(design.columns), 3),
            "levels": (design.level_slots,),
        } | ({"combinations": (2, len(design.terms) + 1)} if self.finds_totals else {})

    def wide_sums(self) -> Mapping[str, Shape]:
        return dict.fromkeys(("total", "squares"), (len(Design.from_text(self.design).columns),))

    def read(self, answer: Answer) -> GapTotals:
        return GapTotals.from_sums(answer.totals)


@dataclass(frozen=True, kw_only=True)
class SharedRows(DesignQuery[Floats]):
    action = "query.shared_rows"
    disclosure = Disclosure(
        title="Rows that two imputation models share",
        contents="with --impute, for each pair of its regressions the number of rows that both use",
    )

    columns: list[str]
    ladders: list[list[float]]
    """Each column's values, the commonest first. A number has none."""
    companions: list[list[int]]
    """The other columns that a row must have too, to count in each one's regressions."""

    @property
    def targets(self) -> list[Target]:
        parts = zip(self.columns, self.ladders, self.companions, strict=True)
        return [
            Target(name, tuple(values), (), (), tuple(others)) for name, values, others in parts
        ]

    def sums(self) -> Mapping[str, Shape]:
        return {"shared": (sum(max(len(values) - 1, 1) for values in self.ladders),) * 2}

    def read(self, answer: Answer) -> Floats:
        return answer.totals["shared"].round()
