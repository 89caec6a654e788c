"""Huber's loss: squares up to δ, absolute values beyond."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from dissd.families.family import LocationFamily, Widths
from dissd.families.loss import Loss
from dissd.support.types import Floats, Json

EFFICIENT_DELTA = 1.345
"""δ in residual scales, for 95% efficiency under normal noise."""

_EDGE_WIDTH = 0.2


@dataclass(frozen=True)
class Huber(Loss):
    name = "huber"
    has_jumps = has_textbook_sandwich = True
    delta: float

    def value(self, eta: Floats, y: Floats) -> Floats:
        size = np.abs(eta - y)
        clipped = np.minimum(size, self.delta)
        return np.asarray(clipped * (size - clipped / 2))

    def psi(self, eta: Floats, y: Floats) -> Floats:
        return np.minimum(np.maximum(eta - y, -self.delta), self.delta)

    def exact_curvature(self, eta: Floats, y: Floats) -> Floats:
        return np.where(np.abs(eta - y) <= self.delta, 1.0, 0.0)

    def curvature(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(ndtr((1 - np.abs(eta - y) / self.delta) / _EDGE_WIDTH))

    def majorant(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(self.delta / np.hypot(eta - y, self.delta))

    def for_local_start(self, spread: float, *, keep_width: bool) -> Loss:
        return self if keep_width else Huber(EFFICIENT_DELTA * spread)

    def implied_scale(self, mean_curvature: float) -> float:
        return float(self.delta / ndtri((1 + min(mean_curvature, 1.0)) / 2))


class HuberFamily(LocationFamily):
    name = "huber"
    adjective = "Huber"
    loss_type = Huber
    has_likelihood = False
    evidence = "residual"
    options = ("delta",)
    width_option = "delta"
    tolerance = 1e-6

    def loss(self, widths: Widths) -> Loss:
        return Huber(widths.given or EFFICIENT_DELTA * widths.scale)

    def settings(self, loss: Loss, unit: float) -> Json:
        assert isinstance(loss, Huber)
        return {"delta": loss.delta * unit}

    def methods(self, settings: Json, number: Callable[[float], str]) -> Iterator[str]:
        if settings["delta"] is not None:
            yield f"Huber's threshold was {number(settings['delta'])} in the outcome's units."
