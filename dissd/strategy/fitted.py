"""What a method makes of a problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from dissd.families import Loss
from dissd.numerics.shapes import Shapes
from dissd.protocol.queries.intervals import IntervalTotals
from dissd.selection.quadratic import Quadratic
from dissd.strategy.model import Model
from dissd.strategy.net.path import Net
from dissd.strategy.prior import Prior
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice
from dissd.support.types import Floats, Ints, Json


@dataclass(frozen=True)
class Directions:
    """For each term j the direction v_j: row j of `omega`, plus a correction on the `block`."""

    omega: csr_array
    block: Ints
    correction: Floats
    """Block terms by all terms."""
    inverse: Floats | None = None
    """The inverse Hessian of the block, from which sites work out their rows' leverage."""
    usual_variance: float = 0.0
    """The mean of ψ², which stands in for a row whose leverage leaves it no residual."""
    shapes: Shapes | None = None
    """The terms' skewness and two-valuedness, under a link."""
    site_sd_variance: float = 0.0
    """The variance of the random intercepts' spread, where the slopes depend on it."""
    margins: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    """For each selected term: its signed score in the sparse model, and its error there."""
    information_share: float = 1.0
    """What is left of a direction's information, once a net has fitted the terms that it omits."""
    balanced: Mapping[int, "Balance"] = field(default_factory=dict)
    """The kept terms, whose directions are adjusted for every term."""


@dataclass(frozen=True)
class Balance:
    imbalance: float
    """The largest correlation that is left between the direction and another term."""
    bias: float
    """How far that could move the estimate, on the standardised scale."""


@dataclass(frozen=True)
class Inference:
    """Debiased estimates on the standardised scale."""

    estimate: Floats
    se: Floats
    df: Floats
    """Degrees of freedom of each term's t distribution. Infinite means normal."""
    joint: Ints
    """The selected terms and those named in a test or a contrast."""
    covariance: Floats
    """The covariance of the `joint` terms."""
    totals: IntervalTotals
    """The sums behind these."""
    intercept_se: float
    """The error of a shared intercept where all covariates are zero, in the user's units."""
    missing_share: Floats | None = None
    """With imputation, the share of each term's variance that lies between the imputations."""
    extras: Mapping[int, Json] = field(default_factory=dict)
    """For some terms, keys of the record that replace Wald's or add to them."""
    site_intercepts: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """Estimates and standard errors in the user's units, of the sites that told."""
    wald: "Inference | None" = None
    """The inference before rare terms were given their likelihoods, if any were."""


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A method's sparse model on the standardised scale, with all that it found on the way."""

    model: Model
    beta: Floats
    support: Ints
    prior: Prior = field(default_factory=Prior)
    """On the terms of the model that separate the outcome."""
    status: str = "converged"
    failure: Notice | None = None
    """Why there is no valid answer, if there is none."""
    inference: Inference | None = None
    directions: Directions | None = None
    """The directions along which the terms were debiased."""
    reasons: Mapping[int, str] = field(default_factory=dict)
    """Why a term cannot be estimated."""
    notices: tuple[Notice, ...] = ()
    settings: Json = field(default_factory=dict)
    """Choices resolved along the way, in the user's units."""
    history: tuple[Json, ...] = ()
    """The progress of each round."""
    imputation: Json | None = None
    """The record's account of the imputation."""
    path: tuple[Floats, ...] = ()
    """The paper's start, and its estimate after each step."""
    omega: csr_array | None = None
    working_set: Ints | None = None
    """With Ω̂, what the default method leaves for a validation."""
    sums: Quadratic | None = None
    """The last round's gradient and Hessian columns."""
    net: Net | None = None
    proxy: Json | None = None
    """The record's account of the proxies."""
    labelled_only: "Fit | None" = None
    """With proxies, the fit without them."""
    problem: Problem | None = None
    """The problem that was solved, if the method went on to keep all terms."""

    @property
    def loss(self) -> Loss:
        return self.model.loss

    @property
    def selected(self) -> Ints:
        """The `support`, and the terms of a net that are only an offset when it is debiased."""
        offset = self.model.offset
        return self.support if offset is None else np.union1d(self.support, offset.terms)

    def failing(self, code: Code, why: str) -> "Fit":
        return replace(self, status=code.value, failure=Notice(code, why), inference=None)

    def noting(self, *notices: Notice) -> "Fit":
        return replace(self, notices=(*self.notices, *notices))
