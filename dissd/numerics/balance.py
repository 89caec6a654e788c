"""Standardised differences between groups. With more than two, the largest over all pairs."""

import itertools
from collections.abc import Iterable

import numpy as np

from dissd.support.types import Floats, Ints


def of_means(means: Floats, sds: Floats) -> float | None:
    """The difference over the root of the mean of the two variances."""
    pairs = itertools.combinations(zip(means, sds, strict=True), 2)
    return _largest((abs(a - b), np.hypot(s, t) / np.sqrt(2)) for (a, s), (b, t) in pairs)


def of_levels(counts: Ints | Floats) -> float | None:
    """Yang and Dalton's Mahalanobis distance between shares, from levels by groups."""
    if not counts.sum(axis=0).all():
        return None
    ratios = []
    for first, second in itertools.combinations((counts / counts.sum(axis=0)).T, 2):
        both = first + second
        # The Sherman-Morrison formula spares the inverse of the multinomial covariance.
        apart = ((first - second)[both > 0] ** 2 / both[both > 0]).sum()
        shared = (2 * (first * second)[both > 0] / both[both > 0]).sum()
        ratios.append((np.sqrt(2 * apart), np.sqrt(shared)))
    return _largest(ratios)


def _largest(ratios: Iterable[tuple[float, float]]) -> float | None:
    """None if there is no pair, or if two groups differ without any spread."""
    values = [gap / spread if spread else np.inf if gap else 0.0 for gap, spread in ratios]
    return float(max(values)) if values and max(values) < np.inf else None
