"""The request of one round of the default method."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from dissd.imputation.sums import sums_size
from dissd.numerics.residual_scale import RUNGS
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.payload import sent_as
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.query import Totals
from dissd.support.types import Floats, Ints

Refit = Literal["no", "yes", "screen"]


@dataclass(frozen=True)
class StepTotals(Totals):
    """ψ is a row's slope of the loss, and w its weight in the Hessian."""

    packed: ClassVar = {
        "scalars": ("loss", "rise", "psi_squares", "curvature", "weight", "weight_squares"),
        "random": ("sd_gradient", "sd_curvature", "effect_squares", "effects_seen", "mode_loss"),
    }

    loss: float
    rise: float
    """The loss less the loss at the previous coefficients."""
    psi_squares: float
    curvature: float
    weight: float
    """Σw. It exceeds `curvature` while the majoriser is in use."""
    weight_squares: float
    gradient: Floats
    columns: Floats
    """Σw x_k x_j, with a row for each term k of the working set that is not yet known."""
    diagonal: Floats | None = None
    ladder: Floats | None = None
    """Smooth counts of the residuals by size."""
    fingerprint: Floats | None = None
    """Two sums for each column that agree, up to sign, only between copies of a column."""
    powers: Floats | None = None
    """Σ1, Σx, Σx², Σx³ and Σx⁴, which show the rare terms."""
    design_effect: Floats | None = None
    """The variance of each term's gradient under the weights and clusters, and without them."""

    shape: Floats | None = None
    """The two derivatives in the loss's own parameter, if it has one."""

    # With imputation, the sums above are means over the imputations
    gradients: Floats | None = None
    """Each imputation's gradient in the `reached` terms."""
    regressions: Floats | None = None
    """The chained equations' sums; see `imputation.sums`."""
    screening: Floats | None = None
    """Each equation's residual times each term and each feature."""

    # With random intercepts
    sd_gradient: float | None = None
    sd_curvature: float | None = None
    sd_cross: Floats | None = None
    """The Hessian between `site_sd` and each term."""
    effect_squares: float | None = None
    """Σ of each site's squared posterior mean, in units of `site_sd`."""
    effects_seen: float | None = None
    """Σ of the share by which each site's rows reduce its intercept's variance."""
    mode_loss: float | None = None
    """The loss, with the prior's, at each site's likeliest intercept."""


@dataclass(frozen=True, kw_only=True)
class Step(FitQuery[StepTotals]):
    """Its `terms` are the working set."""

    action = "train.step"
    disclosure = Disclosure(
        title="Gradient and curvature",
        contents="the loss, the gradient, the Hessian's diagonal and its columns for the working "
        "set, smooth counts of residuals, and two checksums that find copied columns; under a "
        "link, the sums of each term's first four powers; two derivatives for a negative "
        "binomial's shape; with weights or clusters, the gradient's variance; with random "
        "intercepts, the same "
        "derivatives for their spread, and the square of its own intercept; with --impute, each "
        "imputation's gradient, and for each incomplete column the gradients, Hessian and "
        "residual products of its regression, over the rows that have it",
        hessian_terms=("reached",),
    )

    use_majoriser: bool = sent_as("far")
    first: bool
    known: int
    """So many leading columns were sent before, and cannot change."""
    scale: float | None = None
    """The residual scale so far, if it is to be measured."""
    beta: Floats
    """The coefficients, and in a second row those of the previous round."""
    previous_site_sd: float | None = None
    design_effect: bool = False
    refit: Refit = "no"
    """Whether the chained equations want their sums, and with them a search for predictors."""

    @cached_property
    def reached(self) -> Ints:
        """The terms whose products with all others the reply may hold."""
        if self.equations is None:
            return self.terms
        return np.concatenate([self.terms, np.setdiff1d(self.imputed_terms, self.terms)])

    def sums(self) -> Mapping[str, Shape]:
        shapes: dict[str, Shape] = {
            "scalars": (6,),
            "gradient": (self.term_count,),
            "columns": (len(self.terms) - self.known, self.term_count),
        }
        if not self.known:
            shapes["diagonal"] = (self.term_count,)
        if self.scale is not None:
            shapes["ladder"] = RUNGS.shape
        if self.first:
            shapes["fingerprint"] = (2, self.term_count)
        if self.first and self.loss.has_link:
            shapes["powers"] = (5, self.term_count)
        if self.loss.has_shape:
            shapes["shape"] = (2,)
        if self.design_effect:
            shapes["design_effect"] = (2, self.term_count)
        if self.site_sd is not None:
            shapes |= {"random": (5,), "sd_cross": (self.term_count,)}
        if equations := self.equations:
            shapes["gradients"] = (equations.count, len(self.reached))
            if self.refit != "no":
                shapes["regressions"] = (sums_size(equations),)
            if self.refit == "screen":
                features = len(equations.regressions)
                shapes["screening"] = (features, self.term_count + features)
        return shapes

    def read(self, answer: Answer) -> StepTotals:
        return StepTotals.from_sums(answer.totals)
