"""A site's rows on the coordinator's grid of times, for the curves and for predicted survival."""

from dataclasses import dataclass

import numpy as np

from dissd.client.answers.imputation.completed import Mean
from dissd.client.answers.objective.building import objectives_of
from dissd.client.site import Site
from dissd.data.design.factors import Variable
from dissd.data.design.follow_up import FollowUp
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
    weighted = [rows.failing(weights), rows.at_risk(weights), rows.at_risk(weights**2)]
    return LifeTableTotals(rows.counts(), np.array(weighted)).to_reply()


def baseline(site: Site, query: Baseline) -> Reply:
    rows, mean = Gridded.of(site, query), Mean()
    for objective in objectives_of(site, query):
        weights = objective.weighted(np.ones(len(rows.group)))
        mean.add({"risk": weights * np.exp(np.minimum(objective.predictor(query.beta), 50.0))})
    risk = mean.value["risk"]
    sums = np.array([rows.failing(weights), rows.failing(risk), rows.at_risk(risk)])
    return Reply({"risks": sums}, row_weights={"risk": risk})


@dataclass(frozen=True)
class Gridded:
    """Slot 0 is time zero, slots 1 to K are the grid's intervals, and slot K + 1 is the rest.

    An event on a grid time falls before it, and an entry or a censoring after it.
    """

    shape: tuple[int, int]
    group: Ints
    is_used: Flags
    event: Flags
    entry: Ints
    exit: Ints
    missed: Floats
    """The share of its first interval before a row enters."""
    lost: Floats
    """The share of its last interval after it is censored."""

    @classmethod
    def of(cls, site: Site, query: OnGrid) -> "Gridded":
        rows, group = site.rows(query.design), _groups(site, query)
        times, edges = rows.follow_up, np.r_[0.0, query.grid, np.inf]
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
            times.event,
            entry * (times.start > 0),
            np.where(times.event, failing, censoring),
            missed,
            np.where(times.event, 0.0, 1 - spent),
        )

    def counts(self) -> Floats:
        """The counts of entries, events and censorings."""
        ones, events = np.ones(len(self.event)), self.event.astype(np.float64)
        parts = (self.entry, ones), (self.exit, events), (self.exit, 1 - events)
        return np.array([self._summed(slots, values) for slots, values in parts])

    def failing(self, weights: Floats) -> Floats:
        return self._summed(self.exit, weights * self.event)[:-1, 1:-1]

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


def _groups(site: Site, query: OnGrid) -> Ints:
    """Each labelled row's. A row that lacks one of the columns is in a group after the last."""
    if not (all_levels := query.levels):
        return np.zeros(len(site.rows(query.design).y), np.int64)
    cases = site.cases(query.design)
    labelled = cases.labelled()
    group, is_unknown = np.zeros(labelled.sum(), np.int64), np.zeros(labelled.sum(), bool)
    for name, levels in zip(query.by, all_levels, strict=True):
        if name in cases.plan.entries and cases.plan.entries[name].levels:
            position = cases.level_positions(name, labelled)
        else:
            position = cases.evaluate(name, Variable(name), labelled) == 1
        group, is_unknown = group * len(levels) + position, is_unknown | cases.lacks(name)[labelled]
    return np.where(is_unknown, query.groups, group)


def before_any_event(times: FollowUp, clusters: Ints | None) -> Flags:
    """Curves show the time to a patient's first event, so rows that start later are left out."""
    if clusters is None:
        return np.ones(len(times.stop), bool)
    first = np.full(clusters.max(initial=0) + 1, np.inf)
    np.minimum.at(first, clusters[times.event], times.stop[times.event])
    return np.asarray(times.start < first[clusters])
