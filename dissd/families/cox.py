"""Cox regression for times to an event, with a baseline hazard for each site."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dissd.families.family import LinkedFamily
from dissd.families.poisson import Poisson
from dissd.support.types import Floats, Json


@dataclass(frozen=True)
class Cox(Poisson):
    """Given the baseline hazard, a row's likelihood is Poisson's for its 0 or 1 events.

    A site profiles that hazard out of every sum, which leaves the partial likelihood.
    """

    name = "cox"
    has_risk_sets = True


class CoxFamily(LinkedFamily):
    name = "cox"
    adjective = "Cox"
    loss_type = Cox
    outcome_kind = "survival"
    ratio = "Hazard ratio"
    baseline = "Log hazard"
    has_intercept = False
    is_standardised = False
    options = ("event", "time", "ties", "time_grid")
    hides_weak_effects = True
    evidence = "count"

    def can_fit_constant(self, value: float) -> bool:
        return bool(value)

    def response(self, eta: Floats) -> Floats:
        """The hazard, relative to a row of the same stratum whose predictor is zero."""
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def null_intercept(self, mean: float, mean_offset: float) -> float:
        return math.log(mean) - mean_offset

    def dispersion(self, estimated: float) -> float:
        return 1.0

    def informative_rows(self, rows: int, weight: float, psi_squares: float) -> float:
        return weight

    def methods(self, settings: Json, number: Callable[[float], str]) -> Iterator[str]:
        yield (
            "Each site was a stratum with its own baseline hazard, and tied times were handled by "
            f"{settings['ties'].capitalize()}'s method."
        )
