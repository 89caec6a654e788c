"""An exact active-set method for one SCIO row: minimise w'Sw / 2 - w[0] + penalty |w[1:]|.

A row is solved on a small working set of columns, which is widened until no column outside it
violates the optimality conditions. The working set is ordered: the row's own column, the rest of
the support, then the candidates. With A the support and b = e_0 - penalty sign(w), we keep

    factor   = R'^-1 S[A, working set], whose leading square is R, the Cholesky factor of S[A, A]
    forward  = R'^-1 b, so that the minimiser on A is R^-1 forward
    gradient = factor' forward, which is (S w) at that minimiser, for each candidate.
"""

from typing import NamedTuple

import numpy as np

from dissd.numerics.scio.compile import helper, kernel, unsigned
from dissd.support.types import AnyArray, Flags, Floats, Ints

MAX_PASSES = 300
NEAR = 0.85  # A column whose gradient reaches this share of the penalty is a candidate.
# Pivots as shares of the column's square: one that counts as collinear, and rounding error.
COLLINEAR_PIVOT = 1e-9
SMALLEST_PIVOT = 1e-13
# A row's inflation is S[0, 0] w[0], which at no penalty is the column's variance inflation factor.
UNBOUNDED_INFLATION = 1e8
SANE_INFLATION = 5.0
_POSITION_BITS = 2**24 - 1


class Problem(NamedTuple):
    """What all rows share.

    `penalty` is the one asked for, and applies off the diagonal. Setting `stop[0]` from another
    thread makes every kernel return soon, with results that must be thrown away.
    """

    penalty: float
    ridge: float
    tolerance: float
    max_support: int
    refit: bool
    stop: Flags


class _Block(NamedTuple):
    columns: Ints
    weights: Floats
    signs: Floats
    factor: Floats
    forward: Floats
    gradient: Floats
    scratch: Floats


@helper
def _swap(block: _Block, size: int, a: int, b: int) -> None:
    columns, weights, signs, factor, _, gradient, _ = block
    a, b = unsigned(a), unsigned(b)
    columns[a], columns[b] = columns[b], columns[a]
    weights[a], weights[b] = weights[b], weights[a]
    signs[a], signs[b] = signs[b], signs[a]
    gradient[a], gradient[b] = gradient[b], gradient[a]
    for i in range(unsigned(size)):
        factor[i, a], factor[i, b] = factor[i, b], factor[i, a]


@helper
def _admit(block: _Block, gram: Floats, size: int, penalty: float) -> None:
    """Add the first candidate to the factor."""
    columns, _, signs, factor, forward, gradient, row = block
    k, end = unsigned(size), unsigned(len(columns))
    own = unsigned(columns[k])
    for j in range(k, end):
        row[j] = gram[own, unsigned(columns[j])]
    for i in range(0, size - 3, 4):
        a, b, c, d = unsigned(i), unsigned(i + 1), unsigned(i + 2), unsigned(i + 3)
        fa, fb, fc, fd = factor[a, k], factor[b, k], factor[c, k], factor[d, k]
        for j in range(k, end):
            row[j] -= fa * factor[a, j] + fb * factor[b, j] + fc * factor[c, j] + fd * factor[d, j]
    for a in range(unsigned(size - size % 4), k):
        fa = factor[a, k]
        for j in range(k, end):
            row[j] -= fa * factor[a, j]
    # A spanned column gets a tiny pivot, which sends the next step far along the flat direction.
    row[k] = max(row[k], SMALLEST_PIVOT * gram[own, own])
    scale = 1.0 / np.sqrt(row[k])
    step = forward[k] = ((size == 0) - penalty * signs[k] - gradient[k]) * scale
    for j in range(k, end):
        factor[k, j] = row[j] * scale
        gradient[j] += step * scale * row[j]


@helper
def _collinear(block: _Block, gram: Floats, k: int) -> bool:
    own = block.columns[k]
    spanned: bool = block.factor[k, k] ** 2 < COLLINEAR_PIVOT * gram[own, own]
    return spanned


@helper
def _drop(block: _Block, size: int, position: int) -> None:
    """Turn a member of the support into the first candidate, by Givens rotations."""
    columns, weights, _, factor, forward, gradient, _ = block
    end = unsigned(len(columns))
    weights[position] = 0.0
    for i in range(position, size - 1):
        a, b = unsigned(i), unsigned(i + 1)
        factor[b, a] = 0.0
        _swap(block, i + 2, i, i + 1)
        scale = 1.0 / np.sqrt(factor[a, a] ** 2 + factor[b, a] ** 2)
        cos, sin = factor[a, a] * scale, factor[b, a] * scale
        upper, lower = factor[a], factor[b]
        for j in range(a, end):
            upper[j], lower[j] = cos * upper[j] + sin * lower[j], cos * lower[j] - sin * upper[j]
        x, y = forward[a], forward[b]
        forward[a], forward[b] = cos * x + sin * y, cos * y - sin * x
    last = unsigned(size - 1)
    for j in range(last, end):
        gradient[j] -= forward[last] * factor[last, j]


