"""The requests of the paper's method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from dissd.numerics.residual_scale import RUNGS
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.model import JUMPING_WEIGHTS, FitQuery
from dissd.protocol.query import Totals
from dissd.support.types import Floats, Ints


@dataclass(frozen=True, kw_only=True)
class LocalStart(FitQuery[Answer]):
    action = "query.local_start"
    disclosure = Disclosure(
        title="The master site's own starting fit",
        contents="the paper's method: the master site's own penalised fit",
        has_sums=False,
        needs="local_start",
        extras="local_start",
    )

    own_widths: bool
    """Whether the site fits the loss's width to its own outcome."""
    penalty: float | None
    free: Ints
    """The positions among the terms that have no penalty."""

    def read(self, answer: Answer) -> Answer:
        return answer


@dataclass(frozen=True)
class ProximalTotals(Totals):
    packed: ClassVar = {"scalars": ("loss", "psi_squares", "curvature")}

    gradient: Floats
    loss: float
    psi_squares: float
    curvature: float


@dataclass(frozen=True, kw_only=True)
class Proximal(FitQuery[ProximalTotals]):
    action = "train.proximal"
    disclosure = Disclosure(
        title="Gradients for the start", contents="the paper's method: the loss and the gradient"
    )

    beta: Floats

    def sums(self) -> Mapping[str, Shape]:
        return {"gradient": (self.term_count,), "scalars": (3,)}

    def read(self, answer: Answer) -> ProximalTotals:
        return ProximalTotals.from_sums(answer.totals)


@dataclass(frozen=True)
class ScaleTotals(Totals):
    ladder: Floats
    """Smooth counts of the residuals by size."""
    noise: Floats
    """Σψ²."""


@dataclass(frozen=True, kw_only=True)
class Scale(FitQuery[ScaleTotals]):
    action = "query.scale"
    disclosure = Disclosure(
        title="The scale of the residuals",
        contents="the paper's method: smooth counts of residuals by size, and their summed squares",
        sometimes_needs=(JUMPING_WEIGHTS,),
    )

    scale: float
    beta: Floats

    def sums(self) -> Mapping[str, Shape]:
        return {"ladder": RUNGS.shape, "noise": ()}

    def read(self, answer: Answer) -> ScaleTotals:
        return ScaleTotals.from_sums(answer.totals)


@dataclass(frozen=True)
class PaperStepTotals(Totals):
    """Each is times the site's rows, so that totals weight the sites exactly."""

    gradient: Floats
    h: Floats | None = None
    """Ĥ. Under a link it is 1, as each row's gradient is divided by its own curvature."""


@dataclass(frozen=True, kw_only=True)
class PaperStep(FitQuery[PaperStepTotals]):
    action = "train.paper_step"
    disclosure = Disclosure(
        title="Gradient and Ĥ",
        contents="the paper's method: the gradient and the summed curvature",
        sometimes_needs=(JUMPING_WEIGHTS,),
    )

    beta: Floats

    def sums(self) -> Mapping[str, Shape]:
        return {"gradient": (self.term_count,)} | ({} if self.loss.has_link else {"h": ()})

    def read(self, answer: Answer) -> PaperStepTotals:
        return PaperStepTotals.from_sums(answer.totals)
