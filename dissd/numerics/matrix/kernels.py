"""Compiled loops over the columns of S Ωᵀ, each of which is built, used and cleared in turn."""

from typing import Any, NamedTuple

import numpy as np

from dissd.numerics.scio.compile import helper, kernel, unsigned
from dissd.support.types import AnyArray, Floats


class Lines(NamedTuple):
    """The columns of a CSC array, or the rows of a CSR array."""

    starts: AnyArray
    indices: AnyArray
    values: Floats

    @classmethod
    def of(cls, array: Any) -> "Lines":
        """With one type for each part, because a kernel compiles afresh for any other."""
        starts, indices = (
            np.require(v, np.int32, ["C", "W"]) for v in (array.indptr, array.indices)
        )
        values = np.require(array.data, np.float64, ["C", "W"])
        return cls(starts.view(np.uint32), indices.view(np.uint32), values)


@helper
def _add(stored: Lines, omega: Lines, j: int, column: Floats) -> None:
    starts, rows, values = stored
    for d in range(omega.starts[j], omega.starts[j + 1]):
        k, factor = omega.indices[d], omega.values[d]
        for e in range(unsigned(starts[k]), unsigned(starts[k + 1])):
            column[rows[e]] += factor * values[e]


@helper
def _clear(stored: Lines, omega: Lines, j: int, column: Floats) -> None:
    starts, rows, _ = stored
    for d in range(omega.starts[j], omega.starts[j + 1]):
        k = omega.indices[d]
        for e in range(unsigned(starts[k]), unsigned(starts[k + 1])):
            column[rows[e]] = 0.0


@kernel
def add_columns(stored: Lines, omega: Lines, wanted: AnyArray, columns: Floats) -> None:
    for at in range(len(wanted)):
        _add(stored, omega, wanted[at], columns[at])


@kernel
def weighted_squares(stored: Lines, omega: Lines, weights: Floats) -> Floats:
    starts, rows, _ = stored
    totals, column = np.empty(len(omega.starts) - 1), np.zeros(len(weights))
    for j in range(len(totals)):
        _add(stored, omega, j, column)
        total = 0.0
        for d in range(omega.starts[j], omega.starts[j + 1]):
            k = omega.indices[d]
            for e in range(unsigned(starts[k]), unsigned(starts[k + 1])):
                total += weights[rows[e]] * column[rows[e]] ** 2
                column[rows[e]] = 0.0
        totals[j] = total
    return totals


@kernel
def weighted_products(stored: Lines, omega: Lines, weights: Floats) -> Floats:
    """The product of each column of S Ωᵀ with the same column of S."""
    starts, rows, values = stored
    totals, own = np.empty(len(omega.starts) - 1), np.zeros(len(weights))
    for j in range(len(totals)):
        for e in range(starts[j], starts[j + 1]):
            own[rows[e]] = weights[rows[e]] * values[e]
        totals[j] = 0.0
        for d in range(omega.starts[j], omega.starts[j + 1]):
            k, total = omega.indices[d], 0.0
            for e in range(unsigned(starts[k]), unsigned(starts[k + 1])):
                total += own[rows[e]] * values[e]
            totals[j] += omega.values[d] * total
        for e in range(starts[j], starts[j + 1]):
            own[rows[e]] = 0.0
    return totals


@kernel
def entries(stored: Lines, omega: Lines, pattern: Lines, left: Floats, right: Floats) -> Floats:
    """S Ωᵀ + left rightᵀ, at some rows of each column."""
    found, column = np.empty(len(pattern.indices)), np.zeros(len(left))
    for j in range(len(omega.starts) - 1):
        _add(stored, omega, j, column)
        for e in range(pattern.starts[j], pattern.starts[j + 1]):
            i = pattern.indices[e]
            total = column[i]
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            found[e] = total
        _clear(stored, omega, j, column)
    return found


@kernel
def left_product(factors: Floats, stored: Lines) -> Floats:
    """The transpose of `factors @ S`. Eight rows of factors at a time stay in the cache."""
    (starts, rows, values), (count, n) = stored, factors.shape
    product, eight = np.empty((len(starts) - 1, (count + 7) // 8 * 8)), np.empty((n, 8))
    for first in range(0, count, 8):
        for i in range(n):
            for k in range(8):
                eight[i, k] = factors[unsigned(min(first + k, count - 1)), i]
        for j in range(len(product)):
            a = b = c = d = e = f = g = h = 0.0
            for at in range(unsigned(starts[j]), unsigned(starts[j + 1])):
                i, x = rows[at], values[at]
                a, b = a + x * eight[i, 0], b + x * eight[i, 1]
                c, d = c + x * eight[i, 2], d + x * eight[i, 3]
                e, f = e + x * eight[i, 4], f + x * eight[i, 5]
                g, h = g + x * eight[i, 6], h + x * eight[i, 7]
            for k, total in enumerate((a, b, c, d, e, f, g, h)):
                product[j, first + k] = total
    return product[:, :count]
