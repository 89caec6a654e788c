"""The requests that tell how far the sites' levels differ, once the terms are allowed for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, MalformedError, Shape
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.queries.survival import AgainstBaseline
from dissd.protocol.query import Totals
from dissd.support.types import Floats

MOST_SPREADS = 24


@dataclass(frozen=True)
class SpreadTotals(Totals):
    """The first axis of each runs over the spreads that were tried."""

    loss: Floats
    gradient: Floats
    hessian: Floats
    seen_squares: Floats
    """Σ of the squared share by which each site's rows reduce its intercept's variance."""


@dataclass(frozen=True, kw_only=True)
class SiteSpread(FitQuery[SpreadTotals | None]):
    action = "query.site_spread"
    disclosure = Disclosure(
        title="Likelihood of the spread between sites",
        contents=f"with random intercepts, at up to {MOST_SPREADS} values of their spread: the "
        "loss, the gradient and Hessian of the model's terms, and how well its own intercept is "
        "known",
        hessian_terms=("terms",),
    )

    beta: Floats
    spreads: Floats
    """Values of `site_sd`."""

    def sums(self) -> Mapping[str, Shape]:
        if self.spreads.ndim != 1 or len(self.spreads) > MOST_SPREADS or (self.spreads <= 0).any():
            raise MalformedError(f"its spreads are not up to {MOST_SPREADS} positive numbers")
        count, terms = len(self.spreads), len(self.terms)
        shapes: dict[str, Shape] = {"gradient": (count, terms), "hessian": (count, terms, terms)}
        return shapes | dict.fromkeys(("loss", "seen_squares"), (count,))

    def read(self, answer: Answer) -> SpreadTotals | None:
        return None if answer.refused else SpreadTotals.from_sums(answer.totals)


@dataclass(frozen=True)
class Level(Totals):
    """One site's own figures, on the standardised scale. They are not added up under a mask."""

    packed: ClassVar = {"level": ("rows", "observed", "expected", "variance", "effect")}

    rows: float
    observed: float
    expected: float
    """At a typical site."""
    variance: float
    """That of `observed` there."""
    effect: float = 0.0
    """The posterior mean of its random intercept."""


@dataclass(frozen=True, kw_only=True)
class OwnLevel(AgainstBaseline[Answer]):
    action = "query.own_level"
    disclosure = Disclosure(
        title="Each site's observed and expected outcomes",
        contents="with random intercepts, or `by_site` in a Cox model: its rows, the sum of their "
        "outcomes with its expected value and variance, and its shrunken intercept",
        has_sums=False,
        needs="estimates",
        extras="estimates",
    )

    beta: Floats

    def read(self, answer: Answer) -> Answer:
        return answer
