"""What the coordinator knows before a run. It holds no site's table."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dissd.data.design.design import Design
from dissd.data.tables.codebook import Codebook
from dissd.data.tables.table import Table
from dissd.protocol.options import Options
from dissd.support.types import Json

Progress = Callable[[int, str], None]
"""Told the number and the purpose of each exchange as it starts."""


@dataclass(frozen=True, kw_only=True)
class Study:
    options: Options
    sites: tuple[str, ...]
    """The sites' names. A run needs every one of them."""
    pool: tuple[Table, ...] = ()
    """The coordinator's own covariate rows."""
    master: str | None = None
    """The master site, when the launcher has added its covariates to the pool."""
    codebook: Codebook | None = None
    design: Design | None = None
    """Given when it is known beforehand, which saves an exchange."""
    notices: tuple[str, ...] = ()
    """What the launcher decided while reading, for the result's warnings."""
    settings: Json = field(default_factory=dict)
    """The launcher's own choices, such as the runtime, for the result's settings."""
    governed: bool = False
    """Whether the sites are hospitals, which have policies and may leave and return."""
    nodes: tuple[int, ...] = ()
    """The nodes that hold the sites, if the Grid has others too."""
