"""The systematic error that negative controls show (Schuemie and others, 2014)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from dissd.support.types import Floats


@dataclass(frozen=True)
class EmpiricalNull:
    """Each outcome's bias is a draw from a normal distribution."""

    mean: float
    sd: float
    mean_se: float

    @classmethod
    def of(cls, estimates: Floats, errors: Floats) -> "EmpiricalNull":
        """By maximum likelihood, from estimates whose true effects are zero."""

        def at(sd: float) -> tuple[float, "EmpiricalNull"]:
            precision = 1 / (errors**2 + sd**2)
            mean = precision @ estimates / precision.sum()
            deviance = precision @ (estimates - mean) ** 2 - np.log(precision).sum()
            return float(deviance), cls(float(mean), float(sd), float(precision.sum() ** -0.5))

        if not (reach := float(np.ptp(estimates))):
            return at(0.0)[1]
        # The likelihood may have two peaks.
        grid = reach * np.r_[0.0, np.geomspace(1e-3, 1, 60)]
        best = int(np.argmin([at(sd)[0] for sd in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found = minimize_scalar(lambda sd: at(sd)[0], bounds=bounds, options={"xatol": 1e-9})
        return min(at(0.0), at(found.x), key=lambda pair: pair[0])[1]

    @property
    def expected_error(self) -> float:
        """The mean absolute bias."""
        if not self.sd:
            return abs(self.mean)
        z = self.mean / self.sd
        density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        return float(2 * self.sd * density + self.mean * (2 * ndtr(z) - 1))

    def calibrated(self, estimate: float, se: float, unit: float = 1.0) -> tuple[float, float]:
        """An estimate and its error, allowing for the bias. `unit` is that of the controls."""
        return estimate - unit * self.mean, math.hypot(se, unit * self.sd, unit * self.mean_se)