@helper
def _back_substitute(factor: Floats, forward: Floats, size: int, solution: Floats) -> None:
    for step in range(size):
        i = unsigned(size - 1 - step)
        total = forward[i]
        for j in range(unsigned(size - step), unsigned(size)):
            total -= factor[i, j] * solution[j]
        solution[i] = total / factor[i, i]


@helper
def _settle(block: _Block, size: int) -> int:
    """Move to the minimiser on the support, dropping each weight that reaches zero on the way."""
    _, weights, signs, factor, forward, _, target = block
    while True:
        _back_substitute(factor, forward, size, target)
        share, blocking = 1.0, size
        for i in range(1, size):
            if target[i] * signs[i] <= 0.0:
                reach = weights[i] / (weights[i] - target[i]) if weights[i] else 0.0
                if reach <= share:
                    share, blocking = reach, i
        for i in range(size):
            weights[i] = (1.0 - share) * weights[i] + share * target[i]
        if blocking == size:
            return size
        _drop(block, size, blocking)
        size -= 1


@helper
def _largest(values: Floats, start: int) -> int:
    """The position of the largest magnitude from `start` on, and the first of near equals.

    A maximum over integers vectorises, so each position replaces its value's last 24 bits.
    """
    key = np.int64(0)
    for j in range(start, unsigned(len(values))):
        bits: np.int64 = np.float64(abs(values[j])).view(np.int64)
        key = max(key, (bits | _POSITION_BITS) - np.int64(j))
    return int(~key & _POSITION_BITS)


@helper
def _minimise(block: _Block, gram: Floats, size: int, penalty: float, problem: Problem) -> int:
    """Solve on the working set from the given support. Return its size, or 0 if unbounded."""
    columns, weights, signs, factor, _, gradient, _ = block
    limit = SANE_INFLATION if penalty > problem.penalty else UNBOUNDED_INFLATION
    limit /= gram[columns[0], columns[0]]
    for j in range(len(columns)):
        gradient[j] = 0.0
        signs[j] = np.sign(weights[j]) if 0 < j < size else 0.0
    for k in range(size):
        if problem.stop[0]:
            return size
        _admit(block, gram, k, penalty)
    # Admit ever more columns between settlings. After a drop, admit one: that is sure to gain.
    batch, level = 2, penalty + 0.5 * problem.tolerance
    for _ in range(20 * len(columns)):
        before, size = size, _settle(block, size)
        if _collinear(block, gram, size - 1) or not weights[0] <= limit:
            return 0
        before, batch = size, 2 * batch if size == before else 1
        while size < min(before + batch, len(factor)) and not _collinear(block, gram, size - 1):
            worst = _largest(gradient, unsigned(size))
            if abs(gradient[worst]) <= level or problem.stop[0]:
                break
            _swap(block, size, size, worst)
            weights[size], signs[size] = 0.0, -np.sign(gradient[size])
            _admit(block, gram, size, penalty)
            size += 1
        if size == before:
            return size
    return _settle(block, size)


@helper
def _refit(block: _Block, size: int, refitted: Floats) -> None:
    factor, forward = block.factor, block.forward
    for i in range(size):
        forward[i] = i == 0
    for i in range(size):
        value = forward[i] = forward[i] / factor[i, i]
        for j in range(unsigned(i + 1), unsigned(size)):
            forward[j] -= value * factor[i, j]
    _back_substitute(factor, forward, size, refitted)


@kernel
def raised(penalty: float) -> float:
    """The next penalty to try for a row that is unbounded at this one."""
    return max(1.2 * penalty, 0.01)


@kernel
def solve_block(
    gram: Floats, columns: Ints, start: Floats, penalty: float, room: int, problem: Problem
) -> tuple[Floats, Floats, float]:
    """Solve on gram[columns][:, columns] from the weights `start`, with at most `room` non-zeros.

    Moves the support to the front of `columns`. Returns its weights, the values to report (the
    weights or their refit), and the penalty, which is raised for as long as the row is unbounded.
    """
    size, width = len(start), len(columns)
    block = _Block(
        columns,
        np.empty(width),
        np.empty(width),
        np.empty((min(room, width), width)),
        np.empty(width),
        np.empty(width),
        np.empty(width),
    )
    for i in range(size):
        block.weights[i] = start[i]
    while True:
        size = _minimise(block, gram, size, penalty, problem)
        if size > 0:
            break
        size, penalty = 1, raised(penalty)
    values = block.weights
    if problem.refit:
        values = block.scratch
        _refit(block, size, values)
    return block.weights[:size], values[:size], penalty


