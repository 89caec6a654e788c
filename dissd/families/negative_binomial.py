"""Negative binomial regression: counts of mean μ whose variance is μ + μ² / θ."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, polygamma, xlog1py, xlogy

from dissd.families import Loss, Widths
from dissd.families.poisson import Poisson, PoissonFamily
from dissd.support.errors import InputError
from dissd.support.types import Floats, Json

LARGEST_THETA = 1e4
"""It stands for infinity, which is Poisson's model. Beyond it, rounding hides the derivatives."""
_LONGEST_STEP = 10.0
"""The factor by which one round may change θ."""


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    name = "negative-binomial"
    has_shape = True
    theta: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.theta <= LARGEST_THETA:
            raise InputError(
                f"the negative binomial's shape must be above 0 and at most {LARGEST_THETA:g}"
            )

    def value(self, eta: Floats, y: Floats) -> Floats:
        mean, theta = np.maximum(self.mean(eta), 1e-300), self.theta
        return np.asarray(xlogy(y, y / mean) + xlog1py(y + theta, (mean - y) / (y + theta)))

    def moments(self, eta: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(eta)
        return mean, mean + mean**2 / self.theta

    def psi(self, eta: Floats, y: Floats) -> Floats:
        mean = self.mean(eta)
        return (mean - y) / (1 + mean / self.theta)

    def exact_curvature(self, eta: Floats, y: Floats) -> Floats:
        return self.curvature(eta, y) * (y + self.theta) / (self.mean(eta) + self.theta)

    def curvature(self, eta: Floats, y: Floats) -> Floats:
        """The expected one, as in Fisher's scoring."""
        mean = self.mean(eta)
        return mean / (1 + mean / self.theta)

    def curvature_growth(self, eta: float) -> float:
        return float(1 / (1 + self.mean(np.array(eta)) / self.theta))

    def shift_bounds(self, eta: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        low, high = super().shift_bounds(eta, y, weights)
        reach = high - low  # The rows' weights in the score differ by as much as their means.
        return low - reach, high + reach

    def best_shift(self, eta: Floats, y: Floats, weights: Floats | None = None) -> Floats:
        return Loss.best_shift(self, eta, y, weights)

    def shape_terms(self, eta: Floats, y: Floats) -> Floats:
        """Those of minus the log-likelihood in α = 1 / θ, times α and α²."""
        mean, theta = self.mean(eta), self.theta
        excess = (y - mean) / (mean + theta)
        first = digamma(y + theta) - digamma(theta) - np.log1p(mean / theta) - excess
        second = (
            polygamma(1, y + theta) - polygamma(1, theta) + (mean / theta + excess) / (mean + theta)
        )
        return np.array([theta * first, -(theta**2) * second - 2 * theta * first])

    def reshaped(self, totals: Floats) -> tuple[Loss, float]:
        """Newton's step in α, which can reach zero. Far above its optimum, only in log α."""
        slope, curvature = totals.tolist()
        if slope < curvature / 2 and curvature > 0:
            factor = 1 - slope / curvature
        else:
            factor = math.exp(-slope / max(slope + curvature, abs(slope) / 3, 1e-300))
        factor = min(max(factor, 1 / _LONGEST_STEP), _LONGEST_STEP)
        theta = min(self.theta / factor, LARGEST_THETA)
        moved = abs(math.log(theta / self.theta)) * math.sqrt(abs(curvature) + abs(slope))
        return NegativeBinomial(theta), moved


class NegativeBinomialFamily(PoissonFamily):
    name = "negative-binomial"
    adjective = "negative binomial"
    loss_type = NegativeBinomial
    tolerance = 1e-5

    def loss(self, widths: Widths) -> Loss:
        return NegativeBinomial(widths.scale)

    def shape(self, loss: Loss, totals: Floats) -> Json:
        """There is no error at Poisson's limit."""
        assert isinstance(loss, NegativeBinomial)
        is_inside = loss.theta < LARGEST_THETA and totals[1] > 0
        return {
            "estimate": loss.theta,
            "se": loss.theta / math.sqrt(totals[1]) if is_inside else None,
        }

    def methods(self, settings: Json, number: Callable[[float], str]) -> Iterator[str]:
        yield "A count of mean μ had the variance μ + μ²/θ, with θ fitted by maximum likelihood."
