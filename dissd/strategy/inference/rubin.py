"""Rubin's rules: the variance between the imputations, added to that within them."""

import numpy as np

from dissd.support.types import Floats


def deviations(values: Floats) -> Floats:
    """Imputations by quantities. Their products sum to (1 + 1/M) times the between variance."""
    count = len(values)
    return np.asarray((values - values.mean(axis=0)) * np.sqrt((1 + 1 / count) / max(count - 1, 1)))


def degrees_of_freedom(complete: Floats, share: Floats, count: int) -> Floats:
    """Barnard and Rubin's, given those without gaps and the between variance's share."""
    observed = (1 - 2 / (complete + 3)) * complete * np.maximum(1 - share, 1e-9)
    return np.asarray(1 / np.maximum(share**2 / (count - 1) + 1 / observed, 1e-9))


def fraction_missing(share: Floats, df: Floats) -> Floats:
    """The fraction of missing information, which also counts the cost of a finite M."""
    return np.asarray(np.clip(share + (1 - share) * 2 / (df + 3), 0.0, 1.0))
