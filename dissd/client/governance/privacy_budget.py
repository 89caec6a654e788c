"""The cohort's privacy budget: `[policy.privacy]` in a site's file."""

import math
from dataclasses import dataclass

from dissd.numerics import zcdp
from dissd.support.errors import RefusalError
from dissd.support.settings_file import Section
from dissd.support.types import Json

NO_BUDGET = (
    "it has no privacy budget, so nothing would uphold the guarantee; its owner may add "
    "[policy.privacy] with an epsilon"
)
LOST_BUDGET = (
    "it has spent from a privacy budget, whose guarantee an exact answer would void; its owner "
    "must put [policy.privacy] back"
)

_KINDS = {"epsilon": float, "delta": float, "patient": str, "reply_seconds": float, "tally": str}


@dataclass(frozen=True)
class PrivacyBudget:
    """What all studies of the site's patients may cost together. Nothing renews it."""

    epsilon: float
    delta: float = zcdp.USUAL_DELTA
    patient: str | None = None
    """The column that marks a patient, of whose rows only the first is used."""
    reply_seconds: float = 5.0
    """How long each reply takes, however soon it is ready."""
    tally: str | None = None
    """Where the spending is also noted, if not beside the site's file."""

    @property
    def total(self) -> int:
        return zcdp.cost_for(self.epsilon, self.delta)

    def check(self, cost: int, spent: int) -> None:
        if spent + cost > self.total:
            raise RefusalError(
                f"the study needs {self.worth(cost)}, and its privacy budget has "
                f"{self.worth(self.total - spent)} left (policy.privacy); nothing renews it, so "
                "lower --private"
            )

    def as_epsilon(self, cost: int) -> float:
        """The ε of a single study that would spend this cost, rounded down."""
        return math.floor(zcdp.epsilon_for(cost, self.delta) * 1000 + 1e-4) / 1000

    def worth(self, cost: int) -> str:
        return f"ρ = {max(cost, 0) * zcdp.UNIT:.4f} (ε = {self.as_epsilon(cost):g})"

    def standing(self, spent: int) -> str:
        return (
            f"The privacy budget is {self.worth(self.total)} at δ = {self.delta:g}. Studies have "
            f"spent {self.worth(spent)}, which leaves {self.worth(self.total - spent)}. "
            "Costs add up in ρ, not in ε."
        )

    def to_json(self) -> Json:
        return {key: value for key, value in vars(self).items() if value is not None}


def read_budget(policy: Section) -> PrivacyBudget | None:
    if "privacy" not in policy.values:
        return None
    section = policy.section("privacy", _KINDS)
    section.need("epsilon", float, "add the budget, such as epsilon = 3")
    given: Json = {k: section.get(k, kind) for k, kind in _KINDS.items() if k in section.values}
    budget = PrivacyBudget(**given)
    ranges = {"epsilon": zcdp.EPSILONS, "delta": zcdp.DELTAS, "reply_seconds": (0.01, 3600)}
    for key, (least, most) in ranges.items():
        if not least <= getattr(budget, key) <= most:
            raise section.error(key, f"it must be from {least:g} to {most:g}")
    return budget
