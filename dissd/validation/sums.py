"""What one exchange of a validation asks, and the sums that answer it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dissd.support.types import Floats, Ints

Outcome = Literal["binary", "count", "number", "survival"]

AS_PREDICTED = (0.0, 1.0)
"""The calibration line of a perfect model."""

FEATURES = (
    *("weight", "y", "y_squared", "observed", "expected"),
    *("error_weight", "error_squared", "site_error_squared"),
    *("rank", "concordant", "pairs", "site_concordant", "site_pairs", "level_score", "slope_score"),
)
"""A row's numbers, each times its weight. Every figure is a smooth function of their totals."""

SIDES = ("patients", "with_event", "without_event")
"""Counted as a policy counts them."""
SCALARS = (
    *SIDES,
    *("rows", "events", "units", "sites", "sites_that_vary", "loss", "curvature", "psi_squares"),
    *("eta", "eta_squared", "squashed", "squashed_squared"),
)

BIN_SUMS = ("patients", "weight", "expected")
GROUP_SUMS = (
    *SIDES,
    *("rows", "weight", "observed", "expected"),
    *("error_squared", "error_by_weight", "weight_squared"),
)


def guarded(outcome: Outcome) -> list[int]:
    """The positions among `SIDES` whose patients must not be few."""
    names = {"number": ("patients",), "binary": ("with_event", "without_event")}
    return [SIDES.index(name) for name in names.get(outcome, ("patients", "with_event"))]


@dataclass(frozen=True)
class Probe:
    line: Floats
    """The intercept and slope at which the outcome is regressed on the linear predictor."""
    curvature: float = 1.0
    """The mean curvature of the loss, which turns a robust loss's ψ into the outcome's units."""
    edges: Floats | None = None
    """Between the bins of the linear predictor."""
    groups: Ints | None = None
    """For each bin, its point of the calibration plot."""
    ranks: Floats | None = None
    """For each bin: the weight of all rows below it, of those without the event below it, and of
    those with the event above it. The bin itself counts half. Then the whole weight of those
    without the event, and of those with it."""

    def shapes(self) -> dict[str, tuple[int, ...]]:
        count = len(FEATURES)
        shapes: dict[str, tuple[int, ...]] = {
            "scalars": (len(SCALARS),),
            "features": (count,),
            "products": (count, count),
            "hessians": (2, 2, 2),
        }
        if self.groups is not None:
            shapes["groups"] = (len(GROUP_SUMS), int(self.groups.max()) + 1)
        elif self.edges is not None:
            shapes["bins"] = (len(BIN_SUMS), len(self.edges) + 1)
        return shapes


@dataclass(frozen=True)
class Sums:
    scalars: Floats
    features: Floats
    products: Floats
    """Summed products of each pair of features. A cluster's rows add before they multiply."""
    hessians: Floats
    """The calibration line's Hessians: under the loss's curvature, and under its majoriser."""
    bins: Floats | None = None
    groups: Floats | None = None

    def __getitem__(self, name: str) -> float:
        if name in SCALARS:
            return float(self.scalars[SCALARS.index(name)])
        return float(self.features[FEATURES.index(name)])

    @staticmethod
    def pick(name: str) -> Floats:
        """The gradient of one feature's total."""
        return np.asarray(np.array(FEATURES) == name, np.float64)

    def variance(self, gradient: Floats) -> float:
        """The variance of a function of the totals that doubling all weights leaves as it is."""
        units = self["units"]
        return max(float(gradient @ self.products @ gradient), 0.0) * units / max(units - 1, 1)
