"""The check loss of quantile regression, smoothed by a normal kernel. The median is level 0.5."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from dissd.families.family import LocationFamily, Widths
from dissd.families.loss import Loss
from dissd.support.types import Floats, Json

_PAPER_BANDWIDTH = 5.0
"""The paper's kernel is of fourth order, and so suits a wide window."""


@dataclass(frozen=True)
class Quantile(Loss):
    name = "quantile"
    refit_tolerance = 1e-3
    has_jumps = is_smoothed = True
    level: float
    bandwidth: float
    """Smooths the loss. It is narrow, to keep the estimate close to the exact one."""
    window: float
    """Smooths the density of the residuals. It is wider, to keep standard errors stable."""

    def value(self, eta: Floats, y: Floats) -> Floats:
        excess = eta - y
        return excess * self.psi(eta, y) + self.bandwidth**2 * _density(excess, self.bandwidth)

    def psi(self, eta: Floats, y: Floats) -> Floats:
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

    def shift_bounds(self, eta: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        low, high = super().shift_bounds(eta, y, weights)
        lean = self.bandwidth * float(ndtri(self.level))
        return low + lean, high + lean

    def for_local_start(self, spread: float, *, keep_width: bool) -> Loss:
        return Quantile(self.level, spread / 4, spread / 4)

    def widened(self, factor: float) -> Loss:
        return Quantile(self.level, self.bandwidth * factor, self.window * factor)

    def implied_scale(self, mean_curvature: float) -> float:
        return float(np.exp(-(ndtri(self.level) ** 2) / 2) / np.sqrt(2 * np.pi) / mean_curvature)


class MedianFamily(LocationFamily):
    name = adjective = "median"
    loss_type = Quantile
    has_likelihood = False
    evidence = "residual"
    options: ClassVar[tuple[str, ...]] = ("bandwidth",)
    width_option = "bandwidth"
    tolerance = 1e-3
    needs_continuous_outcome = True

    def loss(self, widths: Widths) -> Loss:
        scale, rows, z = widths.scale, widths.rows, float(ndtri(widths.level))
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        # Enough rows must lie within each width to fix all the terms.
        crowding = 0.4 / density * widths.fitted / rows
        hall_sheather = (1.96**2 * 1.5 / (density * (2 * z**2 + 1) * rows)) ** (1 / 3)
        narrow = {
            "all": min(0.06, 0.75 * rows ** (-1 / 3)),
            "sparse": min(hall_sheather, 0.25),  # With one width for both, Newton's step is exact.
            "paper": ((10 + np.log(widths.candidates)) / rows) ** 0.4,
        }[widths.purpose]
        bandwidth = widths.given or float(scale * min(max(narrow, 2 * crowding), 0.5))
        if widths.is_far:
            bandwidth = max(bandwidth, scale / (2 + 2 * z**2))
        window = float(scale * min(max(hall_sheather, 10 * crowding), 0.8))
        return Quantile(widths.level, bandwidth, max(window, bandwidth))

    def paper_loss(self, widths: Widths) -> Loss:
        bandwidth = widths.given or _PAPER_BANDWIDTH * widths.scale * widths.rows**-0.2
        return Quantile(widths.level, bandwidth, bandwidth)

    def informative_rows(self, rows: int, weight: float, psi_squares: float) -> float:
        """A row that tells only on which side of the fit it lies counts as the variance of that."""
        return psi_squares

    def settings(self, loss: Loss, unit: float) -> Json:
        assert isinstance(loss, Quantile)
        return {"quantile": loss.level, "bandwidth": loss.bandwidth * unit}

    def methods(self, settings: Json, number: Callable[[float], str]) -> Iterator[str]:
        if settings["bandwidth"] is not None:
            width = number(settings["bandwidth"])
            yield f"The loss was smoothed with a bandwidth of {width} in the outcome's units."


class QuantileFamily(MedianFamily):
    name = adjective = "quantile"
    options = ("quantile", "bandwidth")
    required: ClassVar[Mapping[str, str]] = {"quantile": "its level, such as --quantile 0.9"}

    def title(self, settings: Json) -> str:
        return f"quantile ({settings['quantile']:g}) regression"


def _density(excess: Floats, width: float) -> Floats:
    return np.asarray(np.exp(-((excess / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi)))
