"""Checking the sites' replies and adding them up."""

from collections.abc import Mapping

import numpy as np

from dissd.numerics import double_double
from dissd.protocol.messages import Reply, Request, Shape
from dissd.support.errors import FederationError
from dissd.support.types import AnyArray, Floats


def add_up(request: Request, replies: Mapping[str, Reply]) -> dict[str, Floats]:
    """The total of each summable field. Sites are added by name, so a run repeats to the bit."""
    wide_shapes = {name: (2, *shape) for name, shape in request.wide.items()}
    totals = {name: np.zeros(shape) for name, shape in {**request.sums, **wide_shapes}.items()}
    with np.errstate(invalid="ignore", over="ignore"):
        for site in sorted(replies):
            reply = replies[site]
            _check_shapes(site, reply.sums, request.sums)
            _check_shapes(site, reply.wide, wide_shapes)
            for name, value in reply.sums.items():
                totals[name] += value
            for name, value in reply.wide.items():
                totals[name] = double_double.add(totals[name], value)
    # One bad value spoils its total, so the sites need a closer look only then.
    if not all(np.isfinite(total).all() for total in totals.values()):
        for site in sorted(replies):
            check_finite(site, {**replies[site].sums, **replies[site].wide})
        raise FederationError("the sites' sums are too large to add up; rescale the columns")
    return totals


def check_finite(site: str, fields: Mapping[str, AnyArray]) -> None:
    for name, value in fields.items():
        if not np.isfinite(value).all():
            raise FederationError(f"site '{site}' sent values that are not finite in '{name}'")


def _check_shapes(site: str, fields: Mapping[str, Floats], shapes: Mapping[str, Shape]) -> None:
    if fields.keys() != shapes.keys():
        raise FederationError(f"site '{site}' sent other sums than {sorted(shapes)}")
    for name, value in fields.items():
        if value.shape != shapes[name] or value.dtype != np.float64:
            raise FederationError(
                f"site '{site}' sent '{name}' as {value.dtype} of shape {value.shape}, "
                f"not float64 of shape {shapes[name]}"
            )
