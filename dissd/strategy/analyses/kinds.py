"""The kinds of analysis that a study file may hold."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from dissd.protocol.messages import Procedure
from dissd.results.result import Result
from dissd.results.terminal import deliver
from dissd.strategy.analyses.fit import fit_model
from dissd.strategy.analyses.planned_requests import planned_requests
from dissd.strategy.methods.method import Planned
from dissd.strategy.study import Study
from dissd.support.types import Json


@dataclass(frozen=True)
class Kind:
    """A kind gets checkpoints, dry runs, approvals and the comparison of rows from these three."""

    procedure: Callable[[Study], Procedure[Json]]
    planned: Callable[..., Iterable[Planned]]
    """Given the options and `has_pool`: the requests that follow the agreement on a design."""
    deliver: Callable[[Json, Path | None, bool], None]
    """Shows a record, as JSON if asked, and writes it to a folder if there is one."""


def _deliver_fit(record: Json, folder: Path | None, as_json: bool) -> None:
    deliver(Result(record), folder, as_json)


KINDS = {"fit": Kind(fit_model, planned_requests, _deliver_fit)}
