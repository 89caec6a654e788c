"""Treating the patients whose predicted risk passes a threshold: net benefit and accuracy."""

from collections.abc import Mapping

from dissd.support.types import Floats, Json
from dissd.validation.sums import GROUP_SUMS

THRESHOLDS = (0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)


def net_benefit(groups: Floats, thresholds: Mapping[float, int]) -> list[Json]:
    """`thresholds` gives, for each, the number of groups that lie below it."""
    weight, events = (groups[GROUP_SUMS.index(name)] for name in ("weight", "observed"))
    total, all_events, rows = float(weight.sum()), float(events.sum()), []
    for threshold, below in thresholds.items():
        treated, found = float(weight[below:].sum()), float(events[below:].sum())
        if min(treated, total - treated, all_events, total - all_events) < 1e-6:
            continue
        odds, spared = threshold / (1 - threshold), total - treated - (all_events - found)
        rows.append(
            {
                "threshold": threshold,
                "model": (found - odds * (treated - found)) / total,
                "treat_all": (all_events - odds * (total - all_events)) / total,
                "sensitivity": found / all_events,
                "specificity": spared / (total - all_events),
                "ppv": found / treated,
                "npv": spared / (total - treated),
            }
        )
    return rows
