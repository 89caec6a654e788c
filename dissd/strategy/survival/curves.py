"""Kaplan-Meier curves and the baseline hazard, from a life table of all sites together."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dissd.numerics.wald import numbers
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.survival import (
    JUST_AFTER_ZERO,
    MOST_GROUPS,
    Baseline,
    LifeTable,
    LifeTableTotals,
    at_risk,
    levels_of,
)
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.strategy.survival import grid
from dissd.support.types import Floats, Json

_MOST_TRIES = 4


@dataclass(frozen=True)
class Counted:
    query: LifeTable
    totals: LifeTableTotals

    @property
    def counts(self) -> Floats:
        return self.totals.counts.round()

    @property
    def times(self) -> Floats:
        """At which each slot ends."""
        return np.append(0.0, self.query.grid)

    @property
    def groups(self) -> list[list[str]]:
        return [list(levels) for levels in itertools.product(*self.query.levels)]


def count_by(problem: Problem, by: list[str]) -> Procedure[Counted | None]:
    """On the finest grid that the events call for and that the sites accept."""
    groups = math.prod(len(levels_of(problem.design, name)) for name in by)
    times, counted, refused = grid.counting_grid(problem, groups), None, False
    for _ in range(_MOST_TRIES if groups <= MOST_GROUPS else 0):
        query = LifeTable(
            design=problem.design.text, grid=times, by=by, mean_weight=problem.mean_weight
        )
        if totals := (yield from query.ask("counting for survival curves", optional=True)):
            counted = Counted(query, totals)
            times = grid.finer(problem, times, counted.counts)
        else:  # Without secure sums, a site refuses small counts of its own.
            times, refused = grid.coarser(problem, times), True
        if not len(times) or (counted and (refused or np.array_equal(times, query.grid))):
            break
    return counted


def kaplan_meier(problem: Problem, counted: Counted) -> Json | None:
    """With Greenwood's errors, and intervals on the log-log scale."""
    counts, times, chosen = counted.counts, counted.query.grid, problem.options.time_grid
    is_wanted = np.isin(times, chosen) if chosen else times > JUST_AFTER_ZERO
    if len(slots := grid.showable(counts, problem.least_cell, is_wanted)) < 2:
        return None
    events = counts[1, :-1, :-1] * (np.arange(len(times) + 1) > slots[0])
    failed, exposed, squares = np.pad(counted.totals.weighted, [(0, 0), (0, 0), (1, 0)])
    exposed = np.maximum(exposed, np.maximum(failed, 1e-300))
    share = np.where(events > 0, failed / exposed, 0.0)
    rows = exposed**2 / np.maximum(squares, 1e-300)
    survival = np.cumprod(1 - share, axis=1)
    relative = np.sqrt(np.cumsum(share / np.maximum(rows * (1 - share), 1e-300), axis=1))

    survival[~grid.is_followed(counts)] = np.nan
    # Greenwood's formula takes rows to be patients, and says nothing at 0 or 1.
    relative[~((survival > 1e-12) & (survival < 1)) | bool(problem.options.cluster)] = np.nan
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        power = np.exp(ndtri((1 + problem.options.confidence) / 2) * relative / -np.log(survival))
        low, high = (np.where(np.isnan(power), np.nan, survival**p) for p in (power, 1 / power))
    estimates = {"survival": survival, "se": survival * relative, "ci_low": low, "ci_high": high}
    tallies = {"at_risk": at_risk(counts), "events": np.cumsum(events, axis=1)}
    curves = [
        {"levels": levels}
        | {key: values[k, slots].astype(int).tolist() for key, values in tallies.items()}
        | {key: numbers(values[k, slots]) for key, values in estimates.items()}
        for k, levels in enumerate(counted.groups)
        if counts[:, k].any()
    ]
    return {"by": counted.query.by, "times": counted.times[slots].tolist(), "curves": curves}


def baseline_hazard(problem: Problem, fit: Fit, counted: Counted) -> Procedure[Json | None]:
    """The cumulative hazard of a row whose terms are at their means, in each stratum."""
    counts = counted.counts
    is_wanted = (counted.query.grid > JUST_AFTER_ZERO) | counts[1, :, 1].any()
    if len(slots := grid.showable(counts, problem.least_cell, is_wanted)) < 2:
        return None
    times = counted.times[slots]
    query = Baseline(
        **problem.frame,
        **fit.model.fields(),
        terms=fit.support,
        beta=fit.beta[fit.support],
        grid=times[times > 0],
        by=counted.query.by,
    )
    if (risks := (yield from query.ask("the baseline hazard", optional=True))) is None:
        return None
    has_events = np.diff(np.cumsum(counts[1, :-1], axis=1)[:, slots]) > 0
    increments = _increments(*risks)[:, 1 - len(slots) :]
    hazard = np.cumsum(np.where(has_events, increments, 0.0), axis=1)
    hazard[~grid.is_followed(counts)[:, slots[1:]]] = np.nan
    strata = [
        {"levels": levels, "cumulative_hazard": [0.0, *numbers(own)]}
        for levels, own in zip(counted.groups, hazard, strict=True)
    ]
    return {"by": query.by, "times": times.tolist(), "strata": strata}


def _increments(events: Floats, failed: Floats, exposed: Floats) -> Floats:
    """Events over the interval's mean risk, which falls exponentially as they happen.

    Without covariates this gives the Kaplan-Meier curve.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(-np.log1p(-np.minimum(failed / exposed, 1 - 1e-9)) * events / failed)
