"""The interface through which sums touch a site's rows, however those are stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from dissd.support.types import Floats, Ints


class Matrix(ABC):
    """n rows by p terms. No method changes it."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def columns(self, terms: Ints) -> Floats:
        """A few columns, as a dense n by k array."""

    @abstractmethod
    def left_product(self, factors: Floats) -> Floats:
        """`factors @ X`, for a vector of n or an array of r by n."""

    @abstractmethod
    def right_product(self, factors: Floats) -> Floats:
        """`X @ factors`, for an array of p by r."""

    @abstractmethod
    def squares(self, weights: Floats) -> Floats:
        """Σ w x² for each column."""

    @abstractmethod
    def products(self, weights: Floats, other: "Matrix") -> Floats:
        """Σ w u x for each column, where this is a projection u of `other`, or of it centred."""

    @abstractmethod
    def cluster_squares(self, residuals: Floats, clusters: Ints) -> Floats:
        """For each column, the sum over clusters of (Σ r x)²."""

    @abstractmethod
    def power_sums(self) -> Floats:
        """Σx, Σx², Σx³ and Σx⁴, as 4 by p."""

    @abstractmethod
    def centred(self, centre: Floats) -> "Matrix":
        """With one row of p values taken from every row."""

    @abstractmethod
    def projected(self, omega: csr_array, terms: Ints, correction: Floats) -> "Matrix":
        """`X @ omega.T + X[:, terms] @ correction`, where `omega` is p by p."""

    @abstractmethod
    def off_base(self, terms: Ints, bases: Floats) -> csr_array:
        """k by n: 1 where a term's value is further than `BASE_TOLERANCE` from its base."""

    @abstractmethod
    def projected_at(
        self, pattern: csr_array, omega: csr_array, terms: Ints, correction: Floats
    ) -> Floats:
        """As `projected` for r directions, but only at the entries of an r by n pattern."""

    @abstractmethod
    def open_at(self, terms: Ints) -> Callable[[Floats], "Matrix"]:
        """Gives a copy with other values in a few columns. Each is valid until the next is made."""

    def in_batches(self) -> Iterator[Floats]:
        """All columns as dense arrays, a few at a time."""
        rows, width = self.shape
        size = max(200_000 // max(rows, 1), 8)
        for at in range(0, max(width, 1), size):
            yield np.ascontiguousarray(self.columns(np.arange(at, min(at + size, width))))


BASE_TOLERANCE = 1e-7
