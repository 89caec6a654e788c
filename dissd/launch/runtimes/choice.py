"""Choosing a runtime by name. Each is imported only when it is used."""

import importlib
from collections.abc import Callable, Mapping

from dissd.data.tables.table import Table
from dissd.protocol.options import RUNTIMES
from dissd.strategy.study import Progress, Study
from dissd.support.errors import InputError
from dissd.support.types import Json

Runtime = Callable[[Study, Mapping[str, Table], Progress | None], Json]
"""Runs a study of any kind on tables in hand, and returns its record."""


def runtime_named(name: str) -> Runtime:
    if name not in RUNTIMES:
        raise InputError(f"--runtime must be one of {', '.join(RUNTIMES)}, not {name!r}")
    run: Runtime = importlib.import_module(f"dissd.launch.runtimes.{name}").run
    return run
