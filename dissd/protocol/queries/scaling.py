"""The first request about the rows: counts, sums and squares, for a study-wide standardisation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from dissd.data.design.design import Design
from dissd.protocol import limits
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.payload import coordinator_only
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.query import Totals
from dissd.support.types import Floats, Json


@dataclass(frozen=True)
class DescribeTotals(Totals):
    packed: ClassVar = {
        "counts": ("rows", "rows_used", "rows_unlabelled", "sites_with_rows", "informative_sites"),
        "sampling": ("weight", "clusters", "sites_with_repeats"),
    }

    rows: float
    rows_used: float
    rows_unlabelled: float
    sites_with_rows: float
    informative_sites: float
    """Sites whose rows would still inform the slopes beside an intercept of their own."""
    dropped: Floats
    """For each column, the rows that its gaps cost."""
    levels: Floats
    """The rows in each level."""
    total: Floats
    """Wide sums of each term, then of the outcome and of the offset."""
    squares: Floats

    weight: float | None = None
    """The sum of the sampling weights."""
    level_rows: Floats | None = None
    """With weights, under which `levels` are effective rows: the plain counts."""
    clusters: float | None = None
    sites_with_repeats: float | None = None
    """Sites at which an identifier marks several rows, though the design has no clusters."""

    follow_up: Floats | None = None
    """In a Cox model, wide sums of the rows' starts and their squares, then of their stops."""

    shared_gaps: Floats | None = None
    """For each pair of the `incomplete` columns, the rows that lack both."""

    # A site's policy adds these.
    limits: Floats | None = None
    apart: Floats | None = None
    """For each term and the outcome, the rows that differ from their site's commonest value."""
    apart_squares: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class Describe(DesignQuery[tuple[DescribeTotals, Mapping[str, Json]]]):
    """The answer is the totals, and the own counts of each site that tells them."""

    action = "query.describe"
    disclosure = Disclosure(
        title="Counts, means and spreads",
        contents="counts of rows, clusters and levels; the sum of any weights; whether an "
        "identifier repeats; for each column its sum, its sum of squares, and the "
        "number and summed squares of the values that differ from its "
        "commonest value; and marks for its "
        "policy's limits; with --impute, the rows that lack each pair of incomplete columns; "
        "in a Cox model, the sums of the starts, the stops and their squares",
        extras="counts",
    )

    outcome_kind: Literal["number", "binary", "count", "survival"]
    incomplete: list[str] | None = None
    """The columns that are to be imputed."""
    governed: bool = coordinator_only(False)
    """Whether the sites have policies."""
    apart: bool = False
    """Whether sites without a policy are to count the rows that stand apart, as the others do."""

    @classmethod
    def of(cls, design: Design, **more: Any) -> "Describe":
        kind: Any = design.plan.outcome_kind
        return cls(design=design.text, outcome_kind=kind, **more)

    def sums(self) -> Mapping[str, Shape]:
        design = Design.from_text(self.design)
        shapes: dict[str, Shape] = {
            "counts": (5,),
            "sampling": (3,),
            "dropped": (len(design.columns),),
            "levels": (design.level_slots,),
        }
        if design.plan.weights and design.level_slots:
            shapes["level_rows"] = (design.level_slots,)
        if self.incomplete:
            shapes["shared_gaps"] = (len(self.incomplete),) * 2
        if self.governed:
            shapes["limits"] = limits.SHAPE
        if self.governed or self.apart:
            shapes["apart"] = (len(design.terms) + 1,)
        return shapes

    def wide_sums(self) -> Mapping[str, Shape]:
        terms = len(Design.from_text(self.design).terms)
        shapes: dict[str, Shape] = {"total": (terms + 2,), "squares": (terms + 2,)}
        if self.outcome_kind == "survival":
            shapes["follow_up"] = (4,)
        return shapes | ({"apart_squares": (terms + 1,)} if self.governed or self.apart else {})

    def read(self, answer: Answer) -> tuple[DescribeTotals, Mapping[str, Json]]:
        return DescribeTotals.from_sums(answer.totals), answer.info
