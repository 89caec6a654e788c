"""The requests of a comparison of two treatments. The treatment is the design's first term."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from dissd.data.design.design import Design
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.model import DesignQuery, FitQuery
from dissd.protocol.queries.survival import LifeTable, LifeTableTotals, OnGrid
from dissd.protocol.query import Totals
from dissd.support.types import Floats, Ints, Json

T = TypeVar("T")

BINS = 20
"""Of the preference score, from 0 to 1."""
LOG_HAZARD_RATIOS = 5 * np.polynomial.chebyshev.chebpts1(33)
"""A Cox score is so smooth that its values at these give it everywhere between them."""
PLAIN_PARTS, AUGMENTED_PARTS = 8, 13
"""An outcome's parts, each for the untreated and then the treated: Σy and the rows; the same with
weights; the predictions, and the weighted residuals; and last the target population's size."""


@dataclass(frozen=True)
class ArmTotals(Totals):
    rows: Floats
    """The untreated and the treated rows that can be compared."""
    patients: Floats
    sites: Floats
    """The sites with one arm, and with both."""
    outcomes: Floats
    """The rows, Σy and Σy² over both arms together: of the outcome, then of each control."""
    apart: Floats | None = None
    """Arms by terms: the patients who differ from the commonest value in that arm at their site."""


@dataclass(frozen=True, kw_only=True)
class Arms(DesignQuery[tuple[ArmTotals, Mapping[str, Json]]]):
    action = "query.arms"
    disclosure = Disclosure(
        title="Sizes of the arms",
        contents="in a comparison: the rows in each arm, and those off each term's commonest "
        "value; the patients; whether it has both arms; "
        "and, over both arms together, the rows, sum and sum of squares of each outcome",
        extras="counts",
    )

    controls: list[str]
    """A design without terms for each negative control."""
    within_sites: bool
    """Whether a site needs both arms in order to take part."""
    apart: bool = False

    def models(self) -> list[str]:
        return [*self.controls, self.design]

    def sums(self) -> Mapping[str, Shape]:
        shapes: dict[str, Shape] = {"rows": (2,), "patients": (1,), "sites": (2,)}
        shapes["outcomes"] = (1 + len(self.controls), 3)
        if self.apart:
            shapes["apart"] = (2, len(Design.from_text(self.design).terms))
        return shapes

    def read(self, answer: Answer) -> tuple[ArmTotals, Mapping[str, Json]]:
        return ArmTotals.from_sums(answer.totals), answer.info


@dataclass(frozen=True, kw_only=True)
class Weighted(FitQuery[T]):
    """A request about rows with propensity weights, which each site works out and keeps."""

    estimand: Literal["crude", "overlap", "ate", "att"]
    betas: Floats
    """A row of the propensity model's coefficients. Only `Balance` takes several."""
    lowering: Floats | None = None
    """Models by arms: each weight loses so many times its value without slopes, down to zero."""

    @property
    def treatment(self) -> int:
        return int(self.intercept == "shared")


@dataclass(frozen=True)
class BalanceTotals(Totals):
    """The first two axes are the models and the arms."""

    weights: Floats
    """Σw and Σw²."""
    terms: Floats
    squares: Floats | None = None
    histogram: Floats | None = None
    """Arms by bins, under the first model."""


@dataclass(frozen=True, kw_only=True)
class Balance(Weighted[BalanceTotals]):
    action = "query.balance"
    disclosure = Disclosure(
        title="Balance between the arms",
        contents="in each arm, with and without propensity weights: the sum of the weights, of "
        "their squares and of each term; each term's unweighted sum of squares; and the rows in "
        f"each of {BINS} bins of the preference score",
        hessian_terms=("terms",),
    )

    treated_log_odds: float | None = None
    """Of the whole study. With them, the preference scores are counted."""

    def sums(self) -> Mapping[str, Shape]:
        each = (len(self.betas), 2, self.term_count)
        shapes: dict[str, Shape] = {"weights": (len(self.betas), 2, 2), "terms": each}
        if self.estimand == "crude":
            shapes["squares"] = each
        return shapes | ({} if self.treated_log_odds is None else {"histogram": (2, BINS)})

    def read(self, answer: Answer) -> BalanceTotals:
        return BalanceTotals.from_sums(answer.totals)


