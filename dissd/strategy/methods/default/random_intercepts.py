"""The spread of random intercepts, which takes a Newton step together with the coefficients."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dissd.strategy.methods.default import tuning
from dissd.strategy.methods.default.sums import Sums
from dissd.strategy.problem import Problem
from dissd.support.types import Ints


@dataclass(frozen=True)
class Spread:
    sd: float = tuning.FIRST_SITE_SD
    """The intercepts' standard deviation, over the root of the dispersion."""
    dispersion: float = 1.0
    previous_sd: float | None = None
    moved: float = np.inf
    """The length of the step that led here, in standard errors."""
    variance: float = 0.0
    """The variance of `sd`, where the slopes depend on it."""

    def step(self, problem: Problem, sums: Sums, positions: Ints) -> tuple["Spread", Sums]:
        """The next spread, and the sums with the gradient that it leaves for the coefficients.

        `positions` are the model's terms in the working set.
        """
        totals, terms = sums.totals, sums.working_set[positions]
        assert totals.sd_cross is not None
        cross, hessian = totals.sd_cross[terms], sums.block[np.ix_(positions, positions)]
        drift, ahead = np.linalg.solve(hessian, np.array([cross, sums.gradient[terms]]).T).T
        if ahead @ sums.gradient[terms] > tuning.SETTLED_STEP**2 * self.dispersion:
            # The intercepts would only stand in for what the terms have yet to explain.
            return replace(self, previous_sd=self.sd, moved=np.inf), sums
        gradient = (totals.sd_gradient or 0.0) - float(drift @ sums.gradient[terms])
        curvature = (totals.sd_curvature or 0.0) - float(drift @ cross)

        # Far from the optimum the loss is not convex in the spread, so MacKay's update leads.
        seen = self.dispersion * max(totals.effects_seen or 0.0, 1e-300)
        ratio = math.sqrt((totals.effect_squares or 0.0) / seen)
        is_near = curvature > 0 and ratio < tuning.NEAR_RATIO
        is_near &= curvature * self.sd * tuning.NEWTON_REACH >= abs(gradient)
        sd = abs(self.sd - gradient / curvature) if is_near else self.sd * max(ratio, 0.1)
        if not is_near and gradient < 0 < (bend := curvature - gradient / self.sd):
            # Just above zero that update crawls, but the loss is convex in the variance.
            sd = max(sd, min(math.sqrt(self.sd**2 - 2 * self.sd * gradient / bend), 10 * self.sd))
        sd = max(sd, tuning.LEAST_SITE_SD)

        dispersion, has_link = self.dispersion, problem.family.loss_type.has_link
        if not has_link:
            dispersion = max(2 * (totals.mode_loss or 0.0) / problem.rows, 1e-24)
        squares = (sd - self.sd) ** 2 * abs(curvature) / self.dispersion
        squares += math.log(dispersion / self.dispersion) ** 2 * problem.rows / 2
        moved = math.sqrt(squares) if is_near or sd == self.sd else np.inf
        variance = 1 / curvature if has_link and is_near else 0.0
        gradients = sums.gradient + is_near * (sd - self.sd) * totals.sd_cross
        return Spread(sd, dispersion, self.sd, moved, variance), replace(sums, gradient=gradients)

    def shortened(self, share: float) -> "Spread":
        start = self.previous_sd or self.sd
        return replace(self, sd=start + share * (self.sd - start))
