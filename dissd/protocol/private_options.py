"""What `--private` goes with. It lists what is allowed, so any later option starts out refused."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from dissd.support.errors import InputError

LOSSES = ("linear", "huber", "logistic")
OPTIONS = (
    *("loss", "outcome", "formula", "exclude", "event", "delta"),
    *("select", "keep", "penalty", "confidence", "adjust", "test", "contrast"),
    *("private", "privacy_delta", "honest_sites", "method", "secure_sums", "timeout"),
)
_CHOICES = {"loss": LOSSES, "select": ("auto", "sparse", "all"), "method": ("default", "private")}


def check_private(options: Any, flag: Callable[[str], str]) -> None:
    """Refuse by name what the private method lacks. `flag` gives an option's name."""
    if options.private is None:
        if options.method == "private":
            raise InputError("--method private needs --private EPSILON, such as --private 3")
        for name in ("privacy_delta", "honest_sites"):
            if getattr(options, name) != getattr(type(options), name):
                raise InputError(f"{flag(name)} applies only with --private")
        return
    for name, allowed in _CHOICES.items():
        if (value := getattr(options, name)) not in allowed:
            raise InputError(
                f"--private does not go with {flag(name)} {value}: it has {', '.join(allowed)}"
            )
    for field in dataclasses.fields(options):
        if field.name not in OPTIONS and getattr(options, field.name) != field.default:
            raise InputError(
                f"--private does not go with {flag(field.name)}: the private method has no "
                "release for it; leave one of them out"
            )


def honest_sites(asked: int | None, sites: int, *, masked: bool) -> int:
    """How many sites share the noise. Where sums are read site by site, each must add it all."""
    if asked is None:
        return math.ceil(2 * sites / 3) if masked else 1
    if asked > sites:
        raise InputError(f"--honest-sites is {asked}, but there are only {sites} sites")
    if asked > 1 and not masked:
        raise InputError(
            "--honest-sites above 1 needs secure sums, among three sites or more; leave it out, "
            "and each site adds all of the noise"
        )
    return asked
