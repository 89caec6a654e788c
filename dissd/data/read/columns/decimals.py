"""The decimals that were typed, from numbers that were stored with fewer than 64 bits."""

from typing import Any

import numpy as np

from dissd.support.types import Floats

_SAMPLE = 64
_CHUNK = 65_536


def widened(values: Any) -> Floats:
    """An array as float64, in which a 32-bit 99.9 is 99.9 and not 99.90000152."""
    values = np.asarray(values)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return np.asarray(values, np.float64)
    wide = np.array(values, np.float64, order="C")
    flat, digits = wide.reshape(-1), np.finfo(values.dtype).precision
    for start in range(0, flat.size, _CHUNK):
        part = flat[start : start + _CHUNK]
        if np.array_equal(part, np.rint(part)):
            continue
        stored = part.copy()
        for decimal in (_rounded(stored, digits + 1), _rounded(stored, digits)):
            np.copyto(part, decimal, where=decimal.astype(values.dtype) == stored)
    return wide


def restored(values: Floats) -> Floats:
    """A column of doubles as it was typed, if all of it has passed through 32 bits."""
    if not (_has_long_decimals(values) and _were_single(values[:_SAMPLE]) and _were_single(values)):
        return values
    decimals = _rounded(values, 6)
    if np.array_equal(decimals, values, equal_nan=True):
        return values
    return decimals if len(np.unique(decimals)) == len(np.unique(values)) else values


def untruncated(values: Floats, bits: int) -> Floats:
    """The typed decimals, for a format that cuts off all but some bits of a double's fraction."""
    decimals = _rounded(values, int(bits * np.log10(2)))
    with np.errstate(invalid="ignore"):
        return np.where(abs(decimals - values) <= abs(values) * 2.0**-bits, decimals, values)


def _has_long_decimals(values: Floats) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return bool((abs(np.round(values, 4) - values) > 0).any())


def _were_single(values: Floats) -> bool:
    """Whether each is a six-digit decimal's 32-bit form, in full or printed to eight digits."""
    with np.errstate(over="ignore", invalid="ignore"):
        decimals = _rounded(values, 6)
        single = decimals.astype(np.float32).astype(np.float64)
        return not (abs(single - values) > 6e-8 * abs(values)).any()


def _rounded(values: Floats, digits: int) -> Floats:
    """To significant digits. Whole numbers, and sizes that would round twice, stay as they are."""
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(abs(values)))
        scale = 10.0**places
        return np.where((places > 0) & (places <= 22), np.rint(values * scale) / scale, values)
