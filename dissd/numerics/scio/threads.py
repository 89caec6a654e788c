"""Shares SCIO's rows among threads, so that their number changes nothing but the time."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from queue import SimpleQueue
from threading import RLock
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from dissd.numerics.scio.kernel import UNBOUNDED_INFLATION, Problem, raised, solve_from_gram
from dissd.numerics.scio.screen import Screen
from dissd.numerics.scio.sparse import solve_from_sparse, sparse_gram
from dissd.numerics.shifted import Pool, Shifted
from dissd.support.types import Flags, Floats, Ints

_MAX_GRAM_COLUMNS = 5120  # 210 MB
_GRAM_TILE = 512
_ROWS_PER_CALL = 64
_SCREEN_BYTES = 48_000_000
_Item = TypeVar("_Item")
# The limit on BLAS threads holds for the whole process, so two calls must not overlap.
_BLAS_LIMIT = RLock()


class Solved(NamedTuple):
    """Solved rows, in any order, with their supports and values end to end."""

    positions: Ints
    indices: Ints
    data: Floats
    sizes: Ints
    penalties: Floats
    gaps: Floats


def default_threads() -> int:
    """The usable cores, or fewer if OMP_NUM_THREADS or NUMBA_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"))
    return max(1, min([cores or 1, *(int(limit) for limit in limits if limit.isdecimal())]))


def solve_in_threads(
    pool: Pool,
    squares: Floats,
    rows: Ints,
    problem: Problem,
    threads: int,
    progress: Callable[[int, int], None] | None,
) -> Solved:
    """Solve the rows. `squares` is the diagonal of S, without the ridge."""
    n, p = pool.shape
    parts, done = [], 0

    def collect(part: Solved) -> None:
        nonlocal done
        parts.append(part)
        done += len(part.positions)
        if progress:
            progress(done, len(rows))

    with _BLAS_LIMIT, _blas().limit(limits=1, user_api="blas"):
        unbounded = _surely_unbounded(pool, squares, rows, problem)
        penalties = np.full(len(rows), problem.penalty)
        if unbounded.any():
            penalties[unbounded] = raised(problem.penalty)
        if isinstance(pool, Shifted):
            work = _worker(partial(solve_from_sparse, sparse_gram(pool)), rows, penalties, problem)
        # With a short pool, a product with the pool is cheaper than reading the Gram matrix.
        elif p <= _MAX_GRAM_COLUMNS and p <= max(1024, 16 * n):
            solve = partial(solve_from_gram, _gram(pool, problem, threads))
            work = _worker(solve, rows, penalties, problem)
        else:
            work = _screen_worker(Screen(pool, squares, problem), rows, penalties, threads)
        _in_threads(work, threads, collect, problem.stop)
    return Solved(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def _surely_unbounded(pool: Pool, squares: Floats, rows: Ints, problem: Problem) -> Flags:
    """Find rows whose objective falls along the projection of e_l on the pool's null space.

    This only saves time: the solver would find them too, after filling their supports.
    """
    n, p = pool.shape
    unbounded = np.zeros(len(rows), np.bool_)
    if isinstance(pool, Shifted):
        return unbounded
    if n > p or problem.ridge > 0 or problem.max_support < n or problem.penalty * n**0.5 > 1.5:
        return unbounded
    values, vectors = np.linalg.eigh(pool @ pool.T)
    spanned = values > 1e-12 * values[-1]
    inverse = vectors[:, spanned] / values[spanned] @ vectors[:, spanned].T
    for start in range(0, len(rows), _ROWS_PER_CALL):
        part = slice(start, start + _ROWS_PER_CALL)
        own = np.arange(len(rows[part])), rows[part]
        flat = -(pool[:, rows[part]].T @ inverse) @ pool
        flat[own] += 1.0
        fall = flat[own] - problem.penalty * (np.abs(flat).sum(axis=1) - np.abs(flat[own]))
        curvature = np.mean((flat @ pool.T) ** 2, axis=1)
        too_inflated = fall**2 * squares[rows[part]] > UNBOUNDED_INFLATION * curvature
        unbounded[part] = too_inflated & (fall > problem.tolerance * np.abs(flat).sum(axis=1))
    return unbounded


def _gram(pool: Floats, problem: Problem, threads: int) -> Floats:
    """S with its ridge, in fixed tiles, so that its rounding does not depend on the threads."""
    n, p = pool.shape
    gram = np.empty((p, p))
    spans = [slice(start, start + _GRAM_TILE) for start in range(0, p, _GRAM_TILE)]
    tiles = iter([(a, b) for i, a in enumerate(spans) for b in spans[i:]])

    def work() -> Iterator[None]:
        for a, b in tiles:
            tile = np.matmul(pool[:, a].T, pool[:, b], out=gram[a, b])
            tile /= n
            if a != b:
                gram[b, a] = tile.T
            yield None

    _in_threads(work, min(threads, len(spans)), lambda _: None, problem.stop)
    np.fill_diagonal(gram, gram.diagonal() + problem.ridge)
    return gram


def _worker(
    solve: Callable[[Ints, Floats, Problem], tuple[Ints, Floats, Ints, Floats]],
    rows: Ints,
    penalties: Floats,
    problem: Problem,
) -> Callable[[], Iterator[Solved]]:
    starts = iter(range(0, len(rows), _ROWS_PER_CALL))

    def work() -> Iterator[Solved]:
        for start in starts:
            positions = np.arange(start, min(start + _ROWS_PER_CALL, len(rows)))
            used = penalties[positions]
            indices, data, sizes, gaps = solve(rows[positions], used, problem)
            yield Solved(positions, indices.copy(), data.copy(), sizes, used, gaps)

    return work


def _screen_worker(
    screen: Screen, rows: Ints, penalties: Floats, threads: int
) -> Callable[[], Iterator[Solved]]:
    p, n = screen.vectors.shape
    waiting = iter(list(zip(range(len(rows)), rows.tolist(), penalties.tolist(), strict=True)))
    batch = max(32, _SCREEN_BYTES // (threads * (4 * p + 12 * n)))
    batch = min(batch, n + 32, 512, -(-len(rows) // threads))

    def work() -> Iterator[Solved]:
        for ended in filter(None, screen.solve(waiting, batch)):
            yield Solved(
                np.array([row.position for row in ended]),
                np.concatenate([row.support for row in ended]),
                np.concatenate([row.values for row in ended]),
                np.array([len(row.support) for row in ended]),
                np.array([row.penalty for row in ended]),
                np.array([row.gap for row in ended]),
            )

    return work


def _in_threads(
    work: Callable[[], Iterable[_Item]], threads: int, collect: Callable[[_Item], None], stop: Flags
) -> None:
    """Run `work` in each thread and collect what it yields in this one, which can take Ctrl-C."""
    finished: SimpleQueue[list[_Item]] = SimpleQueue()

    def run() -> None:
        try:
            for item in work():
                if stop[0]:
                    break
                finished.put([item])
        except BaseException:
            stop[0] = True
            raise
        finally:
            finished.put([])

    with ThreadPoolExecutor(threads, "scio") as executor:
        try:
            futures = [executor.submit(run) for _ in range(threads)]
            for _ in futures:
                while items := finished.get():
                    collect(items[0])
            for future in futures:
                future.result()
        except BaseException:
            stop[0] = True
            raise


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
