"""Calling other libraries' readers, whose errors differ and may quote a cell."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from dissd.support.errors import InputError


@contextmanager
def guarded(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except MemoryError:
        raise InputError("it does not fit in memory; export fewer columns") from None
    except BaseException as error:  # A panic in a Rust library is not an Exception.
        raise InputError(
            f"it cannot be read as {name}, and may be damaged or locked by a password; "
            "export it again, or save it as CSV",
            private=" ".join(str(error).split())[:200],
        ) from None
