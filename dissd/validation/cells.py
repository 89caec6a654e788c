"""Bins of the linear predictor and groups of bins, none of which holds too few patients."""

from bisect import bisect_left

import numpy as np
from scipy.special import ndtri

from dissd.support.types import Flags, Floats, Ints
from dissd.validation.sums import BIN_SUMS, GROUP_SUMS, Outcome, Sums

LEAST_GROUP = 3
"""Even without a policy, a point of the plot needs so many events for its interval."""

_MOST_BINS = 399
_MOST_GROUPS = 10
_FAR_HIGHER = 1.5
_MARGIN = 4
"""A cell is planned this many times larger than the limit, so that chance seldom takes it below."""


def runs(counts: Floats, least: float) -> Ints:
    """For each column its run of neighbours, such that each row of counts reaches `least` in it.

    If even all columns together fall short, they are one run.
    """
    labels, held, run = np.zeros(counts.shape[1], np.int64), np.zeros(len(counts)), 0
    for column, own in enumerate(counts.T):
        labels[column], held = run, held + own
        if (held >= least - 1e-9).all():
            run, held = run + 1, 0 * held
    return np.minimum(labels, max(run - 1, 0))


def merged(sums: Floats, labels: Ints, count: int = 0) -> Floats:
    """The columns added up by label, into at least `count` columns."""
    return np.array([np.bincount(labels, row, count) for row in sums])


def coarsened(cells: Ints, counts: Floats, least: float) -> Ints:
    """Each row's cell, once every run of small cells has moved to its middle one."""
    if least <= 1 or not len(cells):
        return cells
    labels = runs(merged(counts, cells), least)[cells]
    order, sizes = np.argsort(cells), np.bincount(labels)
    return np.asarray(cells[order[np.cumsum(sizes) - (sizes + 1) // 2]][labels])


def first_edges(sums: Sums, least: int) -> Floats:
    """Even bins, if the predictor's asinh is normal. No extreme value can stretch that scale."""
    mean = sums["squashed"] / sums["weight"]
    spread = np.sqrt(max(sums["squashed_squared"] / sums["weight"] - mean**2, 1e-12))
    # With an odd number no edge lies at the mean, where rounding could decide a common value's bin.
    count = int(min(sums["patients"] / (_MARGIN * least) if least else np.inf, _MOST_BINS)) | 1
    return np.asarray(np.sinh(mean + spread * ndtri(np.arange(1, count) / count)))


def with_cuts(edges: Floats, cuts: Floats) -> Floats:
    """The edges, with each cut in place of the nearest."""
    nearest = np.abs(edges[:, None] - cuts).argmin(axis=0) if len(edges) else []
    return np.union1d(np.delete(edges, nearest), cuts)


def bins_of(patients: Floats, least: int, is_cut: Flags) -> Ints:
    """Runs of bins with enough patients. `is_cut` marks the edges that have the first claim."""
    if not is_cut.any():
        return runs(patients, least)
    return _parted(patients, [(is_cut, least), (~is_cut, least)])


def _parted(counts: Floats, claims: list[tuple[Flags, float]]) -> Ints:
    """Each column's run. Each claim parts them at its edges, where both sides keep its least."""
    totals, kept = np.pad(np.cumsum(counts, axis=1), [(0, 0), (1, 0)]), [0, counts.shape[1]]
    for edges, least in claims:
        for edge in (np.flatnonzero(edges) + 1).tolist():
            at = bisect_left(kept, edge)
            if (np.diff(totals[:, [kept[at - 1], edge, kept[at]]]) >= least - 1e-9).all():
                kept.insert(at, edge)
    return np.searchsorted(kept, np.arange(counts.shape[1]), "right") - 1


def planned_groups(bins: Floats, sums: Sums, outcome: Outcome, least: int, is_cut: Flags) -> Ints:
    """Tenths of the rows, joined where the model expects few events, or few rows without one.

    The edges that `is_cut` marks come before the tenths.
    """
    tenths, counts = _tenths(bins[1]), _expected_sides(bins, sums, outcome)
    if not is_cut.any():
        return runs(merged(counts, tenths), _MARGIN * max(least, LEAST_GROUP))[tenths]
    enough = _MARGIN * least * (least > 1)
    return _parted(counts, [(is_cut, enough), (np.diff(tenths) > 0, enough)])


def points_of(groups: Floats, sums: Sums, outcome: Outcome) -> Ints:
    """Each group's point of the calibration plot: its tenth, as far as events are expected.

    Where a few patients have far higher risks than their tenth, that tenth stays in its groups.
    """
    bins = groups[[GROUP_SUMS.index(name) for name in BIN_SUMS]]
    _, weight, expected = bins
    tenths, risks = _tenths(weight), expected / np.maximum(weight, 1e-300)
    is_top = tenths == tenths[-1]
    if risks.max() * weight[is_top].sum() > _FAR_HIGHER * expected[is_top].sum():
        tenths[is_top] += np.arange(is_top.sum())
    return runs(merged(_expected_sides(bins, sums, outcome), tenths), _MARGIN * LEAST_GROUP)[tenths]


def _tenths(weight: Floats) -> Ints:
    middle = (np.cumsum(weight) - weight / 2) / weight.sum()
    tenths = np.minimum(np.floor(_MOST_GROUPS * middle + 1e-9), _MOST_GROUPS - 1)
    return np.asarray(np.unique(tenths, return_inverse=True)[1])


def _expected_sides(bins: Floats, sums: Sums, outcome: Outcome) -> Floats:
    patients, weight, expected = bins
    counts = [patients]
    if outcome != "number":
        scaled = expected * sums["observed"] / max(sums["expected"], 1e-300)
        events = np.minimum(scaled / np.maximum(weight, 1e-300), 1.0) * patients
        counts += [events, patients - events] if outcome == "binary" else [events]
    return np.array(counts)


def rank_table(bins: Floats, groups: Ints, group_sums: Floats) -> Floats:
    """For `Probe.ranks`. A group's events are spread over its bins as the model expects them.

    No count of events by bin is ever sent. The AUC needs only the first row, which is exact; the
    others serve its variance.
    """
    (_, weight, expected), observed = bins, group_sums[GROUP_SUMS.index("observed")]
    events = expected / np.maximum(np.bincount(groups, expected), 1e-300)[groups] * observed[groups]
    below, events_below = (np.cumsum(part) - part / 2 for part in (weight, events))
    sides = np.outer([weight.sum() - events.sum(), events.sum()], np.ones(len(weight)))
    return np.array([below, below - events_below, events.sum() - events_below, *sides])
