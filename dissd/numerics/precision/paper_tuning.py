"""Ω̂ for the paper's method, and the rule that tunes it where the user gives no λ."""

import dataclasses

import numpy as np
from scipy.sparse import csr_array, diags_array

from dissd.numerics.scio.solver import ScioRows, solve_rows
from dissd.numerics.shifted import Pool, divided, mean_power
from dissd.support.types import Floats, Ints

_LIGHT = 3.1
"""The kurtosis of normal columns, with room for sampling noise."""
_MOST_TAILS = 9.0


def paper_rows(pool: Pool, penalty: float | None, rows: Ints) -> tuple[ScioRows, float]:
    """Rows of Ω̂, and λ. The user's λ gets the paper's problem exactly as it is written.

    The pool may be overwritten.
    """
    if penalty is not None:
        return solve_rows(pool, penalty, rows=rows), penalty
    squares = mean_power(pool, 2)
    pool = divided(pool, np.sqrt(squares))
    kurtosis = float(mean_power(pool, 4).mean())
    penalty, ridge = tuned_penalties(len(pool), pool.shape[1], kurtosis)
    found = solve_rows(pool, penalty, rows=rows, ridge=ridge, tolerance=1e-4)
    inverse_spread = _steadied(squares, (kurtosis - 1) / len(pool)) ** -0.5
    omega = diags_array(inverse_spread[rows]) @ found.omega @ diags_array(inverse_spread)
    return dataclasses.replace(found, omega=csr_array(omega)), penalty


def tuned_penalties(pool_rows: int, terms: int, kurtosis: float) -> tuple[float, float]:
    """λ and a ridge.

    A λ above 0.09 shrinks Ω̂ so much that the steps crawl. A small pool gets a ridge instead,
    which also keeps its problem bounded. Both grow beyond 600 terms, where noise fills the rows,
    and with heavy tails, whose rare rows a pool misses.
    """
    log_terms, tails = (
        float(np.log(max(terms, 2))),
        float(np.clip(kurtosis / _LIGHT, 1, _MOST_TAILS)),
    )
    noise, caution = tails * log_terms / pool_rows, max(1.0, log_terms / 6.4, tails**0.5)
    return caution * min(0.65 * noise**0.5, 0.09), caution * 5 * max(noise - 0.017, 0.0)


def _steadied(squares: Floats, noise: float) -> Floats:
    """The columns' mean squares, less the part of their spread that is sampling noise.

    That noise would give every term a step of its own length, and the longest would overshoot.
    """
    logs = np.log(squares)
    real = 1 - noise / logs.var() if logs.var() > max(noise, 0.0) else 0.0
    return np.asarray(np.exp(logs.mean() + real * (logs - logs.mean())))
