"""SCIO: a sparse estimate of the precision matrix, row by row, from a pool of covariate rows."""

import logging
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, csr_array, issparse

from dissd.numerics.scio.kernel import Problem
from dissd.numerics.scio.threads import Solved, default_threads, solve_in_threads
from dissd.numerics.shifted import Pool, Shifted, mean_power, take_columns
from dissd.support.errors import InputError, NoAnswerError
from dissd.support.types import Floats, Ints

_SECONDS_BETWEEN_REPORTS = 3.0


@dataclass(frozen=True)
class ScioRows:
    """Rows of the precision estimate, the penalty used for each, and the largest violation.

    `gap` refers to the penalised problem, before any refit. A row that has reached `max_support`
    is judged on its support alone.
    """

    omega: csr_array
    penalties: Floats
    gap: float


def scio(
    pool: ArrayLike, penalty: float, *, tolerance: float = 1e-6, threads: int | None = None
) -> csr_array:
    """Estimate the inverse of S = pool.T @ pool / len(pool), as a sparse array.

    Row l minimises w'Sw / 2 - w[l] + penalty * |w|_1, to within `tolerance` in its optimality
    conditions. The pool is neither centred nor scaled, and the result is not made symmetric.
    It may be a SciPy sparse array, and is then never made dense.
    A row that has no minimum is solved at a higher penalty, with a warning.
    `threads` defaults to the usable cores, and does not change the result.
    """
    solved = solve_rows(_as_matrix(pool), penalty, tolerance=tolerance, threads=threads)
    if raised := np.count_nonzero(solved.penalties > penalty):
        warnings.warn(
            f"SCIO raised the penalty of {raised} of {len(solved.penalties)} rows, to at most "
            f"{solved.penalties.max():.3g}, because they have no minimum at {float(penalty):.3g}. "
            "The pool has too few rows, or columns that are zero or collinear. "
            "Use a larger penalty or pool, or remove those columns.",
            stacklevel=2,
        )
    return solved.omega


