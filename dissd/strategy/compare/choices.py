"""What a user may choose about a comparison."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from dissd.data.tables.names import suggestion, tidy
from dissd.protocol.options import Options, check_option, flag
from dissd.support.errors import InputError
from dissd.support.settings_file import Section
from dissd.support.types import Json

ESTIMANDS = ("overlap", "ate", "att")
LOSSES = ("linear", "logistic", "poisson", "cox")
MODEL_KEYS = (
    *("loss", "outcome", "formula", "exclude", "event", "time", "ties", "time_grid"),
    *("impute", "seed", "cluster", "select", "l1_ratio", "confidence", "least_cell"),
)
"""The options of a fit that a comparison shares."""


@dataclass(frozen=True, kw_only=True)
class Choices:
    model: Options
    treatment: str
    treated: str | None = None
    estimand: str = "overlap"
    site_intercepts: bool = True
    negative_control: tuple[str, ...] = ()
    unblind: bool = False
    most_imbalance: float = 0.1
    least_equipoise: float = 0.2
    most_detectable_ratio: float = 10.0
    most_systematic_error: float = 0.25

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Choices":
        """From keywords, or from the keys of a study file."""
        given = {key: value for key, value in values.items() if value is not None}
        for key in (key for key in given if key not in (*_OWN_KEYS, *MODEL_KEYS)):
            if key in _FIT_KEYS:
                raise InputError(f"{flag(key)} does not go with compare; leave it out")
            raise InputError(f"a comparison has no option '{key}'; {suggestion(key, KEYS)}")
        if "treatment" not in given:
            raise InputError("name the column of the two treatments with --treatment")
        if not given.keys() & {"outcome", "formula"}:
            raise InputError("name the outcome with --outcome, or give a --formula")
        for key, allowed in (("loss", LOSSES), ("select", ("auto", "all", "elastic-net"))):
            if given.get(key, allowed[0]) not in allowed:
                raise InputError(
                    f"--{key} {given[key]} does not go with compare; use {', '.join(allowed)}"
                )
        model = Options(**{key: given[key] for key in MODEL_KEYS if key in given})
        found = cls(model=model, **{k: _checked(k, given[k]) for k in _OWN_KEYS if k in given})
        if model.impute and model.family.has_follow_up and not found.site_intercepts:
            raise InputError(
                "--no-site-intercepts does not go with --impute under --loss cox, whose "
                "imputations take each site as a stratum; leave one of them out"
            )
        return found

    def to_json(self) -> Json:
        """The choices that were made, as a study file holds them."""
        made = {k: v for k in MODEL_KEYS if (v := getattr(self.model, k)) != getattr(Options, k)}
        made |= {k: v for k in _OWN_KEYS if (v := getattr(self, k)) != getattr(Choices, k, None)}
        return {key: list(v) if isinstance(v, tuple) else v for key, v in made.items()}

    def options(self, running: Options) -> Options:
        """Those of the outcome model."""
        own = self.site_intercepts and self.model.family.has_intercept
        return replace(
            self.model,
            site_intercepts=own,
            secure_sums=running.secure_sums,
            timeout=running.timeout,
        )


_OWN_KEYS = tuple(field.name for field in fields(Choices) if field.name != "model")
_FIT_KEYS = tuple(field.name for field in fields(Options))
KEYS = (*_OWN_KEYS, *MODEL_KEYS)
FILE_KEYS = (*KEYS, "weights", "competing")
"""The last ones would change the question, so they are refused if `[model]` hands them down."""


def read_choices(section: Section) -> Json:
    return Choices.of({k: v for k, v in section.values.items() if k in FILE_KEYS}).to_json()


def _checked(name: str, value: Any) -> Any:
    called = "--" + name.replace("_", "-")
    match name:
        case "treatment" if isinstance(value, str) and tidy(value):
            return tidy(value)
        case "treatment":
            wanted = "the name of one column"
        case "treated":
            return str(value)
        case "estimand" if value in ESTIMANDS:
            return value
        case "estimand":
            wanted = "one of " + ", ".join(ESTIMANDS)
        case "negative_control":
            return tuple(map(tidy, check_option("keep", value, called)))
        case "site_intercepts" | "unblind":
            return check_option("site_intercepts", value, called)
        case _:
            low, high = {"least_equipoise": (0, 1), "most_detectable_ratio": (1, math.inf)}.get(
                name, (0, math.inf)
            )
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if is_number and math.isfinite(value) and low <= float(value) <= high:
                return float(value)
            wanted = f"a number from {low} to {high}" if high == 1 else f"{low} or more"
    raise InputError(f"{called} must be {wanted}, not {value!r}")
