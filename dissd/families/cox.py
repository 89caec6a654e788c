"""Cox regression for times to an event, with a baseline hazard for each site."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dissd.families.family import LinkedFamily
from dissd.families.poisson import Poisson
from dissd.support.types import Floats, Json

_COMPETING = {
    "cause-specific": (
        "cause-specific Cox regression",
        "Cause-specific hazard ratio",
        "Follow-up ended at a competing event, so the ratios compare rates among those still free "
        "of any event.",
    ),
    "fine-gray": (
        "Fine-Gray regression",
        "Subdistribution hazard ratio",
        "Patients with a competing event stayed in the risk sets, weighted by their stratum's "
        "Kaplan-Meier curve of censoring, which was taken as known.",
    ),
}
"""The model's title, its ratio's name, and its sentence in the methods."""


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
    options = ("event", "time", "competing", "ties", "time_grid")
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

    def ratio_name(self, settings: Json, *, has_offset: bool) -> str | None:
        return _COMPETING[kind][1] if (kind := settings.get("competing")) else self.ratio

    def title(self, settings: Json) -> str:
        return _COMPETING[kind][0] if (kind := settings.get("competing")) else "Cox regression"

    def methods(self, settings: Json, number: Callable[[float], str]) -> Iterator[str]:
        yield (
            "Each site was a stratum with its own baseline hazard, and tied times were handled by "
            f"{settings['ties'].capitalize()}'s method."
        )
        if kind := settings.get("competing"):
            yield _COMPETING[kind][2]
