"""A site's rows on the coordinator's grid of times, for the curves and for predicted survival."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dissd.client.answers.imputation.completed import Mean
from dissd.client.answers.objective.building import objectives_of
from dissd.client.answers.rows import follow_up_of
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.design.factors import Variable
from dissd.data.design.follow_up import FollowUp
from dissd.numerics.risk_sets import RiskSets
from dissd.protocol.messages import Reply
from dissd.protocol.queries.survival import (
    JUST_AFTER_ZERO,
    Baseline,
    LifeTable,
    LifeTableTotals,
    OnGrid,
)
from dissd.support.types import Flags, Floats, Ints

_PARTS = 4
"""A time of entry or censoring is rounded to so many parts of its interval."""


def life_table(site: Site, query: LifeTable) -> Reply:
    rows, weights = Gridded.of(site, query), site.rows(query.design).weights
    weights = np.ones(len(rows.group)) if weights is None else weights / query.mean_weight
    events, *rivals = (rows.failing(weights, cause) for cause in range(1, rows.causes + 1))
    totals = LifeTableTotals(
        counts=rows.counts(),
        weighted=np.array([events, rows.at_risk(weights), rows.at_risk(weights**2), *rivals]),
        log_rank=_log_rank(site, query, rows) if query.log_rank else None,
        mixed=np.array([float(_is_mixed(site, query, rows.times))]) if query.mixed else None,
    )
    return totals.to_reply()


def baseline(site: Site, query: Baseline) -> Reply:
    times, mean = follow_up_of(site, query), Mean()
    assert times is not None
    # Without its cause, a competing event ends the time at risk as censoring does.
    rows = Gridded.of(site, query, replace(times, cause=1 * times.event))
    for objective in objectives_of(site, query):
        weights = objective.weighted(np.ones(len(rows.group)))
        mean.add({"risk": weights * np.exp(np.minimum(objective.predictor(query.beta), 50.0))})
    risk = mean.value["risk"]
    exposed = rows.at_risk(risk)
    if times.lingers:
        exposed += _lingering(rows, times, query.grid, weights, risk)
    sums = np.array([rows.failing(weights), rows.failing(risk), exposed])
    return Reply({"risks": sums}, row_weights={"risk": risk})


def followed_in_parts(times: FollowUp, edges: Floats, weights: Floats) -> Floats:
    """Strata by intervals by their parts: the chance not to have been censored by its middle."""
    middles = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(_PARTS) + 0.5) / _PARTS
    strata = np.arange(times.stratum.max(initial=0) + 1)
    chances = times.followed(
        np.tile(middles.ravel(), len(strata)), strata.repeat(middles.size), weights
    )
    return chances.reshape(len(strata), *middles.shape)


def _lingering(
    rows: "Gridded", times: FollowUp, grid: Floats, weights: Floats, risk: Floats
) -> Floats:
    """The risk that Fine and Gray's weights keep in each interval after a competing event."""
    followed, (groups, _) = followed_in_parts(times, np.append(0.0, grid), weights), rows.shape
    part = np.round((rows.exit - rows.lost) * _PARTS).astype(np.int64)
    stays = (times.cause > 1) & rows.is_used & (part < followed[0].size)
    arriving = np.zeros((len(followed), groups, followed[0].size))
    scaled = risk[stays] / times.followed(times.stop[stays], times.stratum[stays], weights)
    np.add.at(arriving, (times.stratum[stays], rows.group[stays], part[stays]), scaled)
    present = np.cumsum(arriving, axis=2).reshape(len(followed), groups, -1, _PARTS)
    return np.asarray((present * followed[:, None]).mean(axis=3).sum(axis=0)[:-1])


def _log_rank(site: Site, query: LifeTable, rows: "Gridded") -> Floats:
    """From the exact times, within the model's strata unless those are the groups."""
    times, strata = rows.times, Design.from_text(query.design).plan.formula.strata
    is_own = query.by == [factor.column for factor in strata]
    times = replace(
        times,
        cause=np.where(times.event & (rows.group < query.groups), 1, 0),
        stratum=times.stratum * (not is_own),
    )
    members, sets = (
        np.eye(query.groups + 1)[rows.group, :-1],
        RiskSets(*times.spans, times.event, efron=False),
    )
    present = sets.totals(members)
    count = present.sum(axis=1)
    shares = present / count[:, None]
    spread = shares.T * (count - sets.tied[sets.time]) / np.maximum(count - 1, 1)
    score = members[sets.events].sum(axis=0) - shares.sum(axis=0)
    return np.vstack([score, np.diag(spread.sum(axis=1)) - spread @ shares])


