"""Mostly-zero rows, whose centring and projections stay implicit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, vstack

from dissd.numerics.matrix import kernels
from dissd.numerics.matrix.dense import Dense, by_cluster
from dissd.numerics.matrix.kernels import Lines
from dissd.numerics.matrix.matrix import BASE_TOLERANCE, Matrix
from dissd.support.types import AnyArray, Flags, Floats, Ints

_DENSEST = 0.3
"""A column with a greater share of non-zeros is held in full. It may lie far from zero."""
_CELLS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Sparse(Matrix):
    """The array `stored @ omega.T + left @ right`, where `left` has few columns.

    Those are a column of ones, which carries the centring, then the dense terms, and after a
    projection the working set.
    """

    stored: csc_array
    left: Floats
    right: Floats
    omega: csr_array | None = None
    """None stands for the identity."""

    @classmethod
    def standardised(cls, x: Any, centre: Floats, spread: Floats, *, intercept: bool) -> "Sparse":
        """As `Dense.standardised`."""
        (n, p), first, stored = x.shape, int(intercept), csc_array(x.tocsc(copy=True))
        counts = np.diff(stored.indptr)
        is_full = counts > _DENSEST * n
        full = np.flatnonzero(is_full)
        left, right = np.ones((n, 1 + len(full)), order="F"), np.zeros((1 + len(full), first + p))
        right[0, :first], right[0, first:] = 1.0, np.where(is_full, 0.0, -centre / spread)
        stored.data *= np.repeat(np.where(is_full, 0.0, 1 / spread), counts)
        if len(full):
            left[:, 1:] = (x[:, full].toarray() - centre[full]) * (1 / spread[full])
            right[1 + np.arange(len(full)), first + full] = 1.0
            stored.eliminate_zeros()
        starts = np.concatenate([stored.indptr[:first], stored.indptr])
        return cls(csc_array((stored.data, stored.indices, starts), (n, first + p)), left, right)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.right.shape[1]

    def columns(self, terms: Ints) -> Floats:
        wanted, right = np.array(terms, np.int64), self.right[:, terms]
        across = np.ascontiguousarray(np.dot(right.T, self.left.T))
        kernels.add_columns(*self.lines, wanted, across)
        return across.T

    def left_product(self, factors: Floats) -> Floats:
        return np.asarray(self._stored_product(factors.T).T + factors @ self.left @ self.right)

    def right_product(self, factors: Floats) -> Floats:
        inner = factors if self.omega is None else self.omega.T @ factors
        return np.asarray(self.stored @ inner + self.left @ (self.right @ factors))

    def squares(self, weights: Floats) -> Floats:
        own = kernels.weighted_squares(*self.lines, np.array(weights, np.float64))
        squares = self.diagonal(own, lambda left: left * weights[:, None])
        # Rounding may leave a column of zeros just below zero.
        return np.maximum(squares, 0.0) if (weights >= 0).all() else np.asarray(squares)

    def products(self, weights: Floats, other: Matrix) -> Floats:
        assert isinstance(other, Sparse)
        assert other.stored is self.stored
        assert other.omega is None
        own = kernels.weighted_products(*self.lines, np.array(weights, np.float64))
        return self.diagonal(own, lambda left: left * weights[:, None], other)

    def diagonal(
        self, own: Floats, times: Callable[[Floats], Floats], other: "Sparse | None" = None
    ) -> Floats:
        """Of XᵀQY, given the stored cells' `own` part. `times` applies the symmetric Q."""
        weighted = times(self.left)
        if other is None:
            rest = 2 * self._stored_product(weighted).T + (weighted.T @ self.left) @ self.right
            return np.asarray(own + np.einsum("kj,kj->j", rest, self.right))
        return np.asarray(
            own
            + np.einsum("kj,kj->j", self.left_product(times(other.left).T), other.right)
            + np.einsum("jk,kj->j", self._plain_product(weighted), self.right)
        )

    def cluster_squares(self, residuals: Floats, clusters: Ints) -> Floats:
        summing = by_cluster(residuals, clusters)
        totals = replace(self, stored=csc_array(summing @ self.stored), left=summing @ self.left)
        return totals.squares(np.ones(summing.shape[0]))

    def power_sums(self) -> Floats:
        (n, p), shift, counts = self.shape, self.right[0], np.diff(self.stored.indptr)
        sums, values = np.zeros((4, p)), self.stored.data + np.repeat(shift, counts)
        held, power = np.flatnonzero(counts), np.ones(len(values))
        for k in range(4):
            power *= values
            sums[k, held] = np.add.reduceat(power, self.stored.indptr[held])
            sums[k] += (n - counts) * shift ** (k + 1)
        for batch in self._batches(np.flatnonzero(~self._is_shifted)):
            sums[:, batch] = Dense(self.columns(batch)).power_sums()
        return sums

    def centred(self, centre: Floats) -> Matrix:
        return replace(self, right=np.vstack([self.right[0] - centre, self.right[1:]]))

    def projected(self, omega: csr_array, terms: Ints, correction: Floats) -> "Sparse":
        assert self.omega is None
        # Directions often leave most of the working set alone.
        used = np.flatnonzero(correction.any(axis=1))
        left = np.empty((self.shape[0], len(self.right) + len(used)), order="F")
        left[:, : len(self.right)], left[:, len(self.right) :] = (
            self.left,
            self.columns(terms[used]),
        )
        right = np.vstack([(omega @ self.right.T).T, correction[used]])
        return Sparse(self.stored, left, right, omega)

    def off_base(self, terms: Ints, bases: Floats) -> csr_array:
        is_plain = self._is_shifted[terms] & (abs(self.right[0, terms] - bases) <= BASE_TOLERANCE)
        plain, others = np.flatnonzero(is_plain), np.flatnonzero(~is_plain)
        marks = csr_array(self.stored[:, terms[plain]].T)
        from_base = np.repeat(self.right[0, terms[plain]] - bases[plain], np.diff(marks.indptr))
        marks.data = 1.0 * (abs(marks.data + from_base) > BASE_TOLERANCE)
        marks.eliminate_zeros()
        if not len(others):
            return marks
        parts = [
            Dense(self.columns(terms[at])).off_base(np.arange(len(at)), bases[at])
            for at in self._batches(others)
        ]
        return csr_array(vstack([marks, *parts], "csr")[np.argsort(np.append(plain, others))])

    def projected_at(
        self, pattern: csr_array, omega: csr_array, terms: Ints, correction: Floats
    ) -> Floats:
        return self.projected(omega, terms, correction).entries(pattern)

    def open_at(self, terms: Ints) -> Callable[[Floats], Matrix]:
        assert self.omega is None
        is_kept = ~np.isin(np.arange(self.shape[1]), terms)
        stored, right = self.stored.copy(), self.right * is_kept
        stored.data *= np.repeat(is_kept, np.diff(stored.indptr))
        stored.eliminate_zeros()
        full = np.r_[0, 1 + np.flatnonzero(right[1:].any(axis=1))]
        left = np.empty((self.shape[0], len(full) + len(terms)), order="F")
        left[:, : len(full)] = self.left[:, full]
        places = terms[:, None] == np.arange(self.shape[1])
        copy = Sparse(stored, left, np.vstack([right[full], places]))

        def holding(columns: Floats) -> Matrix:
            left[:, len(full) :] = columns
            return copy

        return holding

    def entries(self, pattern: csr_array) -> Floats:
        """At the entries of a pattern of columns by rows."""
        dense = map(np.ascontiguousarray, (self.left, self.right.T))
        return kernels.entries(*self.lines, Lines.of(pattern), *dense)

    @cached_property
    def lines(self) -> tuple[Lines, Lines]:
        omega = eye_array(self.shape[1], format="csr") if self.omega is None else self.omega
        return Lines.of(self.stored), Lines.of(omega)

    @property
    def _is_shifted(self) -> Flags:
        """The columns that are their stored cells plus a constant."""
        return np.asarray(~self.right[1:].any(axis=0) & (self.omega is None))

    def _stored_product(self, columns: Floats) -> Floats:
        """The transpose of `stored @ omega.T`, times columns of n."""
        product = self._plain_product(columns)
        return np.asarray(product if self.omega is None else self.omega @ product)

    def _plain_product(self, columns: Floats) -> Floats:
        if columns.ndim == 1 or columns.shape[1] < 3:
            return np.asarray(self._transposed @ columns)
        return kernels.left_product(np.require(columns.T, np.float64, ["C", "W"]), self.lines[0])

    @cached_property
    def _transposed(self) -> csr_array:
        return self.stored.T

    def _batches(self, terms: AnyArray) -> Iterator[AnyArray]:
        size = max(1, _CELLS_AT_ONCE // max(self.shape[0], 1))
        return (terms[at : at + size] for at in range(0, len(terms), size))
