"""How many rows carry a reply. A sum whose weights rest on one row is that row."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from dissd.protocol import spread
from dissd.support.errors import RefusalError
from dissd.support.types import Floats

Weights = Mapping[str, Floats]
"""A reply's `row_weights`."""


def effective_rows(weights: Floats) -> Floats:
    """(Σ|w|)² / Σw² along the last axis: n for equal weights, and 1 when one row has them all."""
    sizes = np.abs(weights)
    largest = sizes.max(axis=-1, keepdims=True)
    sizes /= np.where(largest > 0, largest, 1.0)
    squares = np.maximum(np.einsum("...i,...i->...", sizes, sizes), 1.0)
    return np.where(largest[..., 0] > 0, sizes.sum(axis=-1) ** 2 / squares, np.inf)


def check_spread(
    weights: Floats, earlier: Iterable[Floats], least: float, remedy: str = ""
) -> None:
    """Refuse weights that rest on too few rows, or that differ from other ones in too few.

    A reply about several fits has a row of weights for each. Earlier ones may be flattened.
    """
    fits = np.atleast_2d(weights)
    if not (rows := fits.shape[1]):
        return
    known = np.vstack([*(w.reshape(-1, rows) for w in earlier if w.size % rows == 0), fits])
    for at, own in enumerate(fits, len(known) - len(fits)):
        if effective_rows(own) < least:
            raise _refusal("the weights of this request rest", remedy)
        changes = np.abs(known[:at] - own)
        changes = changes[changes.max(axis=1) > spread.LOST_IN_ROUNDING * np.abs(own).sum()]
        if (effective_rows(changes) < least).any():
            subject = "the difference between this reply and an earlier one would rest"
            raise _refusal(subject, remedy)


def can_be_summed(weights: Weights) -> bool:
    """Whether `spread_sums` covers all of these."""
    return len(weights) <= spread.KINDS and all(w.ndim == 1 for w in weights.values())


def spread_sums(weights: Weights, earlier: Sequence[Weights]) -> Floats:
    """This site's part in the study's spread. `earlier` are the replies that had such sums."""
    sums = np.zeros((2, spread.KINDS, spread.COMPARISONS))
    for row, (kind, own) in enumerate(sorted(weights.items()) if can_be_summed(weights) else ()):
        others = [np.zeros_like(own), *(reply.get(kind, own) for reply in reversed(earlier))]
        for column, other in enumerate(others[: spread.COMPARISONS]):
            change = np.abs(own - other if other.shape == own.shape else own)
            sums[:, row, column] = change.sum(), change @ change
    return sums.ravel()


def _refusal(subject: str, remedy: str) -> RefusalError:
    return RefusalError(
        f"{subject} on too few of its rows (policy.least_spread); look for extreme values, or use "
        f"a smoother loss or a wider --bandwidth{remedy and '; or ' + remedy}"
    )
