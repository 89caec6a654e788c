"""SCIO rows without the Gram matrix, for a pool with many columns.

One float32 matrix product estimates the gradients of a whole batch of rows. It only rules columns
out, with a margin that covers its rounding. Every choice is then made from float64 products, so
the answer depends neither on that rounding nor on which rows share a batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, starmap

import numpy as np

from dissd.numerics.scio.compile import helper, kernel, unsigned
from dissd.numerics.scio.kernel import (
    MAX_PASSES,
    NEAR,
    Problem,
    allowance,
    cut_off,
    solve_block,
    widen,
)
from dissd.support.types import AnyArray, Floats, Ints

_VALUES_PER_SLICE = 1_000_000
_Four = tuple[float, float, float, float]


@dataclass
class Row:
    """A row on its way to the optimum."""

    position: int
    support: Ints
    weights: Floats
    values: Floats
    penalty: float
    passes: int = 0
    gap: float = np.inf


@kernel
def _combine(
    vectors: Floats, support: Ints, weights: Floats, image: Floats, unit: AnyArray
) -> float:
    """Write pool w / n to `image` and its direction to `unit`, and return its length."""
    n = len(image)
    for t in range(n):
        image[t] = 0.0
    for i in range(len(support)):
        k, weight = support[i], weights[i] / n
        for t in range(n):
            image[t] += weight * vectors[k, t]
    square = 0.0
    for t in range(n):
        square += image[t] ** 2
    length: float = np.sqrt(square)
    scale = 1.0 / length if length > 0.0 else 0.0
    for t in range(n):
        unit[t] = image[t] * scale
    return length


@kernel
def _normalise(vectors: Floats, lengths: Floats, units: AnyArray) -> None:
    for k in range(len(vectors)):
        scale = 1.0 / lengths[k] if lengths[k] > 0.0 else 0.0
        for t in range(vectors.shape[1]):
            units[k, t] = vectors[k, t] * scale


@kernel
def _lower_bounds(
    cosines: AnyArray, lengths: Floats, length: float, error: float, support: Ints
) -> Floats:
    """The least that each |gradient| can be, given its rounded cosine. The support is left out."""
    bounds = np.empty(len(lengths))
    for j in range(len(lengths)):
        bounds[j] = (abs(cosines[j]) - error) * lengths[j] * length
    for k in support:
        bounds[k] = -np.inf
    return bounds


@kernel
def _shortlist(bounds: Floats, lengths: Floats, slack: float, level: float, support: Ints) -> Ints:
    """The support, then each column whose |gradient| may reach the level."""
    columns, size = np.empty(len(bounds), np.int64), len(support)
    for i in range(size):
        columns[i] = support[i]
    for j in range(len(bounds)):
        if bounds[j] + slack * lengths[j] >= level:
            columns[size] = j
            size += 1
    return columns[:size]


@kernel
def _gradient(
    vectors: Floats, columns: Ints, image: Floats, weights: Floats, ridge: float
) -> Floats:
    gradient = np.empty(len(columns))
    for i in range(len(columns)):
        k, total = columns[i], 0.0
        for t in range(len(image)):
            total += vectors[k, t] * image[t]
        gradient[i] = total + ridge * weights[i] if i < len(weights) else total
    return gradient


@helper
def _add_products(sums: _Four, x: float, y: _Four) -> _Four:
    return sums[0] + x * y[0], sums[1] + x * y[1], sums[2] + x * y[2], sums[3] + x * y[3]


@helper
def _four_from(columns: Ints, i: int) -> tuple[int, int, int, int]:
    last = len(columns) - 1
    return (
        unsigned(columns[i]),
        unsigned(columns[min(i + 1, last)]),
        unsigned(columns[min(i + 2, last)]),
        unsigned(columns[min(i + 3, last)]),
    )


@kernel
def _small_gram(vectors: Floats, columns: Ints, ridge: float) -> Floats:
    """S on the given columns, padded to a multiple of four, in tiles that fit the registers."""
    n, size = vectors.shape[1], (len(columns) + 3) // 4 * 4
    gram = np.empty((size, size))
    for i in range(0, size, 4):
        a, b, c, d = _four_from(columns, i)
        for j in range(0, i + 1, 4):
            e, f, g, h = _four_from(columns, j)
            sa = sb = sc = sd = (0.0, 0.0, 0.0, 0.0)
            for t in range(n):
                y = vectors[e, t], vectors[f, t], vectors[g, t], vectors[h, t]
                sa, sb = _add_products(sa, vectors[a, t], y), _add_products(sb, vectors[b, t], y)
                sc, sd = _add_products(sc, vectors[c, t], y), _add_products(sd, vectors[d, t], y)
            tile = sa, sb, sc, sd
            for u in range(4):
                for v in range(4):
                    gram[i + u, j + v] = gram[j + v, i + u] = tile[u][v] / n
    for i in range(size):
        gram[i, i] += ridge
    return gram


class Screen:
    """Solves rows from the pool's columns, each stored as one contiguous vector."""

    def __init__(self, pool: Floats, squares: Floats, problem: Problem) -> None:
        self.vectors = _transposed(pool)
        self.lengths = np.sqrt(squares * len(pool))
        self.diagonal = squares + problem.ridge
        self.problem = problem
        # The worst rounding error of a float32 product of two unit vectors.
        self.error = (len(pool) + 4) * 2.0**-24

    def _start(self, position: int, column: int, penalty: float) -> Row:
        """A row that holds only its diagonal entry."""
        weights = np.array([1.0 / self.diagonal[column]])
        return Row(position, np.array([column]), weights, weights, penalty)

    def solve(self, waiting: Iterator[tuple[int, int, float]], batch: int) -> Iterator[list[Row]]:
        """Yield the rows that each product finishes. Waiting rows take their places.

        A waiting row is its position in the result, its column and its penalty.
        """
        p, n = self.vectors.shape
        images, units = np.empty((batch, n)), np.empty((batch, n), np.float32)
        cosines = np.empty((batch, p), np.float32)
        rows: list[Row] = []
        while rows := rows + list(starmap(self._start, islice(waiting, batch - len(rows)))):
            lengths = [
                _combine(self.vectors, row.support, row.weights, images[i], units[i])
                for i, row in enumerate(rows)
            ]
            self._fill_cosines(units[: len(rows)], cosines[: len(rows)])
            for i, row in enumerate(rows):
                if self.problem.stop[0]:
                    return
                self._advance(row, images[i], lengths[i], cosines[i])
                if len(row.support) == self.problem.max_support and not self._has_ended(row):
                    # A full row is judged on its support, which needs no product.
                    _combine(self.vectors, row.support, row.weights, images[i], units[i])
                    self._check(row, images[i], row.support, 0)
            yield [row for row in rows if self._has_ended(row)]
            rows = [row for row in rows if not self._has_ended(row)]

    def _has_ended(self, row: Row) -> bool:
        return row.gap <= self.problem.tolerance or row.passes == MAX_PASSES

    def _fill_cosines(self, units: AnyArray, cosines: AnyArray) -> None:
        # Converting a slice at a time is cheap beside the product, and saves a copy of the pool.
        step = max(64, _VALUES_PER_SLICE // units.shape[1])
        buffer = np.empty((step, units.shape[1]), np.float32)
        for start in range(0, len(self.vectors), step):
            part = slice(start, start + step)
            vectors = self.vectors[part]
            _normalise(vectors, self.lengths[part], buffer)
            np.matmul(units, buffer[: len(vectors)].T, out=cosines[:, part])

    def _advance(self, row: Row, image: Floats, length: float, cosines: AnyArray) -> None:
        """Check the row against every column, and solve it again if it falls short."""
        problem, columns = self.problem, row.support
        count, room = allowance(len(row.support), row.passes, problem.max_support)
        if count:
            bounds = _lower_bounds(cosines, self.lengths, length, self.error, row.support)
            level = cut_off(bounds, NEAR * row.penalty, count)
            columns = _shortlist(bounds, self.lengths, 2 * self.error * length, level, row.support)
        columns = self._check(row, image, columns, count)
        row.passes += 1
        if self._has_ended(row):
            return
        gram, order = _small_gram(self.vectors, columns, problem.ridge), np.arange(len(columns))
        row.weights, row.values, row.penalty = solve_block(
            gram, order, row.weights, row.penalty, room, problem
        )
        row.support = columns[order[: len(row.weights)]]

    def _check(self, row: Row, image: Floats, columns: Ints, count: int) -> Ints:
        """Set the row's gap from its exact gradient on the columns. Return its next working set."""
        gradient = _gradient(self.vectors, columns, image, row.weights, self.problem.ridge)
        support = np.arange(len(row.support))
        chosen, row.gap = widen(
            gradient, support, row.weights, row.penalty, count, self.problem.tolerance
        )
        return columns[chosen]


def _transposed(pool: Floats) -> Floats:
    """pool.T, writable and in C order, because the kernels compile afresh for any other kind."""
    if pool.flags.f_contiguous and pool.flags.writeable:
        return pool.T
    vectors = np.empty(pool.shape[::-1])
    for start in range(0, len(pool), 64):  # In strips, which stay in the cache.
        vectors[:, start : start + 64] = pool[start : start + 64].T
    return vectors
