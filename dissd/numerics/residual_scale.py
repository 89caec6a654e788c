"""A robust residual scale from sums.

The median of |r| is not a sum. Sites instead sum a bounded, smooth function of r / s over a ladder
of widths s, and the coordinator finds the width at which its mean is one half. That is an
M-estimate of scale which survives up to half the rows being outliers.
"""

import numpy as np
from scipy.special import ndtri

from dissd.support.types import Floats

RUNGS = 2.0 ** np.array([-20, -14, -9, -6, -4, -3, -2, -1, 0, 1, 2, 4])

_NORMAL_CONSISTENCY = np.sqrt(3.0)


def ladder_widths(guess: float) -> Floats:
    return np.asarray(guess * RUNGS / _NORMAL_CONSISTENCY)


def ladder_sums(residual: Floats, guess: float, weights: Floats | None = None) -> Floats:
    """For each width, a smooth count of the rows whose residual lies within it."""
    within = np.exp(np.outer(-0.5 / ladder_widths(guess) ** 2, residual**2))
    return np.asarray(within.sum(axis=1) if weights is None else within @ weights)


def residual_scale(
    within: Floats, guess: float, rows: int, fitted: int, level: float = 0.5
) -> float:
    """The scale, equal to σ under normal noise. `fitted` residuals are small by construction.

    About a quantile `level` in a tail, it measures only the residuals nearest to zero.
    """
    tail = min(level, 1 - level)
    target = rows * tail + min(fitted, 0.9 * rows) * (1 - tail)
    width = np.exp(np.interp(target, within, np.log(ladder_widths(guess))))
    return float(width / _normal_width(tail))


def _normal_width(tail: float) -> float:
    """The width whose smooth count is `tail` of standard normal rows, about that quantile."""
    squares = np.geomspace(1e-12, 1.0, 2000)
    share = np.sqrt(squares / (1 + squares)) * np.exp(-(ndtri(tail) ** 2) / (2 + 2 * squares))
    return float(np.interp(tail, share, np.sqrt(squares)))
