"""The choices that define an analysis. Names mirror the options of `dissd fit`."""

import dataclasses
import difflib
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

from dissd.data.design.plan import COMPETING, TIES
from dissd.data.read.options import Reading
from dissd.families import FAMILIES, Family
from dissd.imputation.equations import MOST_IMPUTATIONS
from dissd.numerics.zcdp import DELTAS, EPSILONS, USUAL_DELTA
from dissd.protocol.combinations import check_combinations
from dissd.protocol.private_options import check_private
from dissd.support.errors import InputError
from dissd.support.types import Json
from dissd.support.wording import listed

MOST_GRID_TIMES = 40
RUNTIMES = ("local", "grpc", "simulation")

CHOICES: dict[str, Collection[str]] = {
    "loss": FAMILIES.keys(),
    "select": ("auto", "sparse", "grouped", "elastic-net", "all"),
    "method": ("default", "paper", "private"),
    "se": ("robust", "hc0", "model", "cluster"),
    "adjust": ("holm", "bh", "none"),
    "ties": TIES,
    "competing": COMPETING,
    "start": ("local", "random", "proximal"),
}

_RANGES: dict[str, tuple[type, Callable[[float], bool], str]] = {
    "quantile": (float, lambda v: 0 < v < 1, "a number between 0 and 1"),
    "confidence": (float, lambda v: 0.5 <= v < 1, "a number from 0.5 to below 1"),
    "delta": (float, lambda v: v > 0, "a positive number"),
    "bandwidth": (float, lambda v: v > 0, "a positive number"),
    "penalty": (float, lambda v: 0 <= v < 1, "a number from 0 to below 1"),
    "l1_ratio": (float, lambda v: 0 < v <= 1, "a number above 0 and up to 1"),
    "start_penalty": (float, lambda v: v >= 0, "a number of 0 or more"),
    "threshold": (float, lambda v: v >= 0, "a number of 0 or more"),
    "timeout": (float, lambda v: v > 0, "a positive number of seconds"),
    "steps": (int, lambda v: 1 <= v <= 10_000, "a whole number from 1 to 10,000"),
    "max_rounds": (int, lambda v: 1 <= v <= 10_000, "a whole number from 1 to 10,000"),
    "impute": (
        int,
        lambda v: 2 <= v <= MOST_IMPUTATIONS,
        f"a number of imputations from 2 to {MOST_IMPUTATIONS}, such as 20",
    ),
    "private": (float, lambda v: EPSILONS[0] <= v <= EPSILONS[1], "an ε from 0.01 to 100"),
    "privacy_delta": (float, lambda v: DELTAS[0] <= v <= DELTAS[1], "a number from 1e-12 to 0.01"),
    "honest_sites": (int, lambda v: v >= 1, "a whole number of 1 or more"),
    "least_cell": (int, lambda v: v >= 0, "a whole number of 0 or more"),
    "seed": (int, lambda v: v >= 0, "a whole number of 0 or more"),
}

