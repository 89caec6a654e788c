"""A site's policy. It stands in the site's own file, and no request can loosen it."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from dissd.client.governance.privacy_budget import PrivacyBudget, read_budget
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.limits import LEAST_SITES
from dissd.support.settings_file import Section
from dissd.support.types import Json

_SECURE = "under_secure_sums"
_SECURE_SPREAD = 1.25
_ABOUT_ROWS = ("allow", "least_difference", "least_gaps")

PERIODS = ("week", "month", "quarter", "year")

STUDY_WIDE = ("least_rows", "working_share", "least_spread")
"""The limits that a site may leave to the coordinator, to apply to the total of secure sums."""


@dataclass(frozen=True)
class Limits:
    least_rows: int = 10
    least_cell: int = 3
    """Rows in a level, or on the rare side of a binary column."""
    working_share: float = 0.33
    """Hessian columns over a whole run, as a share of the site's rows."""
    least_spread: float = 3.0
    """The effective number of rows behind a reply's weights, and behind their changes."""

    def under_secure_sums(self) -> "Limits":
        """The total hides a site's rare cells, so `least_cell` then applies to the whole study."""
        spread = min(self.least_spread, _SECURE_SPREAD)
        return dataclasses.replace(self, least_cell=0, least_spread=spread)


@dataclass(frozen=True)
class Policy:
    columns: tuple[str, ...] | None = None
    """The covariates that a study may use. None is all of them."""
    outcomes: tuple[str, ...] | None = None
    allow: tuple[str, ...] = ()
    secure_sums: bool = True
    least_sites: int = LEAST_SITES
    most_levels: int = 40
    most_exchanges: int = 60
    budget: int = 600
    """Exchanges over all runs, until the site resets the count."""
    renew_budget: str | None = None
    """One of `PERIODS`, at the start of which the count begins again."""
    least_difference: int = 5
    """Rows that only one of two analyses of a study uses, unless there are none."""
    least_gaps: int = 30
    """Rows that an imputation's sums set apart: a column's gaps, or two regressions' difference."""
    approval: bool = False
    """Whether the owner must approve each study."""
    privacy: PrivacyBudget | None = None
    """With one, the site answers only with noise, and the limits on its rows do not apply."""
    study_wide: tuple[str, ...] = ()
    limits: Limits = field(default_factory=Limits)
    secure_limits: Limits = field(default_factory=Limits().under_secure_sums)

    def to_json(self) -> Json:
        """As the `[policy]` table of a site's file."""
        values = {key: value for key in _KINDS if (value := getattr(self, key)) is not None}
        if self.privacy:
            kept = {key: value for key, value in values.items() if key not in _ABOUT_ROWS}
            return kept | {"privacy": self.privacy.to_json()}
        return values | vars(self.limits) | {_SECURE: {"study_wide": self.study_wide}}


_KINDS: dict[str, type] = {
    "columns": tuple,
    "outcomes": tuple,
    "allow": tuple,
    "secure_sums": bool,
    "least_sites": int,
    "most_levels": int,
    "most_exchanges": int,
    "budget": int,
    "renew_budget": str,
    "least_difference": int,
    "least_gaps": int,
    "approval": bool,
}
_LIMIT_KINDS = {name: type(value) for name, value in vars(Limits()).items()}


def read_policy(file: Section) -> Policy:
    section = file.section("policy", [*_KINDS, *_LIMIT_KINDS, _SECURE, "privacy"])
    limits = Limits(**_given(section, _LIMIT_KINDS))
    secure = section.section(_SECURE, [*_LIMIT_KINDS, "study_wide"])
    policy = Policy(
        **_given(section, _KINDS),
        study_wide=secure.get("study_wide", tuple) or (),
        privacy=read_budget(section),
        limits=limits,
        secure_limits=dataclasses.replace(
            limits.under_secure_sums(), **_given(secure, _LIMIT_KINDS)
        ),
    )
    for name in policy.study_wide:
        if name not in STUDY_WIDE:
            raise secure.error("study_wide", f"{name!r} is none of {', '.join(STUDY_WIDE)}")
    for name in policy.allow:
        if name not in PERMISSIONS:
            raise section.error("allow", f"{name!r} is none of {', '.join(PERMISSIONS)}")
    if policy.renew_budget not in (None, *PERIODS):
        raise section.error("renew_budget", f"it must be one of {', '.join(PERIODS)}")
    if policy.least_sites < LEAST_SITES:
        raise section.error(
            "least_sites", f"it must be {LEAST_SITES} or more; for fewer, set secure_sums = false"
        )
    return policy


def _given(section: Section, kinds: dict[str, type]) -> dict[str, Any]:
    return {key: section.get(key, kind) for key, kind in kinds.items() if key in section.values}
