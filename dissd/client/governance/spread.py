"""How many rows carry a reply. A sum whose weights rest on one row is that row."""

from collections.abc import Iterable

import numpy as np

from dissd.support.errors import RefusalError
from dissd.support.types import Floats

_LOST_IN_ROUNDING = 1e-13
"""A change below this share of the summed weights cannot be read from the sums."""


def effective_rows(weights: Floats) -> float:
    """(Σ|w|)² / Σw²: n for equal weights, and 1 when a single row has them all."""
    sizes = np.abs(weights)
    if not (largest := sizes.max(initial=0.0)):
        return np.inf
    sizes /= largest
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def check_spread(weights: Floats, earlier: Iterable[Floats], least: float) -> None:
    """Refuse weights that rest on too few rows, or that differ from earlier ones in too few."""
    if effective_rows(weights) < least:
        raise _refusal("the weights of this request rest")
    floor = _LOST_IN_ROUNDING * np.abs(weights).sum()
    for before in earlier:
        if before.shape == weights.shape:
            change = weights - before
            if np.abs(change).max(initial=0.0) > floor and effective_rows(change) < least:
                raise _refusal("the difference between this reply and an earlier one would rest")


def _refusal(subject: str) -> RefusalError:
    return RefusalError(
        f"{subject} on too few of its rows (policy.least_spread); use secure sums, a smoother "
        "loss or a wider --bandwidth, and look for extreme values"
    )
