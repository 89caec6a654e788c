"""SCIO rows from a sparse pool, whose Gram matrix is never formed.

With x the stored rows, m their means and d the means after the shift, S = x'x / n - mm' + dd'.
A row of x'x costs only the cells of those patients who have its column.
"""

from typing import NamedTuple

import numpy as np

from dissd.numerics.scio.compile import kernel, unsigned
from dissd.numerics.scio.kernel import MAX_PASSES, Problem, allowance, solve_block, widen
from dissd.numerics.shifted import Shifted
from dissd.support.types import AnyArray, Floats, Ints

_KEPT_BYTES = 128_000_000


class Compressed(NamedTuple):
    """A sparse array by rows or by columns."""

    starts: AnyArray
    indices: AnyArray
    values: Floats


class SparseGram(NamedTuple):
    by_row: Compressed
    by_column: Compressed
    stored_means: Floats
    means: Floats
    kept: Floats
    """The rows of x'x / n that would cost more to work out than to read."""
    slots: Ints
    """Each column's row in `kept`, or -1."""


def sparse_gram(pool: Shifted) -> SparseGram:
    (n, p), x = pool.shape, pool.x
    lengths = np.diff(x.indptr)
    work = np.bincount(x.indices, np.repeat(lengths, lengths), p)
    costly = np.argsort(-work, kind="stable")[: min(int((work > p).sum()), _KEPT_BYTES // (8 * p))]
    by_row, by_column = (
        Compressed(a.indptr.astype(np.uint32), a.indices.astype(np.uint32), a.data.copy())
        for a in (x, x.tocsc())
    )
    means, slots = np.bincount(x.indices, x.data, p) / n, np.full(p, -1, np.int64)
    kept = np.zeros((len(costly), p))
    for slot, column in enumerate(costly.tolist()):
        _add_products(by_row, by_column, column, 1.0, kept[slot])
        slots[column] = slot
    return SparseGram(by_row, by_column, means, means - pool.shift, kept, slots)


@kernel
def _add_products(
    by_row: Compressed, by_column: Compressed, column: int, weight: float, total: Floats
) -> None:
    """Add a multiple of one row of x'x / n."""
    starts, indices, values = by_row
    weight /= len(starts) - 1
    for e in range(by_column.starts[column], by_column.starts[column + 1]):
        i, factor = by_column.indices[e], weight * by_column.values[e]
        for f in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            total[indices[f]] += factor * values[f]


@kernel
def _multiply(
    gram: SparseGram, support: Ints, weights: Floats, ridge: float, product: Floats
) -> None:
    by_row, by_column, stored_means, means, kept, slots = gram
    stored_mean = mean = 0.0
    for i in range(len(support)):
        stored_mean += weights[i] * stored_means[support[i]]
        mean += weights[i] * means[support[i]]
    for j in range(len(product)):
        product[j] = mean * means[j] - stored_mean * stored_means[j]
    for i in range(len(support)):
        column, weight = support[i], weights[i]
        product[column] += ridge * weight
        slot = slots[column]
        if slot < 0:
            _add_products(by_row, by_column, column, weight, product)
        else:
            for j in range(len(product)):
                product[j] += weight * kept[slot, j]


@kernel
def _small_gram(gram: SparseGram, columns: Ints, ridge: float, latest: AnyArray) -> Floats:
    """S on the given columns. `latest` holds -1 for each of the pool's rows, before and after."""
    _, (starts, rows, values), stored_means, means, kept, slots = gram
    size, cells = len(columns), 0
    for k in columns:
        cells += (starts[k + 1] - starts[k]) * (slots[k] < 0)
    # The cells met so far in each row of the pool are chained, from the latest one back.
    earlier, owners, held = np.empty(cells, np.int32), np.empty(cells, np.uint32), np.empty(cells)
    block, count = np.zeros((size, size)), 0
    for a in range(size):
        k = columns[a]
        for e in range(starts[k], starts[k + 1] if slots[k] < 0 else 0):
            earlier[count], owners[count], held[count] = latest[rows[e]], a, values[e]
            latest[rows[e]] = link = count
            count += 1
            while link >= 0:
                block[a, owners[link]] += values[e] * held[link]
                link = earlier[link]
    for a in range(size):
        k = columns[a]
        for e in range(starts[k], starts[k + 1] if slots[k] < 0 else 0):
            latest[rows[e]] = -1
        for b in range(a + 1):
            j, product = columns[b], block[a, b] / len(latest)
            if slots[k] >= 0:
                product = kept[slots[k], j]
            elif slots[j] >= 0:
                product = kept[slots[j], k]
            product += means[k] * means[j] - stored_means[k] * stored_means[j]
            block[a, b] = block[b, a] = product
        block[a, a] += ridge
    return block


@kernel
def solve_from_sparse(
    gram: SparseGram, rows: Ints, penalties: Floats, problem: Problem
) -> tuple[Ints, Floats, Ints, Floats]:
    """As `solve_from_gram`."""
    capacity = len(rows) * problem.max_support
    indices, data, filled = np.empty(capacity, np.int64), np.empty(capacity), 0
    sizes, gaps = np.empty(len(rows), np.int64), np.empty(len(rows))
    gradient = np.empty(len(gram.means))
    latest = np.full(len(gram.by_row.starts) - 1, -1, np.int32)
    for r in range(len(rows)):
        support, weights, penalty, gap = rows[r : r + 1], np.empty(1), penalties[r], np.inf
        weights[0] = 1.0 / _small_gram(gram, support, problem.ridge, latest)[0, 0]
        values = weights
        for passes in range(MAX_PASSES):
            count, room = allowance(len(support), passes, problem.max_support)
            _multiply(gram, support, weights, problem.ridge, gradient)
            columns, gap = widen(gradient, support, weights, penalty, count, problem.tolerance)
            if gap <= problem.tolerance or problem.stop[0] or passes == MAX_PASSES - 1:
                break
            block, order = (
                _small_gram(gram, columns, problem.ridge, latest),
                np.arange(len(columns)),
            )
            weights, values, penalty = solve_block(block, order, weights, penalty, room, problem)
            support = columns[order[: len(weights)]]
        sizes[r], penalties[r], gaps[r] = len(support), penalty, gap
        for i in range(len(support)):
            indices[filled], data[filled] = support[i], values[i]
            filled += 1
    return indices[:filled], data[:filled], sizes, gaps
