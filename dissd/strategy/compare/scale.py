"""The scale on which an outcome's effect is judged, calibrated and given an E-value."""

import math
from dataclasses import dataclass

from dissd.strategy.compare.diagnostics import LOG_RATIO_PER_SD
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Json

_COMMON = 0.15
"""With a larger share of events, a hazard ratio overstates the risk ratio."""


@dataclass(frozen=True)
class Scale:
    measure: str
    """`difference`, in units of the outcome's SD, or a log ratio."""
    mean: float
    sd: float

    @classmethod
    def of(cls, problem: Problem, sums: Floats, *, is_timed: bool) -> "Scale":
        mean, squares = sums[1:] / max(sums[0], 1.0)
        measure = "log_ratio" if problem.family.has_link else "difference"
        sd = math.sqrt(max(squares - mean**2, 0.0))
        return cls("log_hazard_ratio" if is_timed else measure, float(mean), sd)

    @property
    def unit(self) -> float:
        return self.sd if self.measure == "difference" else 1.0

    @property
    def log_ratio_per_unit(self) -> float:
        return LOG_RATIO_PER_SD if self.measure == "difference" else 1.0

    @property
    def relative_sd(self) -> float:
        if self.measure == "difference":
            return LOG_RATIO_PER_SD
        mean = max(self.mean, 1e-300)
        return mean**-0.5 if self.measure == "log_hazard_ratio" else (self.sd or 1.0) / mean

    def e_values(self, effect: Json) -> Json:
        """How strongly a hidden confounder must go with treatment and outcome to explain it."""
        low, high = effect["ci_low"], effect["ci_high"]
        nearest = 0.0 if low <= 0 <= high else min(abs(low), abs(high))
        return {"estimate": self._e_value(effect["estimate"]), "interval": self._e_value(nearest)}

    def _e_value(self, value: float) -> float:
        ratio = math.exp(min(abs(value) / self.unit * self.log_ratio_per_unit, 100.0))
        if self.measure == "log_hazard_ratio" and self.mean > _COMMON:
            ratio = (1 - 0.5 ** math.sqrt(ratio)) / (1 - 0.5 ** math.sqrt(1 / ratio))
        return ratio + math.sqrt(max(ratio * (ratio - 1), 0.0))