# Options that mean something only beside a certain choice, which must never be ignored in silence.
_NEEDS: dict[str, tuple[str, tuple[str, ...]]] = {
    "l1_ratio": ("select", ("auto", "elastic-net")),
    "steps": ("method", ("paper",)),
    "start": ("method", ("paper",)),
    "start_penalty": ("method", ("paper",)),
    "threshold": ("method", ("paper",)),
    "standardise": ("method", ("paper",)),
    "site_intercepts": ("method", ("default",)),
    "by_site": ("method", ("default",)),
    "censored": ("competing", COMPETING),
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """One analysis. None leaves a choice to the data."""

    loss: str = "linear"
    outcome: str | None = None
    formula: str | None = None
    exclude: tuple[str, ...] = ()
    event: str | None = None
    time: str | None = None
    competing: str | None = None
    censored: str | None = None
    ties: str = "efron"
    time_grid: tuple[float, ...] = ()
    intercept: bool = True
    site_intercepts: bool = False
    random_intercepts: bool = False
    weights: str | None = None
    firth: bool = False
    impute: int | None = None
    proxy: tuple[str, ...] = ()
    labelled_by: str | None = None
    quantile: float | None = None
    delta: float | None = None
    bandwidth: float | None = None

    select: str = "auto"
    l1_ratio: float = 0.5
    keep: tuple[str, ...] = ()
    method: str = "default"
    penalty: float | None = None
    master: str | None = None
    sharded: bool = False
    max_rounds: int = 50

    steps: int = 5
    start: str = "local"
    start_penalty: float | None = None
    threshold: float | None = None
    standardise: bool = True
    seed: int = 0

    se: str = "robust"
    cluster: str | None = None
    confidence: float = 0.95
    adjust: str = "holm"
    exposure: str | None = None
    test: tuple[str, ...] = ()
    contrast: tuple[str, ...] = ()
    by_site: bool = False
    validate: bool = False

    private: float | None = None
    privacy_delta: float = USUAL_DELTA
    honest_sites: int | None = None

    least_cell: int = 0
    secure_sums: bool = False
    timeout: float = 600.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = check_option(field.name, getattr(self, field.name))
            object.__setattr__(self, field.name, value)
        check_private(self, flag)
        if self.private is not None:
            object.__setattr__(self, "method", "private")
        for name, (other, allowed) in (_family_options() | _NEEDS).items():
            if (
                getattr(self, name) != getattr(Options, name)
                and getattr(self, other) not in allowed
            ):
                raise InputError(f"{flag(name)} applies only with --{other} {' or '.join(allowed)}")
        if self.seed and self.start != "random" and not self.impute:
            raise InputError("--seed applies only with --start random, or with --impute")
        if self.start == "random" and self.start_penalty is not None:
            raise InputError("--start-penalty applies only with --start local or proximal")
        if self.outcome is not None and self.formula is not None:
            raise InputError("give either --outcome or --formula, not both")
        if self.exclude and self.formula is not None:
            raise InputError("--exclude goes with --outcome; leave the column out of the formula")
        if self.time is not None and self.formula is not None:
            raise InputError("--time goes with --outcome; in a formula write Surv(time, event)")
        check_combinations(self)
        if self.family.has_follow_up and self.time is None and self.formula is None:
            raise InputError(
                f"--loss {self.loss} needs --outcome EVENT with --time COLUMN, or a formula such "
                "as 'Surv(time, event) ~ age'"
            )
        for name, wanted in self.family.required.items():
            if getattr(self, name) is None:
                raise InputError(f"--loss {self.loss} needs {wanted}")

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "Options":
        """Options from a file or from keywords, where a name may be misspelt."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in values:
            if name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                hint = f"did you mean '{close[0]}'?" if close else f"use {', '.join(known)}"
                raise InputError(f"there is no option '{name}'; {hint}")
        return cls(**values)

    def to_json(self) -> Json:
        values = dataclasses.asdict(self)
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}

    def check_master(self, sites: Collection[str]) -> None:
        if self.master is not None and self.master not in sites:
            raise InputError(f"--master '{self.master}' is none of the {listed('site', sites)}")

    @property
    def family(self) -> Family:
        return FAMILIES[self.loss]

    @property
    def has_proxies(self) -> bool:
        """The strata of the labelling are a proxy of a kind."""
        return bool(self.proxy) or self.labelled_by is not None

    @property
    def is_robust(self) -> bool:
        """Whether the loss has a width, which follows the residual scale unless it is given."""
        return self.family.width_option is not None


def split_keywords(values: Mapping[str, Any]) -> tuple[Options, Reading]:
    """The options of the analysis, and those that say how files are read."""
    keys = Reading.keys()
    reading = Reading.from_mapping({k: v for k, v in values.items() if k in keys})
    return Options.from_mapping({k: v for k, v in values.items() if k not in keys}), reading


def _family_options() -> dict[str, tuple[str, tuple[str, ...]]]:
    """As `_NEEDS`, for the options that belong to some losses."""
    names = dict.fromkeys(name for family in FAMILIES.values() for name in family.options)
    return {
        name: ("loss", tuple(loss for loss, family in FAMILIES.items() if name in family.options))
        for name in names
    }


def flag(name: str) -> str:
    """An option's name on the command line."""
    prefix = "--no-" if getattr(Options, name, None) is True else "--"
    return prefix + name.replace("_", "-")


def check_option(name: str, value: Any, called: str = "") -> Any:
    """The value in its plain Python type."""
    default = getattr(Options, name)
    if value is None and default is None:
        return None
    if name == "time_grid":
        if (times := _increasing_times(value)) is not None:
            return times
        wanted = f"up to {MOST_GRID_TIMES} increasing times above zero, such as 30,180,365"
    elif name in CHOICES:
        if isinstance(value, str) and value in CHOICES[name]:
            return value
        wanted = "one of " + ", ".join(CHOICES[name])
    elif name in _RANGES:
        kind, accepts, wanted = _RANGES[name]
        is_number = isinstance(value, Integral if kind is int else Real)
        if is_number and not isinstance(value, bool) and math.isfinite(value) and accepts(value):
            return kind(value)
    elif isinstance(default, bool):
        if value in (True, False):
            return bool(value)
        wanted = "true or false"
    elif isinstance(default, tuple):
        names = (value,) if isinstance(value, str) else () if value is None else value
        if hasattr(names, "__iter__"):
            names = tuple(names)
            if all(isinstance(item, str) for item in names):
                return names
        wanted = "a list of names"
    elif isinstance(value, str) or name in ("event", "censored"):
        return str(value)
    else:
        wanted = "text"
    raise InputError(f"{called or '--' + name.replace('_', '-')} must be {wanted}, not {value!r}")


def _increasing_times(value: Any) -> tuple[float, ...] | None:
    """From numbers, or from text with commas."""
    try:
        items = (
            value.split(",") if isinstance(value, str) else np.ravel(() if value is None else value)
        )
        times = tuple(map(float, items))
    except (TypeError, ValueError):
        return None
    is_increasing = all(a < b for a, b in pairwise((0.0, *times, math.inf)))
    return times if is_increasing and len(times) <= MOST_GRID_TIMES else None
