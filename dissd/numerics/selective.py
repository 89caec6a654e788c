"""Intervals for a normal estimate that is reported only because it fell outside a range."""

import numpy as np
from scipy.special import log_ndtr

from dissd.numerics.roots import bisect
from dissd.support.types import Floats


def truncated_pivots(near: Floats, far: Floats, confidence: float) -> tuple[Floats, Floats]:
    """How many standard errors the estimate lies above each bound, given its selection.

    It would not have been selected from `near` to `far` standard errors below where it is.
    """

    def bound(tail: float) -> Floats:
        def excess(pivot: Floats) -> Floats:
            selected = np.logaddexp(log_ndtr(near - pivot), log_ndtr(pivot - far))
            return np.asarray(np.log(tail) - log_ndtr(-pivot) + selected)

        return bisect(excess, np.full(len(near), -10.0), far + 10)

    return bound((1 - confidence) / 2), bound((1 + confidence) / 2)
