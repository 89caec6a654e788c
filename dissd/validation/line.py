"""The calibration line: the outcome's regression on the linear predictor, under the fit's loss."""

from dataclasses import dataclass, field

import numpy as np

from dissd.support.types import Floats
from dissd.validation.sums import AS_PREDICTED, Sums

_LAST_STEP = 0.03
"""In standard errors. The step is taken, so what it leaves is far less."""


@dataclass
class Line:
    """Newton's method. Call `update` with the sums at `at` until the line `is_settled`."""

    has_level: bool
    """Whether there is an intercept. Otherwise each site has a baseline of its own."""
    at: Floats = field(default_factory=lambda: np.array(AS_PREDICTED))
    is_settled: bool = False
    slope: tuple[float, Floats] | None = None
    """The estimate, if there is one, and its gradient in the totals of the features."""
    _last: tuple[Floats, float] | None = None

    def update(self, sums: Sums) -> None:
        if self._last and sums["loss"] > self._last[1] * (1 + 1e-9) + 1e-12:
            self.at = (self.at + 2 * self._last[0]) / 3
            return
        # Without a slope to find, a robust loss still needs the level for its observed centre.
        free = np.flatnonzero([self.has_level, sums["sites_that_vary"] > 0.5])
        scores = np.array([sums.pick("level_score"), sums.pick("slope_score")])[free]
        # Where most residuals lie on one side, a robust loss has no curvature to go by.
        lopsided = sums["level_score"] ** 2 / max(sums["weight"] * sums["psi_squares"], 1e-300)
        hessian = sums.hessians[0] + lopsided * (sums.hessians[1] - sums.hessians[0])
        influence = -np.linalg.pinv(hessian[np.ix_(free, free)], 1e-13) @ scores
        step, errors = np.zeros((2, 2))
        step[free] = influence @ sums.features
        errors[free] = np.sqrt([sums.variance(row) for row in influence])
        if (np.abs(step) <= _LAST_STEP * errors).all():
            self.is_settled, self.slope = True, None
            if errors[1] > 0:
                self.slope = float(self.at[1] + step[1]), influence[-1]
            return
        self._last = self.at, sums["loss"]
        self.at = self.at + step * _share_to_take(step, sums)


def _share_to_take(step: Floats, sums: Sums) -> float:
    """Under a link a long step overshoots, so none moves the predictor by more than its size."""
    mean, square = sums["eta"] / sums["weight"], sums["eta_squared"] / sums["weight"]
    move = np.sqrt(abs(step @ np.array([[1.0, mean], [mean, square]]) @ step))
    return float(min(1.0, (2 + np.sqrt(square)) / max(move, 1e-300)))
