"""A study whose sites must prove their keys. The mathematics sees only its `Study` half."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from dissd.strategy.driver.checkpoint import Checkpoint
from dissd.strategy.study import Study
from dissd.support.types import Json
from dissd.transport.identity.roster import Credentials


@dataclass(frozen=True, kw_only=True)
class SignedStudy(Study):
    credentials: Credentials
    """The coordinator's key and the roster, over which every message is signed."""
    name: str = ""
    """For the sites' audit logs."""
    checkpoint: Checkpoint | None = None
    more: bool = False
    """Whether another run follows on the same connections."""
    is_essential: bool = False
    """Whether none follows after all, should this one fail."""
    is_one_of_several: bool = False
    """Whether the study has other analyses, beside whose records this one's must pass the gate."""
    check_tables: Callable[[Mapping[str, str]], None] | None = None
    """Told the edition of each site's table, before any sum is asked for."""
    needs: Mapping[str, int] | None = None
    """The `exchanges` and the `privacy` that a site must have left for the study to begin."""
    shares_result: bool = True
    watch: Callable[[Json], None] | None = None
    """Told whenever the round or the connected sites change."""
