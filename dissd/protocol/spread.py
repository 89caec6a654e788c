"""The sums by which the coordinator applies `least_spread` to the whole study.

They ride on a request about a fit. For the rows' weights w, and for their difference from those of
each recent reply, every site adds Σ|w| and Σw².
"""

import numpy as np

from dissd.support.types import Floats

KEY = "study_spread"
"""The setting that asks for them, and their name in the reply."""
KINDS, COMPARISONS = 3, 16
SHAPE = (2 * KINDS * COMPARISONS,)

LOST_IN_ROUNDING = 1e-13
"""A change below this share of the summed weights cannot be read from the sums."""


def fewest_rows(total: Floats) -> float:
    """The smallest effective number of rows, (Σ|w|)² / Σw², behind a total or a difference."""
    sizes, squares = total.reshape(2, KINDS, COMPARISONS)
    is_readable = np.sqrt(np.abs(squares)) > np.maximum(LOST_IN_ROUNDING * sizes[:, :1], 1e-18)
    return float(np.min(sizes[is_readable] ** 2 / squares[is_readable], initial=np.inf))
