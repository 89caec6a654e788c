"""The randomness of the draws. Each array is rows by imputations, for one numbered use."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from dissd.support.types import Floats


class Noise(Protocol):
    def normal(self, rows: int, imputations: slice, use: int) -> Floats: ...

    def uniform(self, rows: int, imputations: slice, use: int) -> Floats: ...


class RandomNoise:
    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def normal(self, rows: int, imputations: slice, use: int) -> Floats:
        return self._rng.standard_normal((rows, imputations.stop - imputations.start))

    def uniform(self, rows: int, imputations: slice, use: int) -> Floats:
        return self._rng.random((rows, imputations.stop - imputations.start))


@dataclass(frozen=True)
class EvenNoise:
    """Evenly spaced quantiles, the same for every row, so that no prediction depends on another."""

    count: int

    def normal(self, rows: int, imputations: slice, use: int) -> Floats:
        return np.asarray(ndtri(self.uniform(rows, imputations, use)))

    def uniform(self, rows: int, imputations: slice, use: int) -> Floats:
        order = np.random.default_rng(use).permutation(self.count)[imputations]
        return np.tile((order + 0.5) / self.count, (rows, 1))
