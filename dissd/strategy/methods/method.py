"""The interface of a way to fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.query import Query
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.support.types import Ints


@dataclass(frozen=True)
class Planned:
    """A request that a study may make."""

    query: Query[Any]
    """An outline: it has settings, but no arrays."""
    refusal: Literal["stops", "costs", "is_harmless"] = "stops"
    """What a site's refusal does. It `costs` something that the user asked for."""
    at_master: bool = False
    extras_for: str = ""
    """Why the study needs the part of the reply that is not sums, if it does."""

    def needs(self, *, masked: bool) -> dict[str, str]:
        extras = {str(self.query.disclosure.extras): self.extras_for} if self.extras_for else {}
        return self.query.needs(masked=masked) | extras


class Method(Protocol):
    def planned(self, options: Options, *, has_pool: bool) -> Iterator[Planned]:
        """The requests that `fit` may make, besides that of the interval round."""

    def idle_options(self, problem: Problem) -> Iterator[str]:
        """A sentence for each option that was given, but does nothing here."""

    def fit(self, problem: Problem, joint: Ints) -> Procedure[Fit]:
        """A fit with an inference or a failure. The `joint` terms will need a covariance."""
