"""Telling rare and two-valued columns from their first four moments."""

from dataclasses import dataclass

import numpy as np

from dissd.support.types import Flags, Floats

_RARE_SKEWNESS = 2.0
"""That of a 0/1 column with 15% ones."""


@dataclass(frozen=True)
class Shapes:
    """What the first four moments say of each standardised term."""

    skewness: Floats
    gap: Floats
    """The distance between its two values, or as far if it had only two."""
    base: Floats
    """The commoner of those two values, or else zero in the user's units."""
    is_binary: Flags

    @classmethod
    def of(cls, powers: Floats, origin: Floats) -> "Shapes":
        """From Σ1, Σx, ..., Σx⁴, and the values that are zero in the user's units."""
        mean, second, third, fourth = powers[1:] / np.maximum(powers[0], 1)
        variance = second - mean**2
        varies = variance > 1e-12
        sd = np.sqrt(np.where(varies, variance, 1.0))
        skewness = varies * (third - 3 * mean * second + 2 * mean**3) / sd**3
        kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / sd**4
        gap = sd * np.sqrt(skewness**2 + 4)
        is_binary = varies & np.isclose(kurtosis, skewness**2 + 1, rtol=1e-8)
        commoner = mean + (sd * skewness - np.where(skewness < 0, -gap, gap)) / 2
        return cls(skewness, gap, np.where(is_binary, commoner, origin), is_binary)

    @property
    def is_rare(self) -> Flags:
        return np.abs(self.skewness) > _RARE_SKEWNESS
