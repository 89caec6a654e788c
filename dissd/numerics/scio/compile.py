"""The one way in which the SCIO kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},  # Sums may vectorise; NaN keeps its meaning.
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it if any folder can be written."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that allocates nothing and that only kernels call.

    Keep it in its callers' file: numba's cache does not notice a change in any other.
    """
    # Without _nrt, no call counts references to its arrays, which would cost as much as its work.
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


# numba checks every signed index for a negative value, which stops a loop from vectorising.
unsigned = cast(Callable[[int], int], numba.uint64)
