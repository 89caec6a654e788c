"""Secant corrections to an approximate Hessian."""

from collections.abc import Iterable

import numpy as np

from dissd.support.types import Floats


def bfgs_update(hessian: Floats, pairs: Iterable[tuple[Floats, Floats]]) -> Floats:
    """BFGS updates from (step, change of gradient) pairs.

    Smoothed curvature weights alone would converge only linearly.
    """
    for step, change in pairs:
        expected = hessian @ step
        seen, modelled = step @ change, step @ expected
        if seen > 0.01 * modelled > 0:
            hessian = hessian + np.outer(change, change) / seen
            hessian -= np.outer(expected, expected) / modelled
    return hessian
