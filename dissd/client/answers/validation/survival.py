"""A stored Cox model's absolute predictions: those of its own baseline hazard, up to a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dissd.client.answers.objective.objective import Objective
from dissd.client.answers.rows import scaled_rows
from dissd.client.answers.survival.life_table import before_any_event, followed_in_parts
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.design.follow_up import FollowUp
from dissd.numerics.incidence import incidence_steps, up_to
from dissd.protocol.queries.survival import JUST_AFTER_ZERO, AgainstBaseline
from dissd.support.types import Floats, Ints

_LARGEST_PREDICTOR = 50.0


@dataclass(frozen=True)
class UpToHorizon:
    """For each row."""

    observed: Floats
    expected: Floats
    """Its cumulative hazard over the time for which it was at risk. Under competing risks, its
    predicted risk, less the part that censoring would hide."""
    error: Floats
    """Whether it had the event by the horizon, less its predicted risk of that."""
    error_weights: Floats
    """The inverse of its chance to be followed until that is known, or zero if it was not."""


def up_to_horizon(
    site: Site, query: AgainstBaseline[Any], objective: Objective, beta: Floats
) -> UpToHorizon | None:
    times = site.rows(query.design).follow_up
    if times is None or query.baseline is None:
        return None
    grid, *hazards = query.baseline
    strata, (start, stop) = (
        _strata(site, query),
        np.maximum([times.start, times.stop], JUST_AFTER_ZERO),
    )
    horizons, at_start, at_stop, at_horizon = np.zeros((4, len(stop)))
    for stratum, own in enumerate(hazards):
        rows, known = strata == stratum, own >= 0
        horizons[rows] = end = min(grid[known].max(initial=0.0), query.horizon or np.inf)
        for found, when in (at_start, start), (at_stop, stop), (at_horizon, horizons):
            found[rows] = np.interp(np.minimum(when[rows], end), grid, np.maximum(own, 0.0))
    risk = np.exp(np.minimum(objective.predictor(beta), _LARGEST_PREDICTOR))
    # The baseline is that of a patient's first event, and says nothing before its first time.
    is_first = before_any_event(times, objective.rows.clusters)
    observed = np.asarray(is_first & times.event & (grid[0] < stop) & (stop <= horizons), float)
    weights, sampling = np.zeros(len(risk)), objective.weighted(np.ones(len(risk)))
    if query.horizon is not None:
        weights = _censoring_weights(times, query.horizon, sampling) * (horizons == query.horizon)
    error = observed + np.expm1(-at_horizon * risk)
    # Events at time zero have a chance, where later ones have a hazard.
    expected = (at_stop - at_start) * risk - (times.start < 0) * np.expm1(-at_start * risk)
    if Design.from_text(query.design).plan.competing and not (times.start > 0).any():
        chance, expected = _incidence(site, query, strata, horizons, risk, sampling)
        error = observed - chance
    return UpToHorizon(observed, is_first * expected, error, weights)


def _incidence(
    site: Site,
    query: AgainstBaseline[Any],
    strata: Ints,
    horizons: Floats,
    risk: Floats,
    weights: Floats,
) -> Floats:
    """Each row's risk of the event, and its chance to be seen with it before it is censored."""
    times, rows, found = (
        site.rows(query.design).follow_up,
        scaled_rows(site, query),
        np.zeros((2, len(risk))),
    )
    assert times is not None
    assert query.baseline is not None
    grid, hazards = query.baseline[0], query.baseline[1:]
    rival_hazards, rival_risk = 0 * hazards, 0 * risk
    if query.rival_baseline is not None and query.rival_beta is not None:
        eta = rows.x.right_product(query.rival_beta[:, None])[:, 0] + rows.offset
        rival_hazards, rival_risk = (
            query.rival_baseline,
            np.exp(np.minimum(eta, _LARGEST_PREDICTOR)),
        )
    for stratum in np.unique(strata):
        at = np.flatnonzero(strata == stratum)
        edges, own, rival = up_to(horizons[at[0]], grid, hazards[stratum], rival_hazards[stratum])
        followed = followed_in_parts(times, edges, weights)[times.stratum[at[0]]].mean(axis=1)
        for chance, seen in zip(
            incidence_steps(own, rival, risk[at], rival_risk[at]), followed, strict=True
        ):
            found[:, at] += [chance, chance * seen]
    return found


def _strata(site: Site, query: AgainstBaseline[Any]) -> Ints:
    """In the order of the stored baseline."""
    cases = site.cases(query.design)
    labelled = cases.labelled()
    found = np.zeros(labelled.sum(), np.int64)
    for name in (factor.columns[0] for factor in cases.plan.formula.strata):
        found = found * len(cases.plan.entries[name].levels) + cases.level_positions(name, labelled)
    return found


def _censoring_weights(times: FollowUp, horizon: float, weights: Floats) -> Floats:
    """By the site's own Kaplan-Meier curve of censoring, which follows any event at that time.

    They are all zero if the site's follow-up ends before the horizon, or begins late.
    """
    when, at = np.unique(np.minimum(times.stop, horizon), return_inverse=True)
    is_lost = (times.cause == 0) & (times.stop < horizon)
    lost, leaving = np.bincount(at, weights * is_lost), np.bincount(at, weights)
    if (times.start > 0).any() or (when[-1] < horizon and lost[-1]):
        return np.zeros(len(at))
    later = np.cumsum(leaving[::-1])[::-1] - leaving
    followed = np.cumprod(1 - lost / np.maximum(later + lost, 1e-300))
    return np.asarray(~is_lost / np.r_[1.0, followed[:-1]][at])
