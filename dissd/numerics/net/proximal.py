"""The penalised minimum of many quadratic models at once, by FISTA with restarts."""

import numpy as np

from dissd.numerics.net.hessian import Operator
from dissd.support.types import Floats

_POWER_STEPS = 8
_REDUCTION = 0.001
"""The next exchange corrects the model, so it is solved only until its steps shrink this far."""
_MOST_STEPS, _WORK = (30, 8000), 8e6
"""The steps allowed lie within the first, and times the coefficients come to the second."""


def minimise(hessian: Operator, gradient: Floats, start: Floats, l1: Floats, l2: Floats) -> Floats:
    """Each row is a model, whose Hessian has about a unit diagonal."""
    vector = np.tile(1 + np.cos(np.arange(start.shape[1])) / 2, (len(start), 1))
    for _ in range(_POWER_STEPS):
        vector = hessian(vector / _sizes(vector))
    bound = 1.1 * _sizes(vector)
    now, ahead, age = start, start, np.zeros((len(start), 1))
    slope_now = slope_ahead = gradient
    first = None
    for _ in range(int(np.clip(_WORK / start.size, *_MOST_STEPS))):
        target = bound * ahead - slope_ahead
        new = (target - np.clip(target, -l1, l1)) / (bound + l2)
        slope_new, move = gradient + hessian(new - start), new - ahead
        size = _sizes(move)
        first = size if first is None else first
        # The power method may have missed the steepest direction. Such a step is taken back.
        is_long = _dots(move, slope_new - slope_ahead) > 1.001 * bound * size**2 + 1e-20
        if is_long.any():
            bound = np.where(is_long, 2 * bound, bound)
            continue
        if (size <= _REDUCTION * first / np.sqrt(bound) + 1e-9).all():
            return np.asarray(new)
        age = (age + 1) * (_dots(move, new - now) > 0)
        momentum = age / (age + 3)
        ahead = new + momentum * (new - now)
        slope_ahead = slope_new + momentum * (slope_new - slope_now)
        now, slope_now = new, slope_new
    return now


def _dots(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("mj,mj->m", first, second)[:, None])


def _sizes(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(_dots(rows, rows)) + 1e-150)
