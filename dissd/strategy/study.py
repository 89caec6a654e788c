"""What the coordinator knows before a run. It holds no site's table."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from dissd.data.design.design import Design
from dissd.data.read.sources import as_table
from dissd.data.tables.codebook import Codebook
from dissd.data.tables.table import Table, reading_notices
from dissd.protocol.options import Options, split_keywords
from dissd.support.errors import InputError
from dissd.support.types import Json

Progress = Callable[[int, str], None]
"""Told the number and the purpose of each exchange as it starts."""


@dataclass(frozen=True, kw_only=True)
class Study:
    options: Options
    kind: str = "fit"
    """A key of `KINDS`."""
    inputs: Json = field(default_factory=dict)
    """What an analysis that is not a fit is given. Its `options` only say how it runs."""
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

    def __post_init__(self) -> None:
        if self.options.sharded and self.pool:
            raise InputError("--sharded is for a study without --unlabelled; give one of them")


def named_study(sites: Iterable[str], unlabelled: Any, keywords: Mapping[str, Any]) -> Study:
    """The study of an app's own Strategy, which knows only the sites' names."""
    names = [] if isinstance(sites, str) or not isinstance(sites, Iterable) else list(sites)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError("give the sites as a list of their names, such as ['leeds', 'york']")
    if len(set(names)) < len(names):
        raise InputError("two sites have the same name; rename one")
    options, reading = split_keywords(keywords)
    if options.secure_sums:
        raise InputError(
            "secure_sums needs the sites' keys, which dissd.DISSD lacks; run a study file with "
            "`dissd serve` or `flwr run`"
        )
    pool = () if unlabelled is None else (as_table(unlabelled, reading),)
    return Study(
        options=options,
        sites=tuple(sorted(names)),
        pool=pool,
        codebook=reading.codebook,
        notices=reading_notices(pool),
        settings={"runtime": "flower", "reading": reading.to_json()},
    )