def solve_rows(
    pool: Pool,
    penalty: float,
    *,
    rows: Ints | None = None,
    ridge: float = 0.0,
    penalise_diagonal: bool = True,
    refit: bool = False,
    max_support: int | None = None,
    tolerance: float = 1e-6,
    threads: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> ScioRows:
    """Solve the given rows of the SCIO problem, or all of them.

    `ridge` is added to the diagonal of S. `refit` solves each row again on its support, without
    the penalty. `max_support` stops a row's growth at that many non-zeros, the diagonal included.
    `progress` is called in the caller's thread with the rows done and the rows in all.

    An unbounded row has its penalty raised in steps until it is bounded and S[l, l] w[l] is at
    most 5, before any refit. A row that is bounded, however narrowly, keeps its penalty. Without
    a ridge, the row of an all-zero column is empty, and its penalty is given as at least 1.
    """
    _check_options(penalty, ridge, tolerance, max_support, threads)
    pool = _as_matrix(pool)
    squares = _mean_squares(pool)
    p = len(squares)
    rows = _as_rows(rows, p)
    penalty = float(penalty)
    penalties = np.full(len(rows), max(penalty, 1.0))
    live = np.flatnonzero(squares[rows] + ridge > 0)
    if len(live) == 0 or (penalise_diagonal and penalty >= 1):
        return ScioRows(csr_array((len(rows), p)), penalties, 0.0)

    # The diagonal weight is positive, so penalising it only rescales the problem: the solution
    # is 1 - penalty times that with a free diagonal at penalty / (1 - penalty).
    problem = Problem(
        penalty / (1 - penalty) if penalise_diagonal else penalty,
        float(ridge),
        float(tolerance),
        int(min(max_support or p, p)),
        bool(refit),
        stop=np.zeros(1, np.bool_),
    )
    threads = min(threads or default_threads(), len(live))
    solved = solve_in_threads(pool, squares, rows[live], problem, threads, progress or _logged())
    _check_convergence(solved, rows[live], problem)
    shrinkage = 1 / (1 + solved.penalties) if penalise_diagonal else np.ones(len(live))
    positions = live[solved.positions]
    raised = solved.penalties > problem.penalty
    penalties[positions] = np.where(raised, solved.penalties * shrinkage, penalty)
    data = solved.data if refit else solved.data * np.repeat(shrinkage, solved.sizes)
    # By way of columns, as that sorts each row's indices in linear time.
    entries = (np.repeat(positions, solved.sizes), solved.indices)
    omega = csc_array((data, entries), (len(rows), p)).tocsr()
    return ScioRows(omega, penalties, float(np.max(solved.gaps * shrinkage)))


def _logged() -> Callable[[int, int], None]:
    """Progress for the logger `dissd.progress`, once the work has lasted a few seconds."""
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last > _SECONDS_BETWEEN_REPORTS:
            last = time.monotonic()
            logging.getLogger("dissd.progress").info(
                f"precision matrix: {done:,} of {total:,} rows"
            )

    return report


def _check_convergence(solved: Solved, rows: Ints, problem: Problem) -> None:
    failed = np.flatnonzero(~(solved.gaps <= problem.tolerance))
    if len(failed):
        raise NoAnswerError(
            f"SCIO did not reach the tolerance of {problem.tolerance:.3g} in {len(failed)} rows, "
            f"such as row {rows[solved.positions[failed]].min()}; the largest violation is "
            f"{solved.gaps.max():.3g}. Put the pool's columns on one scale, or use a larger "
            "tolerance."
        )


def _check_options(
    penalty: float, ridge: float, tolerance: float, max_support: int | None, threads: int | None
) -> None:
    for name, value in (("penalty", penalty), ("ridge", ridge)):
        if not (isinstance(value, Real) and 0 <= value < np.inf):
            raise InputError(f"The SCIO {name} must be a finite number, 0 or more, not {value!r}.")
    if not (isinstance(tolerance, Real) and 0 < tolerance < np.inf):
        raise InputError(f"The SCIO tolerance must be a finite number above 0, not {tolerance!r}.")
    for name, count in (("max_support", max_support), ("threads", threads)):
        if count is not None and not (isinstance(count, Integral) and count >= 1):
            raise InputError(f"{name} must be a whole number, 1 or more, not {count!r}.")


def _as_matrix(pool: Any) -> Pool:
    if isinstance(pool, Shifted):
        return pool
    if issparse(pool) and pool.ndim == 2 and min(pool.shape) and pool.dtype.kind in "biuf":
        rows = csr_array(pool, dtype=np.float64, copy=True)
        rows.sum_duplicates()
        return Shifted(rows, np.zeros(rows.shape[1]))
    try:
        matrix = np.asarray(pool)
        if matrix.dtype.kind not in "biufO" or np.ma.is_masked(pool):
            raise TypeError
        matrix = matrix.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            "The pool must be a table of real numbers. Encode its text and remove incomplete rows."
        ) from None
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(
            f"The pool must be a table of at least one row and column; its shape is {matrix.shape}."
        )
    return matrix


def _mean_squares(pool: Pool) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        squares = mean_power(pool, 2)
    for column in np.flatnonzero(~((squares > 1e-100) & (squares < 1e100))):
        own = take_columns(pool, np.array([column]))
        cells = own.x.toarray() - own.shift if isinstance(own, Shifted) else own
        if not np.isfinite(cells).all():
            raise InputError(
                f"Column {column} of the pool has a missing or infinite value. Remove those rows."
            )
        if cells.any():
            raise InputError(
                f"Column {column} of the pool is too large or too small to work with. Rescale it."
            )
    return squares


def _as_rows(rows: Ints | None, p: int) -> Ints:
    chosen = np.arange(p) if rows is None else np.asarray(rows)
    valid = chosen.size == 0 or (
        chosen.dtype.kind in "iu" and 0 <= chosen.min() <= chosen.max() < p
    )
    if chosen.ndim != 1 or not valid:
        raise InputError(f"rows must list columns of the pool, from 0 to {p - 1}.")
    return chosen.astype(np.int64)
