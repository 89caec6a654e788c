"""The Matrix that suits how a site's rows are stored."""

from typing import Any

from scipy.sparse import issparse

from dissd.numerics.matrix.dense import Dense
from dissd.numerics.matrix.matrix import Matrix
from dissd.support.memory import require_memory
from dissd.support.types import Floats


def standardised(x: Any, centre: Floats, spread: Floats, *, intercept: bool) -> Matrix:
    if not issparse(x):
        purpose = f"standardising {len(x):,} rows of {x.shape[1]:,} terms"
        require_memory(x.nbytes, purpose, "use fewer terms, a sparse array or a larger machine")
        return Dense.standardised(x, centre, spread, intercept=intercept)
    from dissd.numerics.matrix.sparse import Sparse  # Importing numba is slow.

    return Sparse.standardised(x, centre, spread, intercept=intercept)