@dataclass(frozen=True, kw_only=True)
class OfOutcomes(Weighted[T]):
    """About some negative controls or, if there is none, about the design's outcome."""

    controls: list[str]
    outcome_terms: Ints
    outcome_betas: Floats | None = None
    """The outcome model: one row of coefficients, or one for each fold."""

    def models(self) -> list[str]:
        return [*self.controls, self.design]

    @property
    def outcomes(self) -> int:
        return len(self.controls) or 1

    @property
    def is_timed(self) -> bool:
        return bool(Design.from_text(self.models()[0]).plan.formula.times)


@dataclass(frozen=True)
class PartTotals(Totals):
    parts: Floats
    """By outcome. For a time to an event: the crude and the weighted score at each ratio."""
    events: Floats
    """Outcomes by arms: the rows whose outcome is not zero."""


@dataclass(frozen=True, kw_only=True)
class Parts(OfOutcomes[PartTotals]):
    action = "query.parts"
    disclosure = Disclosure(
        title="Outcomes in each arm",
        contents="for the outcome or each negative control, in each arm: its events; its sum, with "
        "and without propensity weights; and the sums of a model's predictions and weighted "
        f"residuals; or else the treatment's Cox score at {len(LOG_HAZARD_RATIOS)} hazard ratios",
        hessian_terms=("terms", "outcome_terms"),
    )

    def sums(self) -> Mapping[str, Shape]:
        count = PLAIN_PARTS if self.outcome_betas is None else AUGMENTED_PARTS
        each = (2, len(LOG_HAZARD_RATIOS)) if self.is_timed else (count,)
        return {"parts": (self.outcomes, *each), "events": (self.outcomes, 2)}

    def read(self, answer: Answer) -> PartTotals:
        return PartTotals.from_sums(answer.totals)


@dataclass(frozen=True)
class ScoreTotals(Totals):
    products: Floats
    """For each outcome, the patients' products of their influences on its estimates."""
    fourth_powers: Floats
    """Of the influences. They say on how many patients a variance rests."""
    totals: Floats
    """The summed influences, in each imputation."""
    by_propensity: Floats | None = None
    """The estimates' derivatives in the propensity model's coefficients."""
    by_outcome: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class Scores(OfOutcomes[ScoreTotals]):
    """The stacked sandwich. A row's influence is a mix of its parts, less each model's score
    along a direction. The directions are the derivatives times the model's inverse Hessian."""

    action = "query.scores"
    disclosure = Disclosure(
        title="Joint scores",
        contents="for the estimates of each such outcome: the summed influences of the patients, "
        "their products and fourth powers, and the derivatives in the coefficients of the "
        "propensity model and of the outcome model",
        hessian_terms=("terms", "outcome_terms"),
    )

    mixes: Floats
    """Outcomes by estimates by parts."""
    log_hazard_ratios: Floats | None = None
    """For each outcome, the crude and the weighted one, at which the Cox scores are taken."""
    derivatives: bool = False
    propensity_directions: Floats | None = None
    outcome_directions: Floats | None = None

    def sums(self) -> Mapping[str, Shape]:
        outcomes, estimates = self.mixes.shape[:2]
        tables = self.equations.count if self.equations else 1
        shapes: dict[str, Shape] = {
            "products": (outcomes, estimates, estimates),
            "fourth_powers": (outcomes, estimates),
            "totals": (tables, outcomes, estimates),
        }
        if self.derivatives:
            shapes["by_propensity"] = (outcomes, estimates, len(self.terms))
        if self.derivatives and self.outcome_betas is not None:
            shapes["by_outcome"] = (outcomes, estimates, len(self.outcome_terms))
        return shapes

    def read(self, answer: Answer) -> ScoreTotals:
        return ScoreTotals.from_sums(answer.totals)


@dataclass(frozen=True, kw_only=True)
class Curves(OnGrid, Weighted[LifeTableTotals | None]):
    action = "query.curves"
    disclosure = Disclosure(
        title="Counts for weighted curves",
        contents="as query.life_table, in each arm and with propensity weights",
        hessian_terms=("terms",),
    )

    def sums(self) -> Mapping[str, Shape]:
        return LifeTable(design=self.design, grid=self.grid, by=self.by).sums()

    def read(self, answer: Answer) -> LifeTableTotals | None:
        return None if answer.refused else LifeTableTotals.from_sums(answer.totals)
