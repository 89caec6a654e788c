"""Curves of survival or incidence, and the baseline hazard, from all sites' life table."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, xlogy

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
from dissd.strategy.survival.summaries import log_rank, with_summaries
from dissd.support.types import Flags, Floats, Ints, Json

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

    def slots(self, problem: Problem, is_wanted: Flags) -> Ints:
        """Those that may be shown. The user's landmarks have the first claim."""
        landmarks = np.isin(self.query.grid, problem.options.time_grid)
        return grid.showable(self.counts, problem.least_cell, landmarks, is_wanted)


def count_by(problem: Problem, by: list[str]) -> Procedure[Counted | None]:
    """On the finest grid that the events call for and that the sites accept."""
    plan = problem.design.plan
    groups = math.prod(len(levels_of(problem.design, name)) for name in by)
    times, counted, refused = grid.counting_grid(problem, groups), None, False
    for _ in range(_MOST_TRIES if groups <= MOST_GROUPS else 0):
        query = LifeTable(
            design=problem.design.text,
            grid=times,
            by=by,
            mean_weight=problem.mean_weight,
            log_rank=groups > 1 and not plan.sampling_columns,
            mixed=plan.formula.outcome.column is None,
        )
        if totals := (yield from query.ask("counting for survival curves", optional=True)):
            counted = Counted(query, totals)
            times = grid.finer(problem, times, counted.counts)
        else:  # Without secure sums, a site refuses small counts of its own.
            times, refused = grid.coarser(problem, times), True
        if not len(times) or (counted and (refused or np.array_equal(times, query.grid))):
            break
    return counted


def curves_of(problem: Problem, counted: Counted) -> Json:
    """Keys for the record: Kaplan-Meier curves, or under competing risks Aalen-Johansen's."""
    counts, plan = counted.counts, problem.design.plan
    if len(slots := counted.slots(problem, counted.query.grid > JUST_AFTER_ZERO)) < 2:
        return {}
    events = grid.of_causes(counts)[:, :-1, :-1] * (np.arange(len(counted.times)) > slots[0])
    weighted = np.pad(counted.totals.weighted, [(0, 0), (0, 0), (1, 0)])
    failed = np.delete(weighted, [1, 2], axis=0)
    exposed = np.maximum(weighted[1], np.maximum(failed.sum(axis=0), 1e-300))
    shares, rows = (
        np.where(events > 0, failed / exposed, 0.0),
        exposed**2 / np.maximum(weighted[2], 1e-300),
    )
    curves = []
    for cause, share, own in zip(plan.causes, shares, events, strict=True):
        incidence, se = _aalen_johansen(share, shares.sum(axis=0), rows)
        incidence[~grid.is_followed(counts)] = np.nan
        estimates = _with_interval(problem, incidence, se)
        tallies = {"at_risk": at_risk(counts), "events": np.cumsum(own, axis=1)}
        curves += [
            {"levels": levels}
            | ({"cause": cause} if plan.competing else {})
            | {key: values[k, slots].astype(int).tolist() for key, values in tallies.items()}
            | {key: numbers(values[k, slots]) for key, values in estimates.items()}
            for k, levels in enumerate(counted.groups)
            if counts[:, k].any()
        ]
    table = {"by": counted.query.by, "times": counted.times[slots].tolist(), "curves": curves}
    if plan.competing:
        return {"cumulative_incidence": table} | log_rank(counted.totals.log_rank)
    return {"kaplan_meier": with_summaries(problem.options, table)} | log_rank(
        counted.totals.log_rank
    )


def _aalen_johansen(share: Floats, any_share: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Groups by slots: the incidence, and its error by the delta method.

    With one cause these are 1 less Kaplan and Meier's estimate, and Greenwood's error.
    """
    before = np.pad(np.cumprod(1 - any_share, axis=1)[:, :-1], [(0, 0), (1, 0)], constant_values=1)
    incidence = np.cumsum(before * share, axis=1)
    later = incidence.T[:, :, None] - incidence
    parts = later**2 * any_share / np.maximum(1 - any_share, 1e-300)
    parts += before * share * (before * (1 - share) - 2 * later)
    is_past = np.tri(share.shape[1], dtype=bool)[:, None, :] & (any_share > 0)
    variance = (np.where(is_past, parts, 0.0) / np.maximum(rows, 1e-300)).sum(axis=2).T
    return np.minimum(incidence, 1.0), np.sqrt(np.maximum(variance, 0.0))


def _with_interval(problem: Problem, incidence: Floats, se: Floats) -> dict[str, Floats]:
    """On the log-log scale. The errors take rows to be patients, and say nothing at 0 or 1."""
    survival = 1 - incidence
    se = np.where((survival > 1e-12) & (survival < 1) & (not problem.options.cluster), se, np.nan)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        power = np.exp(
            ndtri((1 + problem.options.confidence) / 2) * se / -xlogy(survival, survival)
        )
        low, high = (np.where(np.isnan(power), np.nan, survival**p) for p in (power, 1 / power))
    if problem.design.plan.competing:
        return {"incidence": incidence, "se": se, "ci_low": 1 - high, "ci_high": 1 - low}
    return {"survival": survival, "se": se, "ci_low": low, "ci_high": high}


def baseline_hazard(problem: Problem, fit: Fit, counted: Counted) -> Procedure[Json | None]:
    """The cumulative hazard of a row whose terms are at their means, in each stratum."""
    counts, causes = counted.counts, grid.of_causes(counted.counts)
    slots = counted.slots(problem, (counted.query.grid > JUST_AFTER_ZERO) | causes[..., 1].any())
    if len(slots) < 2:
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
    events = causes[1:].sum(axis=0) if query.rivals else causes[0]
    has_events = np.diff(np.cumsum(events[:-1], axis=1)[:, slots]) > 0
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
