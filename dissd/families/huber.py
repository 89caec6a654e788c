"""Huber's loss: squares up to δ, absolute values beyond."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dissd.families.loss import Loss
from dissd.support.types import Floats

EFFICIENT_DELTA = 1.345
"""δ in residual scales, for 95% efficiency under normal noise."""

_EDGE_WIDTH = 0.2


@dataclass(frozen=True)
class Huber(Loss):
    name = "huber"
    delta: float

    def value(self, eta: Floats, y: Floats) -> Floats:
        size = np.abs(eta - y)
        clipped = np.minimum(size, self.delta)
        return np.asarray(clipped * (size - clipped / 2))

    def slope(self, eta: Floats, y: Floats) -> Floats:
        return np.minimum(np.maximum(eta - y, -self.delta), self.delta)

    def exact_curvature(self, eta: Floats, y: Floats) -> Floats:
        return np.where(np.abs(eta - y) <= self.delta, 1.0, 0.0)

    def curvature(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(ndtr((1 - np.abs(eta - y) / self.delta) / _EDGE_WIDTH))

    def majorant(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(self.delta / np.hypot(eta - y, self.delta))