def _is_mixed(site: Site, query: LifeTable, times: FollowUp) -> bool:
    """Whether a condition such as `status == 1` censors rows of more than one kind."""
    cases = site.cases(query.design)
    others = np.flatnonzero(cases.labelled())[~times.event]
    return any(
        len(np.unique(cases.column(name)[others])) > 1
        for name in cases.plan.formula.outcome.columns
    )


@dataclass(frozen=True)
class Gridded:
    """Slot 0 is time zero, slots 1 to K are the grid's intervals, and slot K + 1 is the rest.

    An event on a grid time falls before it, and an entry or a censoring after it.
    """

    shape: tuple[int, int]
    group: Ints
    is_used: Flags
    times: FollowUp
    causes: int
    entry: Ints
    exit: Ints
    missed: Floats
    """The share of its first interval before a row enters."""
    lost: Floats
    """The share of its last interval after it is censored."""

    @classmethod
    def of(cls, site: Site, query: OnGrid, times: FollowUp | None = None) -> "Gridded":
        rows, group = site.rows(query.design), groups_of(site, query.design, query.by, query.levels)
        times, edges = times or rows.follow_up, np.r_[0.0, query.grid, np.inf]
        assert times is not None

        def place(values: Floats) -> tuple[Ints, Floats]:
            slot = np.searchsorted(edges, values, "right")
            share = (values - edges[slot - 1]) / (edges[slot] - edges[slot - 1])
            return slot, np.round(share * _PARTS) / _PARTS

        stop = np.maximum(times.stop, JUST_AFTER_ZERO)
        (entry, missed), (censoring, spent) = place(np.maximum(times.start, 0)), place(stop)
        failing = np.searchsorted(edges, stop, "left")
        return cls(
            (query.groups + 1, len(edges)),
            group,
            before_any_event(times, rows.clusters),
            times,
            len(Design.from_text(query.design).plan.causes),
            entry * (times.start > 0),
            np.where(times.cause > 0, failing, censoring),
            missed,
            np.where(times.cause > 0, 0.0, 1 - spent),
        )

    def counts(self) -> Floats:
        """The counts of entries, events, censorings and each competing event."""
        kinds, cause = (1, 0, *range(2, self.causes + 1)), self.times.cause
        parts = [(self.entry, np.ones(len(cause))), *((self.exit, cause == k) for k in kinds)]
        return np.array([self._summed(slots, 1.0 * values) for slots, values in parts])

    def failing(self, weights: Floats, cause: int = 1) -> Floats:
        return self._summed(self.exit, weights * (self.times.cause == cause))[:-1, 1:-1]

    def at_risk(self, weights: Floats) -> Floats:
        """A row with an event counts to the end of its interval, as in any life table."""
        entering, leaving = self._summed(self.entry, weights), self._summed(self.exit, weights)
        present = np.cumsum(entering - leaving, axis=1) + leaving
        present -= self._summed(self.entry, weights * self.missed)
        present -= self._summed(self.exit, weights * self.lost)
        return np.asarray(np.maximum(present[:-1, 1:-1], 0.0))

    def _summed(self, slots: Ints, values: Floats) -> Floats:
        cells, size = self.group * self.shape[1] + slots, self.shape[0] * self.shape[1]
        return np.bincount(cells, values * self.is_used, size).reshape(self.shape).astype(float)


def groups_of(site: Site, design: str, by: list[str], all_levels: list[tuple[str, ...]]) -> Ints:
    """Each labelled row's. A row that lacks one of the columns is in a group after the last."""
    if not by:
        return np.zeros(len(site.rows(design).y), np.int64)
    cases = site.cases(design)
    labelled = cases.labelled()
    group, is_unknown = np.zeros(labelled.sum(), np.int64), np.zeros(labelled.sum(), bool)
    for name, levels in zip(by, all_levels, strict=True):
        if name in cases.plan.entries and cases.plan.entries[name].levels:
            position = cases.level_positions(name, labelled)
        else:
            position = cases.evaluate(name, Variable(name), labelled) == 1
        group, is_unknown = group * len(levels) + position, is_unknown | cases.lacks(name)[labelled]
    return np.where(is_unknown, math.prod(map(len, all_levels)), group)


def before_any_event(times: FollowUp, clusters: Ints | None) -> Flags:
    """Curves show the time to a patient's first event, so rows that start later are left out."""
    if clusters is None:
        return np.ones(len(times.stop), bool)
    first = np.full(clusters.max(initial=0) + 1, np.inf)
    np.minimum.at(first, clusters[times.event], times.stop[times.event])
    return np.asarray(times.start < first[clusters])
