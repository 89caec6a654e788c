"""Sums as fixed-point integers modulo a power of two, in 32-bit digits along the first axis."""

from dataclasses import dataclass

import numpy as np

from dissd.numerics import double_double
from dissd.protocol.messages import Shape
from dissd.support.types import AnyArray, Floats, Ints

_BITS = 32


@dataclass(frozen=True)
class Ring:
    digits: int
    fraction_bits: int

    def largest(self, sites: int) -> float:
        """The largest value that each of `sites` may hold, so that their total cannot wrap."""
        return float(2.0 ** (_BITS * self.digits - self.fraction_bits - 2) / sites)

    def encode(self, values: Floats) -> Ints:
        """Signed digits, the lowest first. Every step is exact, but for the bits cut at the end."""
        digits = np.empty((self.digits, *values.shape), np.int64)
        rest = values * 2.0 ** (self.fraction_bits - _BITS * (self.digits - 1))
        for place in reversed(range(self.digits)):
            digits[place] = whole = np.trunc(rest)
            rest = (rest - whole) * 2.0**_BITS
        return digits

    def decode(self, digits: Ints) -> Floats:
        """The values of summed digits, as wide values (see `numerics.double_double`)."""
        sign = np.where(reduced(digits)[-1] >> (_BITS - 1), -1, 1)
        total = np.zeros((2, *digits.shape[1:]))
        for place, digit in enumerate(reduced(digits * sign)):
            part = digit * 2.0 ** (_BITS * place - self.fraction_bits)
            high, low = double_double.exact_sum(total[0], part)
            total = np.array([high, total[1] + low])
        return np.asarray(double_double.exact_sum(total[0], total[1]) * sign)


WIDE = Ring(16, 256)
"""For sums in the user's own units, before any scale is known."""
SMALLEST_WIDE = 2.0**-200
_VECTOR = Ring(10, 144)
_MATRIX = Ring(6, 96)
"""Matrices are most of the traffic, and are on the standardised scale or near it."""


def ring_for(shape: Shape) -> Ring:
    return _MATRIX if len(shape) > 1 else _VECTOR


def reduced(digits: Ints) -> AnyArray:
    """The same number modulo the ring's size, with each digit from 0 to 2**32 - 1."""
    result = np.empty(digits.shape, np.uint32)
    carry = np.zeros(digits.shape[1:], np.int64)
    for place, digit in enumerate(digits):
        carry += digit
        result[place] = carry.astype(np.uint32)
        carry >>= _BITS
    return result
