"""Poisson regression for counts."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import xlogy

from dissd.families.family import CountFamily
from dissd.families.loss import LinkedLoss
from dissd.support.types import Floats, Json

_LARGEST_ETA = 50.0
"""A step that overshoots this far is rejected for its loss. The cap keeps its sums finite."""


@dataclass(frozen=True)
class Poisson(LinkedLoss):
    name = "poisson"

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, _LARGEST_ETA))

    def link(self, mean: float) -> float:
        return math.log(mean)

    def value(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(self.mean(eta) - y + xlogy(y, y) - y * np.minimum(eta, _LARGEST_ETA))

    def exact_curvature(self, eta: Floats, y: Floats) -> Floats:
        return self.mean(eta)

    def has_finite_intercept(self, y: Floats) -> bool:
        return bool(y.sum() > 0)

    def best_shift(self, eta: Floats, y: Floats, weights: Floats | None = None) -> Floats:
        each, top = np.ones(len(y)) if weights is None else weights, eta.max(axis=0)
        return np.asarray(np.log(each @ y / (each @ np.exp(eta - top))) - top)


class PoissonFamily(CountFamily):
    name = "poisson"
    adjective = "Poisson"
    loss_type: ClassVar[type[LinkedLoss]] = Poisson
    ratio = "Rate ratio"
    baseline = "Log rate"
    response_text = "exp(η)"
    hides_weak_effects = True

    def response(self, eta: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def ratio_name(self, settings: Json, *, has_offset: bool) -> str | None:
        """The mean of a 0/1 outcome is a risk, unless an offset turns it into a rate."""
        return "Risk ratio" if settings.get("binary_outcome") and not has_offset else self.ratio

    def dispersion(self, estimated: float) -> float:
        return max(estimated, 1e-3)
