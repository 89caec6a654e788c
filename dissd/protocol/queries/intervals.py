"""The request of the interval round: the rows projected on one direction for each term."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

from scipy.sparse import csr_array

from dissd.protocol.disclosure import Disclosure, Need
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.payload import sent_as
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.query import Totals
from dissd.support.types import AnyArray, Floats, Ints

OwnIntercepts = Mapping[str, Mapping[str, AnyArray]]


@dataclass(frozen=True)
class IntervalTotals(Totals):
    """For term j, u is a row's projection on its direction."""

    packed: ClassVar = {
        "scalars": ("loss", "psi_squares", "weight"),
        "density": ("density_total", "density_squares", "smoothed_total"),
    }
    keys: ClassVar = {"information": "gain"}

    loss: float
    psi_squares: float
    weight: float
    score: Floats
    """Σψu."""
    information: Floats
    """Σw u x_j, the information along the direction."""
    meat: Floats
    """The variance of the score."""
    cross: Floats
    """Σw u_j x_k, for the joint terms."""
    joint_meat: Floats
    evenness: Floats | None = None
    """Σwu² and Σ(wu²)² of the joint terms, for Satterthwaite's degrees of freedom."""
    density_total: float | None = None
    """For a smoothed loss: Σ and Σ² of its exact curvature, and Σw, net of site intercepts."""
    density_squares: float | None = None
    smoothed_total: float | None = None
    penalised_score: Floats | None = None
    """The score with Firth's penalty."""
    own_information: Floats | None = None
    """Σw u²."""
    between: Floats | None = None
    """With random intercepts, the part of `meat` that comes from them."""
    sd_cross: Floats | None = None
    """With random intercepts, the derivative of the score in their `site_sd`."""
    scores: Floats | None = None
    """Each imputation's score. The other sums are then means over the imputations."""
    baselines: Floats | None = None
    """Σ of (Σψ)² / Σw over the sites, which tests their shared intercept, and their number."""
    label_noise: Floats | None = None
    """With proxies, the labelled rows' part of `meat`: as it is, as expected, and its variance."""


@dataclass(frozen=True, kw_only=True)
class Intervals(FitQuery[tuple[IntervalTotals, OwnIntercepts]]):
    action = "query.intervals"
    disclosure = Disclosure(
        title="Scores and their variances",
        contents="for each term a score, a curvature and a variance; with --impute, each "
        "imputation's score; under a shared intercept, the square of its summed residuals; "
        "with --proxy, the labelled rows' part in each variance",
        sometimes_needs=(
            Need(
                "non_smooth",
                "Huber's exact sandwich, and the paper's Huber and quantile losses",
                lambda query: query.curvature != "smooth" and query.loss.has_jumps,
            ),
            Need("estimates", "errors clustered by site", lambda query: query.se == "cluster"),
        ),
        extras="estimates",
        hessian_terms=("terms", "joint"),
    )

    se: Literal["robust", "hc0", "model", "cluster"]
    curvature: Literal["smooth", "exact", "paper"] = sent_as("weights")
    usual_variance: float = sent_as("noise")
    """The mean of ψ², which stands in for a row whose leverage leaves it no residual."""
    evenness: bool
    density: bool
    beta: Floats
    joint: Ints
    """The terms that need a covariance."""
    omega_values: Floats
    omega_columns: Ints
    omega_starts: Ints
    correction: Floats
    """Term j's direction is row j of `omega`, plus column j of this on the `terms`."""
    baselines: Literal["shared", "tested", "own"] = "shared"
    """With a shared intercept: whether to test it, or to give each site its own after all."""
    inverse: Floats | None = None
    """The inverse Hessian of the `terms`, from which sites work out their rows' leverage."""

    @cached_property
    def omega(self) -> csr_array:
        parts = self.omega_values, self.omega_columns, self.omega_starts
        omega = csr_array(parts, shape=(self.term_count, self.term_count))
        omega.check_format()
        return omega

    @property
    def wants_own_information(self) -> bool:
        return self.loss.has_link and self.curvature != "paper"

    def sums(self) -> Mapping[str, Shape]:
        shapes: dict[str, Shape] = {"scalars": (3,)}
        shapes |= dict.fromkeys(("score", "gain", "meat"), (self.term_count,))
        shapes |= dict.fromkeys(("cross", "joint_meat"), (len(self.joint),) * 2)
        if self.evenness:
            shapes["evenness"] = (2, len(self.joint))
        if self.baselines == "tested":
            shapes["baselines"] = (2,)
        if self.density:
            shapes["density"] = (3,)
        if self.firth_terms is not None:
            shapes["penalised_score"] = (self.term_count,)
        if self.wants_own_information:
            shapes["own_information"] = (self.term_count,)
        if self.site_sd is not None:
            shapes |= dict.fromkeys(("between", "sd_cross"), (self.term_count,))
        if self.predictor is not None:
            shapes["label_noise"] = (3, self.term_count)
        if self.equations:
            shapes["scores"] = (self.equations.count, self.term_count)
        return shapes

    def read(self, answer: Answer) -> tuple[IntervalTotals, OwnIntercepts]:
        return IntervalTotals.from_sums(answer.totals), answer.own
