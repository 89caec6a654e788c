"""Whether weighted sums set a few rows apart."""

import numpy as np

from dissd.numerics.suppression import is_small
from dissd.support.types import Flags, Floats


def effective_rows(sums: Floats) -> Floats:
    """From Σw and Σw², which lead the last axis but one."""
    return np.asarray(sums[..., 0, :] ** 2 / np.maximum(sums[..., 1, :], 1e-300))


def has_few_weights(groups: Floats, least: int) -> bool:
    """Whether a few rows carry a group's weight, or alone set it off from the plain counts."""
    return bool(is_small(np.r_[effective_rows(groups), groups[2]], least).any())


def thin_lines(lines: Floats, least: int) -> Flags:
    """The levels and numbers whose weight, in some group, rests on too few rows."""
    return np.asarray(is_small(effective_rows(lines), least).any(axis=-1))
