"""How many rows carry a reply. A sum whose weights rest on one row is that row."""

from collections.abc import Iterable

import numpy as np

from dissd.support.errors import RefusalError
from dissd.support.types import Floats

_LOST_IN_ROUNDING = 1e-13
"""A change below this share of the summed weights cannot be read from the sums."""


def effective_rows(weights: Floats) -> Floats:
    """(Σ|w|)² / Σw² along the last axis: n for equal weights, and 1 when one row has them all."""
    sizes = np.abs(weights)
    largest = sizes.max(axis=-1, keepdims=True)
    sizes /= np.where(largest > 0, largest, 1.0)
    squares = np.maximum(np.einsum("...i,...i->...", sizes, sizes), 1.0)
    return np.where(largest[..., 0] > 0, sizes.sum(axis=-1) ** 2 / squares, np.inf)


def check_spread(weights: Floats, earlier: Iterable[Floats], least: float) -> None:
    """Refuse weights that rest on too few rows, or that differ from other ones in too few.

    A reply about several fits has a row of weights for each. Earlier ones may be flattened.
    """
    fits = np.atleast_2d(weights)
    if not (rows := fits.shape[1]):
        return
    known = np.vstack([*(w.reshape(-1, rows) for w in earlier if w.size % rows == 0), fits])
    for at, own in enumerate(fits, len(known) - len(fits)):
        if effective_rows(own) < least:
            raise _refusal("the weights of this request rest")
        changes = np.abs(known[:at] - own)
        changes = changes[changes.max(axis=1) > _LOST_IN_ROUNDING * np.abs(own).sum()]
        if (effective_rows(changes) < least).any():
            raise _refusal("the difference between this reply and an earlier one would rest")


def _refusal(subject: str) -> RefusalError:
    return RefusalError(
        f"{subject} on too few of its rows (policy.least_spread); use secure sums, a smoother "
        "loss or a wider --bandwidth, and look for extreme values"
    )
