"""Sums with about 106 bits, held as a high and a low float64 along the first axis.

Plain squares lose the variance of a column such as 1e6 + 0.01 x, and a site's own mean is not a
sum. The error-free sum is Knuth's and the error-free product is Dekker's.
"""

import numpy as np

from dissd.support.types import Floats

_SPLITTER = 2.0**27 + 1


def exact_sum(a: Floats, b: Floats) -> Floats:
    """a + b without rounding."""
    high = a + b
    share = high - a
    return np.array([high, (a - (high - share)) + (b - share)])


def exact_product(a: Floats | float, b: Floats) -> Floats:
    """a * b without rounding."""
    high = a * b
    (a_top, a_rest), (b_top, b_rest) = _halves(a), _halves(b)
    low = ((a_top * b_top - high) + a_top * b_rest + a_rest * b_top) + a_rest * b_rest
    return np.array([high, low])


def add(a: Floats, b: Floats) -> Floats:
    """The sum of two wide values."""
    high, low = exact_sum(a[0], b[0])
    return exact_sum(high, low + a[1] + b[1])


def times(a: Floats, factor: Floats | float) -> Floats:
    """A wide value times a plain one."""
    product = exact_product(factor, a[0])
    product[1] += factor * a[1]
    return product


def power_sums(
    rows: int | Floats, pivot: Floats, first: Floats, second: Floats
) -> tuple[Floats, Floats]:
    """Σx and Σx², from the sums of x - pivot and of its square."""
    total = _add_plain(exact_product(1.0 * rows, pivot), first)
    # Σx² = pivot (Σx + first) + second
    return total, _add_plain(times(_add_plain(total, first), pivot), second)


def mean_and_variance(rows: int, total: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance (divisor `rows`) from wide Σx and Σx²."""
    mean = (total[0] + total[1]) / rows
    left_over = add(total, -exact_product(float(rows), mean))[0]
    about_mean = add(squares, -times(total, mean))[0] - mean * left_over
    return mean, np.maximum(about_mean - left_over**2 / rows, 0.0) / rows


def _add_plain(a: Floats, b: Floats) -> Floats:
    """A wide value plus a plain one. Its low part may pass half a unit of the high one."""
    total = exact_sum(a[0], b)
    total[1] += a[1]
    return total


def _halves(a: Floats | float) -> tuple[Floats, Floats]:
    scaled = _SPLITTER * np.asarray(a)
    top = scaled - (scaled - a)
    return top, a - top
