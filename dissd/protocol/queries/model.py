"""What the requests about a model have in common."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np

from dissd.data.design.design import Design
from dissd.families import Loss
from dissd.imputation.equations import Equations
from dissd.imputation.gapped import terms_of
from dissd.protocol.disclosure import Need
from dissd.protocol.messages import MalformedError
from dissd.protocol.query import Query
from dissd.support.types import Floats, Ints

T = TypeVar("T")

JUMPING_WEIGHTS = Need(
    "non_smooth", "the paper's Huber and quantile losses", lambda query: query.loss.has_jumps
)


@dataclass(frozen=True, kw_only=True)
class DesignQuery(Query[T]):
    design: str
    """The agreed design, as JSON text."""

    def models(self) -> list[str]:
        return [self.design]


@dataclass(frozen=True, kw_only=True)
class ScaledQuery(DesignQuery[T]):
    """A request about the rows on the study's standardised scale."""

    intercept: Literal["shared", "site", "none"]
    linked: bool
    """Whether the outcome keeps its own scale, as it does under a link."""
    scaling: Floats
    """Centres and spreads, of the design's terms and then of the outcome."""
    mean_weight: float = 1.0
    """The study's mean sampling weight, by which each weight is divided."""
    rivals: bool = False
    """Whether the competing events take the event's place."""
    imputation: str | None = None
    """With --impute, the chained equations' structure, as JSON text."""
    imputation_draws: Floats | None = None
    """Their coefficients, drawn once for each imputation."""
    offset_terms: Ints | None = None
    offset_betas: Floats | None = None
    """Coefficients of the `offset_terms` that make an offset: one row, or one for each fold."""
    propensity: bool = False
    """Whether the design's first term, a treatment, stands in for the outcome."""
    predictor: list[Floats] | None = None
    """With --proxy, a packed `Predictor`: all rows then count, by its corrected predictions."""

    @cached_property
    def equations(self) -> Equations | None:
        if self.imputation is None or self.imputation_draws is None:
            return None
        equations = Equations.unpacked(self.imputation, self.imputation_draws)
        names = {target.name for target in equations.targets}
        imputable = Design.from_text(self.design).plan.imputable
        if equations.term_count != self.term_count or not names <= imputable:
            raise MalformedError("its imputation models are not those of its design")
        return equations

    @cached_property
    def imputed_terms(self) -> Ints:
        """The terms that differ between imputations."""
        if self.equations is None:
            return np.zeros(0, np.int64)
        names = {target.name for target in self.equations.targets}
        return terms_of(Design.from_text(self.design), names) + (self.intercept == "shared")

    @property
    def term_count(self) -> int:
        """The number of terms, with any shared intercept."""
        return int(self.scaling.shape[1]) - 1 + (self.intercept == "shared")

    @cached_property
    def scaling_key(self) -> tuple[object, ...]:
        """Equal for two requests whose standardised rows are."""
        return (
            self.design,
            self.scaling.tobytes(),
            self.intercept == "shared",
            self.linked,
            self.mean_weight,
            self.rivals,
            *(
                (self.intercept, *(part.tobytes() for part in self.predictor))
                if self.predictor
                else ()
            ),
        )


@dataclass(frozen=True, kw_only=True)
class FitQuery(ScaledQuery[T]):
    """A request about the fit of some terms under a loss."""

    loss: Loss
    terms: Ints
    """The terms that have a coefficient in this request."""
    site_sd: float | None = None
    """With random intercepts, their standard deviation over the root of the `dispersion`."""
    dispersion: float = 1.0
    """With random intercepts, the variance of a linear model's noise."""
    firth_terms: Ints | None = None
    """With Firth's penalty, rows get pseudo-data by their leverage on these terms."""
    firth_beta: Floats | None = None
    """The coefficients of those terms at which the leverage is taken."""
    firth_inverse: Floats | None = None
    """Their inverse Hessian there."""
