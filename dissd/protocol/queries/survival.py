"""The requests that follow a Cox fit. The times in them are the coordinator's, never a row's."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from dissd.data.design.design import Design
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, MalformedError, Shape
from dissd.protocol.options import MOST_GRID_TIMES
from dissd.protocol.queries.model import DesignQuery, FitQuery
from dissd.protocol.query import Totals
from dissd.support.types import Floats

T = TypeVar("T")

MOST_GROUPS = 12
JUST_AFTER_ZERO = 1e-100
"""A time of zero is counted here. A grid that holds it gives those events their own interval."""


@dataclass(frozen=True)
class TrendTotals(Totals):
    """For the model's k terms, and then for each of them times time."""

    scores: Floats
    """The gradient, with a row for each imputation."""
    information: Floats
    meat: Floats | None = None
    """With weights or clusters, the gradient's variance."""


@dataclass(frozen=True, kw_only=True)
class Trends(FitQuery[TrendTotals | None]):
    action = "query.trends"
    disclosure = Disclosure(
        title="Trends of effects in time",
        contents="in a Cox model, the gradient and Hessian of the model's terms and of their "
        "products with time; with weights or clusters, the gradient's variance",
        hessian_terms=("terms",),
    )

    beta: Floats
    time_centre: float
    time_spread: float

    def sums(self) -> Mapping[str, Shape]:
        size, count = 2 * len(self.terms), self.equations.count if self.equations else 1
        shapes: dict[str, Shape] = {"scores": (count, size), "information": (size, size)}
        if Design.from_text(self.design).plan.sampling_columns:
            shapes["meat"] = (size, size)
        return shapes

    def read(self, answer: Answer) -> TrendTotals | None:
        return None if answer.refused else TrendTotals.from_sums(answer.totals)


@dataclass(frozen=True, kw_only=True)
class OnGrid:
    """Rows in groups, followed over the intervals between zero and some times."""

    design: str
    grid: Floats
    by: list[str]
    """The columns whose levels make the groups. A number's levels are 0 and 1."""

    @cached_property
    def levels(self) -> list[tuple[str, ...]]:
        """The levels of each column. It refuses a grid or groups that are not coarse."""
        design, steps = Design.from_text(self.design), np.diff(np.r_[0.0, self.grid.ravel()])
        if self.grid.ndim != 1 or not 0 < len(steps) <= MOST_GRID_TIMES or (steps <= 0).any():
            raise MalformedError(f"its grid is not up to {MOST_GRID_TIMES} increasing times")
        if not design.plan.formula.times or not set(self.by) <= set(design.columns):
            raise MalformedError("its groups are not those of a Cox model's columns")
        found = [levels_of(design, name) for name in self.by]
        if np.prod([float(len(levels)) for levels in found]) > MOST_GROUPS:
            raise MalformedError(f"it has more than {MOST_GROUPS} groups")
        return found

    @property
    def groups(self) -> int:
        return int(np.prod([len(levels) for levels in self.levels]))


def levels_of(design: Design, name: str) -> tuple[str, ...]:
    entry = design.plan.entries.get(name)
    return entry.levels if entry and entry.levels else ("0", "1")


@dataclass(frozen=True)
class LifeTableTotals(Totals):
    """The last two axes are the groups and the intervals."""

    counts: Floats
    """Rows that enter, have the event, are censored, and have each competing event. Before the
    grid's intervals stands time zero, and after them all later time. The last group is the rows
    whose group is unknown."""
    weighted: Floats
    """The events' weights, the weights and squared weights of the rows at risk, and each competing
    event's weights. A row that enters or is censored in an interval counts by the quarters of it
    that it was at risk."""
    log_rank: Floats | None = None
    """Each group's observed less expected events, and below them their covariance."""
    mixed: Floats | None = None
    """The sites at which the rows without the event differ in their status."""


def at_risk(counts: Floats) -> Floats:
    """Groups by slots: the rows still at risk at zero, and after each time of the grid."""
    return np.asarray(np.cumsum(counts[0] - counts[1:].sum(axis=0), axis=1)[:, :-1])


@dataclass(frozen=True, kw_only=True)
class LifeTable(OnGrid, DesignQuery[LifeTableTotals | None]):
    action = "query.life_table"
    disclosure = Disclosure(
        title="Counts for survival curves",
        contents=f"for up to {MOST_GRID_TIMES} intervals of time, in each level of the exposure or "
        "the strata: the rows that enter, have each kind of event or are censored, and the "
        "weights of the events and of the rows at risk; over all time, each level's log-rank "
        "score with its variance; and where the event is a condition, whether the other rows "
        "differ in their status",
    )

    mean_weight: float = 1.0
    log_rank: bool = False
    mixed: bool = False

    def sums(self) -> Mapping[str, Shape]:
        times, groups = len(self.grid), self.groups
        kinds = 2 + len(Design.from_text(self.design).plan.causes)
        shapes: dict[str, Shape] = {"counts": (kinds, groups + 1, times + 2)}
        shapes["weighted"] = (kinds, groups, times)
        if self.log_rank:
            shapes["log_rank"] = (groups + 1, groups)
        return shapes | ({"mixed": (1,)} if self.mixed else {})

    def read(self, answer: Answer) -> LifeTableTotals | None:
        return None if answer.refused else LifeTableTotals.from_sums(answer.totals)


@dataclass(frozen=True, kw_only=True)
class Baseline(OnGrid, FitQuery[Floats | None]):
    """The answer is the events' weights, their risk, and the risk of the rows at risk."""

    action = "query.baseline"
    disclosure = Disclosure(
        title="Sums for predicted survival",
        contents="for such intervals, in each stratum: the events, and the summed relative "
        "hazards of the rows with an event and of the rows at risk",
    )

    beta: Floats

    def sums(self) -> Mapping[str, Shape]:
        return {"risks": (3, self.groups, len(self.grid))}

    def read(self, answer: Answer) -> Floats | None:
        return answer.totals.get("risks")


@dataclass(frozen=True, kw_only=True)
class AgainstBaseline(FitQuery[T]):
    """A request that may compare a site's events with a Cox model's absolute predictions."""

    baseline: Floats | None = None
    """A grid of times, then each stratum's cumulative hazard, or -1."""
    horizon: float | None = None
    """The time at which the predictions are judged."""
    rival_baseline: Floats | None = None
    """Under a cause-specific model, each stratum's cumulative hazard of the competing events."""
    rival_beta: Floats | None = None
    """Their coefficients, for all terms."""
