"""Roots of increasing functions, many at once."""

from collections.abc import Callable

import numpy as np

from dissd.support.types import Floats


def increasing_root(
    function: Callable[[Floats], tuple[Floats, Floats]],
    low: Floats,
    high: Floats,
    tolerance: float = 1e-14,
) -> Floats:
    """Newton's method inside a bracket. `function` gives the values and the derivatives."""
    root, last_move = (low + high) / 2, high - low
    settled = np.zeros(np.shape(root), bool)
    for _ in range(200):
        value, derivative = function(root)
        low, high = np.where(value <= 0, root, low), np.where(value >= 0, root, high)
        newton = root - value / np.maximum(derivative, 1e-150)
        trusted = (low <= newton) & (newton <= high) & (abs(newton - root) <= last_move / 2)
        update = np.where(settled, root, np.where(trusted, newton, (low + high) / 2))
        root, last_move = update, abs(update - root)
        settled = last_move <= tolerance * np.maximum(abs(root), 1e-3)
        if settled.all():
            break
    return root


def bisect(function: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """A root, found without derivatives. Where the bracket holds no root, its nearer end."""
    for _ in range(40):
        middle = (low + high) / 2
        is_below = function(middle) < 0
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low + high) / 2
