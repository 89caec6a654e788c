"""The check loss of quantile regression, smoothed by a normal kernel. The median is level 0.5."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from dissd.families.loss import Loss
from dissd.support.types import Floats


@dataclass(frozen=True)
class Quantile(Loss):
    name = "quantile"
    refit_tolerance = 1e-3
    level: float
    bandwidth: float
    """Smooths the loss. It is narrow, to keep the estimate close to the exact one."""
    window: float
    """Smooths the density of the residuals. It is wider, to keep standard errors stable."""

    def value(self, eta: Floats, y: Floats) -> Floats:
        excess = eta - y
        return excess * self.slope(eta, y) + self.bandwidth**2 * _density(excess, self.bandwidth)

    def slope(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(ndtr((eta - y) / self.bandwidth) - self.level)

    def exact_curvature(self, eta: Floats, y: Floats) -> Floats:
        return _density(eta - y, self.bandwidth)

    def curvature(self, eta: Floats, y: Floats) -> Floats:
        return _density(eta - y, self.window)

    def majorant(self, eta: Floats, y: Floats) -> Floats:
        size = np.maximum(np.abs(eta - y), 1e-4 * self.bandwidth)
        return np.asarray((ndtr(size / self.bandwidth) - 0.5) / size)

    def paper_terms(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        square = np.minimum(((eta - y) / self.bandwidth) ** 2, 1.0)
        kernel = (((-315 * square + 735) * square - 525) * square + 105) / 64
        return np.where(eta > y, 1.0, 0.0) - self.level, kernel / self.bandwidth

    def shift_bounds(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        low, high = super().shift_bounds(eta, y)
        lean = self.bandwidth * float(ndtri(self.level))
        return low + lean, high + lean


def _density(excess: Floats, width: float) -> Floats:
    return np.asarray(np.exp(-((excess / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi)))
