"""Each method's recipe for Ω̂ from a pool of standardised rows. A site may run it too."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dissd.numerics.shifted import Pool, centred, divided, mean_power, take_columns, varying_columns
from dissd.support.types import AnyArray, Ints

LEAST_POOL_ROWS = 10
_MOST_ENTRIES, _LEAST_SUPPORT = 400_000, 16
"""Ω̂ goes to every site, and rare codes would fill it with pairs that met by chance."""


@dataclass(frozen=True)
class PrecisionRows:
    omega: csr_array
    """The wanted rows, by the usable columns."""
    penalty: float
    raised: int
    """How many rows needed a larger penalty to be bounded."""


def share_of(site: str, sharers: Sequence[str], count: int) -> Ints:
    """The rows that one of several sites computes."""
    return np.arange(sharers.index(site), count, len(sharers))


def precision_rows(
    pool: Pool, usable: AnyArray, method: str, penalty: float | None, wanted: Ints
) -> PrecisionRows:
    """Rows `wanted` of Ω̂ for the `usable` columns of the pool, which may be overwritten."""
    from dissd.numerics.scio.solver import (
        solve_rows,  # Importing numba is slow, and few sites need it.
    )

    if len(usable) < pool.shape[1]:
        pool = take_columns(pool, usable)
    count, width = pool.shape
    rate = float(np.sqrt(np.log(max(width, 2)) / count))
    given = penalty
    if penalty is None:
        penalty = min(0.5, 1.3 * rate)
    # A column that is constant in the pool tells nothing of its neighbours: it gets a unit row.
    varies = varying_columns(pool)
    live = np.flatnonzero(varies)
    solved = varies[wanted]
    unit = (np.ones((~solved).sum()), (np.flatnonzero(~solved), wanted[~solved]))
    omega = csr_array(unit, shape=(len(wanted), width))
    if not solved.any():
        return PrecisionRows(omega, penalty, 0)
    if len(live) < width:
        pool = take_columns(pool, live)
    rows = np.searchsorted(live, wanted[solved])
    if method == "paper":
        from dissd.numerics.precision.paper_tuning import paper_rows

        found, penalty = paper_rows(pool, given, rows)
    else:
        pool = centred(pool)
        found = solve_rows(
            divided(pool, np.sqrt(mean_power(pool, 2))),
            penalty,
            rows=rows,
            ridge=0.25 * rate,
            penalise_diagonal=False,
            refit=True,
            max_support=max(_LEAST_SUPPORT, _MOST_ENTRIES // width),
            tolerance=1e-4,
        )
    omega = omega + placed(found.omega, np.flatnonzero(solved), live, omega.shape)
    return PrecisionRows(omega, penalty, int((found.penalties > penalty).sum()))


def placed(block: csr_array, rows: Ints, columns: Ints, shape: tuple[int, int]) -> csr_array:
    """A sparse block at the given rows and columns of a larger array."""
    entries = block.tocoo()
    return csr_array((entries.data, (rows[entries.row], columns[entries.col])), shape=shape)
