"""Least squares."""

from dataclasses import dataclass

import numpy as np

from dissd.families.family import LocationFamily
from dissd.families.loss import Loss
from dissd.support.types import Floats


@dataclass(frozen=True)
class Linear(Loss):
    name = "linear"
    is_quadratic = True

    def value(self, eta: Floats, y: Floats) -> Floats:
        return (eta - y) ** 2 / 2

    def psi(self, eta: Floats, y: Floats) -> Floats:
        return eta - y

    def exact_curvature(self, eta: Floats, y: Floats) -> Floats:
        return np.ones_like(eta)

    def best_shift(self, eta: Floats, y: Floats, weights: Floats | None = None) -> Floats:
        return np.asarray(np.average(y - eta, axis=0, weights=weights))


class LinearFamily(LocationFamily):
    name = adjective = "linear"
    loss_type = Linear
