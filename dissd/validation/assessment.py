"""The sequence of probes: the predictor's spread, its bins, the groups, then the AUC's variance.

The calibration line takes a step with each, and may need a few more.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from dissd.support.types import Floats, Json
from dissd.validation import cells
from dissd.validation.decisions import net_benefit
from dissd.validation.figures import Figures, Setting
from dissd.validation.line import Line
from dissd.validation.sums import Probe, Sums, guarded

_MOST_PROBES = 14

Assessment = Generator[Probe, Sums, tuple[Figures, Json]]
"""It returns the figures, and the record's keys for the calibration plot and any decision curve."""


def assess(setting: Setting, least_cell: int | None) -> Assessment:
    """Without `least_cell` there are no bins, as a site that judges its own rows needs none."""
    line = Line(has_level=not setting.within_sites)
    probe = Probe(line.at)
    stages = None if least_cell is None else _stages(setting, least_cell)
    asked: Json | None = next(stages) if stages else None
    for _ in range(_MOST_PROBES):
        sums = yield probe
        if not line.is_settled:
            line.update(sums)
        curvature = max(sums["curvature"] / sums["weight"], 1e-9)
        asked = stages.send(sums) if stages and asked is not None else None
        is_current = setting.outcome != "number" or np.isclose(curvature, probe.curvature, 0.02)
        if line.is_settled and is_current and asked is None:
            break
        probe = replace(probe, line=line.at, curvature=curvature, **(asked or {}))
    figures = Figures(setting, sums, line.slope, is_binned=stages is not None)
    if not line.is_settled and setting.outcome == "number":
        # A robust loss's observed centre comes from the line, so it is unknown too.
        return replace(figures, knows_level=False), {"calibration": []}
    if sums.groups is None or least_cell is None:
        return figures, {"calibration": []}
    if not setting.cuts:
        return figures, {
            "calibration": figures.points(_large_enough(sums.groups, setting, least_cell))
        }
    return figures, _with_decisions(figures, probe, least_cell)


def _with_decisions(figures: Figures, probe: Probe, least: int) -> Json:
    """Both rest on one set of groups, so that no difference between them is a small count."""
    setting, sums = figures.setting, figures.sums
    assert sums.groups is not None
    assert probe.groups is not None
    assert probe.edges is not None
    labels = cells.runs(sums.groups[guarded(setting.outcome)], least * (least > 1))
    groups, of_bin = cells.merged(sums.groups, labels), labels[probe.groups]
    below = {edge: k + 1 for k, edge in enumerate(probe.edges[np.diff(of_bin) > 0].tolist())}
    thresholds = {risk: below[cut] for risk, cut in setting.cuts.items() if cut in below}
    points = cells.merged(groups, cells.points_of(groups, sums, setting.outcome))
    keys = {"calibration": figures.points(_large_enough(points, setting, least))}
    return keys | (
        {"net_benefit": net_benefit(groups, thresholds)} if setting.has_exact_groups else {}
    )


def _stages(setting: Setting, least: int) -> Generator[Json | None, Sums, None]:
    """The fields that each probe adds to the one before it, and then None."""
    sums = yield {}
    cuts = np.array([*setting.cuts.values()], np.float64)
    edges = cells.with_cuts(cells.first_edges(sums, least), cuts)
    sums = yield {"edges": edges}
    assert sums.bins is not None
    labels = cells.bins_of(sums.bins[:1], least, np.isin(edges, cuts))
    bins, edges = cells.merged(sums.bins, labels), edges[np.diff(labels) > 0]
    groups = cells.planned_groups(bins, sums, setting.outcome, least, np.isin(edges, cuts))
    sums = yield {"edges": edges, "groups": groups}
    if setting.outcome == "binary" and not setting.within_sites:
        assert sums.groups is not None
        yield {"ranks": cells.rank_table(bins, groups, sums.groups)}
    yield None


def _large_enough(groups: Floats, setting: Setting, least: int) -> Floats:
    """The groups, joined where chance has left one below the limit."""
    sides, least = guarded(setting.outcome), max(least, cells.LEAST_GROUP)
    groups = cells.merged(groups, cells.runs(groups[sides], least))
    return groups[:, (groups[sides] >= least - 1e-9).all(axis=0)]
