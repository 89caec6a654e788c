"""Rows held in full, with each column's values side by side."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array, vstack

from dissd.numerics.matrix.matrix import BASE_TOLERANCE, Matrix
from dissd.support.types import Floats, Ints

_ROWS_AT_ONCE = 128
_CELLS_IN_CACHE = 65_536
_CELLS_AT_ONCE = 4_000_000


class Dense(Matrix):
    def __init__(self, values: Floats) -> None:
        self.values = values

    @classmethod
    def standardised(cls, x: Floats, centre: Floats, spread: Floats, *, intercept: bool) -> "Dense":
        """One copy of the covariates on the study's scale. An intercept is the first column."""
        scaled = np.empty((len(x), x.shape[1] + intercept), order="F")
        scaled[:, : int(intercept)] = 1.0
        factor = 1 / spread
        for start in range(0, len(x), _ROWS_AT_ONCE):
            part = x[start : start + _ROWS_AT_ONCE] - centre
            part *= factor
            scaled[start : start + _ROWS_AT_ONCE, int(intercept) :] = part
        return cls(scaled)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def columns(self, terms: Ints) -> Floats:
        return self.values.T[terms].T

    def left_product(self, factors: Floats) -> Floats:
        if factors.shape[:-1] == (2,):  # BLAS first copies its operands, unless one is a vector.
            return (factors[:, None] @ self.values)[:, 0]
        return factors @ self.values

    def right_product(self, factors: Floats) -> Floats:
        return self.values @ factors

    def squares(self, weights: Floats) -> Floats:
        return self.products(weights, self)

    def products(self, weights: Floats, other: Matrix) -> Floats:
        assert isinstance(other, Dense)
        a, b = self.values, other.values
        return np.concatenate([weights @ (a[:, at] * b[:, at]) for at in self._batches()])

    def cluster_squares(self, residuals: Floats, clusters: Ints) -> Floats:
        totals = by_cluster(residuals, clusters) @ self.values
        return np.asarray(np.einsum("ij,ij->j", totals, totals))

    def power_sums(self) -> Floats:
        sums, ones = np.empty((4, self.shape[1])), np.ones(self.shape[0])
        for at in self._batches():
            x = self.values[:, at]
            squares = x * x
            sums[:2, at] = ones @ x, ones @ squares
            sums[2:, at] = (
                np.einsum("ij,ij->j", squares, x),
                np.einsum("ij,ij->j", squares, squares),
            )
        return sums

    def centred(self, centre: Floats) -> Matrix:
        return Dense(self.values - centre)

    def projected(self, omega: csr_array, terms: Ints, correction: Floats) -> Matrix:
        across = self.values.T
        projected = omega @ across
        projected += correction.T @ across[terms]
        return Dense(projected.T)

    def off_base(self, terms: Ints, bases: Floats) -> csr_array:
        parts = [
            csr_array(np.abs(self.values.T[terms[at]] - bases[at, None]) > BASE_TOLERANCE)
            for at in self._batches(len(terms), _CELLS_AT_ONCE)
        ]
        return csr_array(vstack(parts), dtype=np.float64)

    def projected_at(
        self, pattern: csr_array, omega: csr_array, terms: Ints, correction: Floats
    ) -> Floats:
        across, block, parts = self.values.T, self.values.T[terms], []
        for at in self._batches(pattern.shape[0], _CELLS_AT_ONCE):
            projected, part = omega[at] @ across + correction[:, at].T @ block, pattern[at]
            directions = np.repeat(np.arange(part.shape[0]), np.diff(part.indptr))
            parts.append(projected[directions, part.indices])
        return np.concatenate(parts)

    def open_at(self, terms: Ints) -> Callable[[Floats], Matrix]:
        copy = Dense(self.values.copy(order="F"))

        def holding(columns: Floats) -> Matrix:
            copy.values[:, terms] = columns
            return copy

        return holding

    def _batches(self, count: int | None = None, cells: int = _CELLS_IN_CACHE) -> Iterator[slice]:
        """Groups of columns whose temporary arrays stay small."""
        size = max(1, cells // max(self.shape[0], 1))
        return (slice(at, at + size) for at in range(0, count or self.shape[1], size))


def by_cluster(residuals: Floats, clusters: Ints) -> csr_array:
    """The clusters by rows matrix whose product with a column sums r x within each cluster."""
    shape = (int(clusters.max(initial=-1)) + 1, len(clusters))
    return csr_array((residuals, (clusters, np.arange(len(clusters)))), shape=shape)
