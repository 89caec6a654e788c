"""The requests that compare the sites. Both single a site out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from dissd.numerics.newton import Point
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.query import Totals
from dissd.support.types import Floats


@dataclass(frozen=True)
class OwnEffects(Totals):
    """One site's own figures, for each term taken alone. They are not added up under a mask.

    A unit is a row, or a cluster. x is centred within the site.
    """

    packed: ClassVar = {
        "terms": (
            *("change", "information_there", "score", "information"),
            *("observed_variance", "model_variance", "model_variance_squares"),
        ),
        "scalars": ("units", "residual_squares", "residual_fourths", "curvature", "unit_curvature"),
    }

    change: Floats
    """The site's own coefficient less the pooled one."""
    information_there: Floats
    """Zero where Firth's penalty outweighs the site's rows, so that it has no estimate."""
    score: Floats
    """At the pooled coefficients, as are all below."""
    information: Floats
    """Σv x², where v is the curvature under a link, and the sampling weight otherwise."""
    observed_variance: Floats
    """The sandwich's variance of the score."""
    model_variance: Floats
    """The score's variance if each residual were as large as the model says."""
    model_variance_squares: Floats
    """Σ over the units of their squared parts in that."""
    units: float
    residual_squares: float
    """The summed squares of the units' Pearson residuals."""
    residual_fourths: float
    curvature: float
    unit_curvature: float
    """Σv."""


@dataclass(frozen=True, kw_only=True)
class OwnFit(FitQuery[Answer]):
    action = "query.own_fit"
    disclosure = Disclosure(
        title="Each site's own estimates",
        contents="with `by_site`: its rows, and for each term its own estimate, with its score and "
        "their variances; and its rows and events in each level of the exposure",
        has_sums=False,
        needs="estimates",
        extras="estimates",
        hessian_terms=("terms",),
    )

    rows: int
    """The whole study's."""
    beta: Floats
    arms: str | None = None
    """The exposure's column, if it has levels. A number's are 0 and 1."""

    def read(self, answer: Answer) -> Answer:
        return answer


@dataclass(frozen=True)
class RefitTotals(Totals):
    """The fields of a `Point`, each with a first axis for the fits."""

    packed: ClassVar = {"scalars": ("rows", "loss", "psi_squares", "curvature")}

    rows: Floats
    loss: Floats
    psi_squares: Floats
    curvature: Floats
    gradient: Floats
    hessian: Floats
    meat: Floats

    def point(self, fit: int) -> Point:
        return Point(**{name: values[fit] for name, values in vars(self).items()})


@dataclass(frozen=True, kw_only=True)
class LeaveOut(FitQuery[RefitTotals | None]):
    """There are no totals if a site refuses."""

    action = "query.leave_out"
    disclosure = Disclosure(
        title="Refits without each site",
        contents="with `by_site`: gradients and Hessians for each fit without one site, which "
        "single it out",
        needs="estimates",
        hessian_terms=("terms",),
    )

    left_out: list[str]
    betas: Floats
    """A row for each site that is left out."""

    def sums(self) -> Mapping[str, Shape]:
        fits, terms = self.betas.shape
        shapes: dict[str, Shape] = {"scalars": (fits, 4), "gradient": (fits, terms)}
        return shapes | dict.fromkeys(("hessian", "meat"), (fits, terms, terms))

    def read(self, answer: Answer) -> RefitTotals | None:
        return None if answer.refused else RefitTotals.from_sums(answer.totals)