@kernel
def allowance(size: int, passes: int, max_support: int) -> tuple[int, int]:
    """How many candidates a pass may take, and how large a support it may leave.

    The first pass is small: a row's few true neighbours change every other column's gradient.
    """
    if size == max_support:
        return 0, size
    if passes == 0:
        return 16, min(9, max_support // 2 + 1)
    return min(max(128, size), 4 * max_support), max_support


@kernel
def cut_off(scores: AnyArray, floor: float, count: int) -> float:
    """The `count`-th largest score, or `floor` if that is larger."""
    above = 0
    for j in range(len(scores)):
        above += scores[j] > floor
    if above < count:
        return floor
    heap = np.empty(count)
    for i in range(count):
        heap[i] = floor
    for score in scores:
        if score > heap[0]:
            i, child = 0, 1
            while child < count:
                child += child + 1 < count and heap[child + 1] < heap[child]
                if heap[child] >= score:
                    break
                heap[i] = heap[child]
                i, child = child, 2 * child + 1
            heap[i] = score
    return float(heap[0])


@kernel
def widen(
    gradient: Floats, support: Ints, weights: Floats, penalty: float, count: int, tolerance: float
) -> tuple[Ints, float]:
    """Return the support with up to `count` candidates, and the largest optimality violation.

    `gradient` is S w, and is overwritten. With a `count` of 0, only the support is judged.
    """
    size = len(support)
    gap = abs(gradient[support[0]] - 1.0)
    for i in range(1, size):
        gap = max(gap, abs(gradient[support[i]] + penalty * np.sign(weights[i])))
    columns = np.empty(size + count, np.int64)
    for i in range(size):
        columns[i] = support[i]
        gradient[support[i]] = 0.0
    if count == 0:
        return columns, gap
    for j in range(len(gradient)):
        gradient[j] = abs(gradient[j])
    gap = max(gap, gradient[_largest(gradient, unsigned(0))] - penalty)
    if gap <= tolerance:
        return columns[:size], gap
    level = cut_off(gradient, NEAR * penalty, count)
    # Scores that tie with the last place come second, and in the order of their columns.
    clear, tied = level * (1.0 + 1e-12), level * (1.0 - 1e-12)
    for j in range(len(gradient)):
        if size < len(columns):
            columns[size] = j
            size += gradient[j] > clear
    for j in range(len(gradient) if level > NEAR * penalty else 0):
        if size < len(columns) and tied < gradient[j] <= clear:
            columns[size] = j
            size += 1
    return columns[:size], gap


@helper
def _multiply(gram: Floats, support: Ints, weights: Floats, product: Floats) -> None:
    size = len(weights)
    for j in range(len(product)):
        product[j] = 0.0
    for i in range(0, size - 3, 4):
        a, b, c, d = support[i], support[i + 1], support[i + 2], support[i + 3]
        wa, wb, wc, wd = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(len(product)):
            product[j] += wa * gram[a, j] + wb * gram[b, j] + wc * gram[c, j] + wd * gram[d, j]
    for i in range(size - size % 4, size):
        a, wa = support[i], weights[i]
        for j in range(len(product)):
            product[j] += wa * gram[a, j]


@kernel
def solve_from_gram(
    gram: Floats, rows: Ints, penalties: Floats, problem: Problem
) -> tuple[Ints, Floats, Ints, Floats]:
    """Return the rows' supports and values, end to end, and each row's size and gap.

    Updates `penalties` to the ones that were used.
    """
    capacity = len(rows) * problem.max_support
    indices, data, filled = np.empty(capacity, np.int64), np.empty(capacity), 0
    sizes, gaps = np.empty(len(rows), np.int64), np.empty(len(rows))
    gradient = np.empty(len(gram))
    for r in range(len(rows)):
        support, weights, penalty, gap = rows[r : r + 1], np.empty(1), penalties[r], np.inf
        weights[0] = 1.0 / gram[rows[r], rows[r]]
        values = weights
        for passes in range(MAX_PASSES):
            count, room = allowance(len(support), passes, problem.max_support)
            _multiply(gram, support, weights, gradient)
            columns, gap = widen(gradient, support, weights, penalty, count, problem.tolerance)
            if gap <= problem.tolerance or problem.stop[0] or passes == MAX_PASSES - 1:
                break
            weights, values, penalty = solve_block(gram, columns, weights, penalty, room, problem)
            support = columns[: len(weights)]
        sizes[r], penalties[r], gaps[r] = len(support), penalty, gap
        for i in range(len(support)):
            indices[filled], data[filled] = support[i], values[i]
            filled += 1
    return indices[:filled], data[:filled], sizes, gaps
