"""A study whose sites must prove their keys. The mathematics sees only its `Study` half."""

from dataclasses import dataclass

from dissd.strategy.driver.checkpoint import Checkpoint
from dissd.strategy.study import Study
from dissd.transport.identity.roster import Credentials


@dataclass(frozen=True, kw_only=True)
class SignedStudy(Study):
    credentials: Credentials
    """The coordinator's key and the roster, over which every message is signed."""
    name: str = ""
    """For the sites' audit logs."""
    checkpoint: Checkpoint | None = None
