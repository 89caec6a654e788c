"""The times at which rows are counted, and those of them at which the counts may be shown."""

import math
from bisect import bisect_left

import numpy as np

from dissd.protocol.options import MOST_GRID_TIMES
from dissd.protocol.queries.survival import JUST_AFTER_ZERO, at_risk
from dissd.strategy.problem import Problem
from dissd.support.types import Flags, Floats, Ints

_REACH = 3.0
"""The grid reaches so many standard deviations before the mean start and beyond the mean stop."""
_EVENTS_PER_CELL = 4
_LEAST_TIMES = 10
_ROWS_AT_ORIGIN = 10
_CROWDED = 0.1
"""An interval with a larger share of the events is counted again, in so many `_PARTS`."""
_PARTS = 5


def counting_grid(problem: Problem, groups: int) -> Floats:
    """Round times, as close as the events allow, among which stand any of the user's."""
    times, wanted = problem.follow_up, problem.options.time_grid
    assert times is not None
    end = times.mean + _REACH * times.sd or 1.0
    first = times.mean_start - _REACH * times.start_sd
    first = first if 0 < first < end else 0.0
    count = max((problem.events or 0) / groups / _EVENTS_PER_CELL, _LEAST_TIMES)
    if (count := min(count, MOST_GRID_TIMES - len(wanted) - 3)) < 1:
        return np.array(wanted)
    least_step = (end - first) / count
    unit = 10.0 ** math.floor(math.log10(least_step))
    step = next(lead * unit for lead in (1, 2, 2.5, 5, 10, 20) if lead * unit >= least_step)
    steps = range(max(math.floor(first / step), 1), math.ceil(end / step) + 1)
    return np.unique([JUST_AFTER_ZERO, *(_tidy(k * step) for k in steps), *wanted])


def finer(problem: Problem, times: Floats, counts: Floats) -> Floats:
    """With the most crowded intervals split, and as many of the emptiest merged as must be."""
    events, edges = of_causes(counts)[..., 1:].sum(axis=(0, 1)), np.append(0.0, times)
    least = max(_CROWDED * events.sum(), 2 * _EVENTS_PER_CELL * (counts.shape[1] - 1))
    is_crowded = (events[:-1] > least) & (times > JUST_AFTER_ZERO)
    crowded = [k for k in np.argsort(-events[:-1], kind="stable") if is_crowded[k]][:3]
    widths = np.diff(edges) / _PARTS
    new = [_tidy(t) for k in crowded for t in edges[k] + widths[k] * np.arange(1, _PARTS)]
    is_fixed = np.isin(times, [JUST_AFTER_ZERO, times[-1], *problem.options.time_grid])
    moving = counts[..., 1:].sum(axis=(0, 1))
    idle = [k for k in np.argsort(moving[:-1] + moving[1:], kind="stable") if not is_fixed[k]]
    # Neighbours do not both go, or the intervals that merge would have no limit.
    spare: list[int] = []
    for k in idle:
        spare += [k] * (k - 1 not in spare and k + 1 not in spare)
    kept = np.delete(times, spare[: max(len(times) + len(new) - MOST_GRID_TIMES, 0)])
    return np.unique([*kept, *new[: MOST_GRID_TIMES - len(kept)]])


def _tidy(time: float) -> float:
    return float(f"{time:.12g}")


def coarser(problem: Problem, times: Floats) -> Floats:
    """The user's times alone, or else half as many, without the last, which rest on few rows."""
    wanted = np.array(problem.options.time_grid)
    if 0 < len(wanted) < len(times):
        return wanted
    return times[times > JUST_AFTER_ZERO][1:-1:2][: max(len(times) // 3, 1)]


def of_causes(counts: Floats) -> Floats:
    """Of a life table's counts: those of the event, and of each competing one."""
    return np.delete(counts, [0, 2], axis=0)


def is_followed(counts: Floats) -> Flags:
    """For the known groups: whether some row is at risk at each of those times, or later."""
    return np.asarray(np.cumsum(at_risk(counts)[:-1, ::-1], axis=1)[:, ::-1] > 0)


def showable(counts: Floats, least: int, *wanted: Flags) -> Ints:
    """The origin's slot and some wanted ones, with no small count before, between or after them.

    Under delayed entry a curve cannot start before enough rows are at risk, so its origin is the
    first time at which each group has them. It ends when nobody is left. Among the `wanted`,
    earlier flags have the first claim.
    """

    def is_allowed(first: int, last: int) -> bool:
        cells = np.vstack(
            [counts[..., first : last + 1].sum(axis=2), present[:, last : last + 1].T]
        )
        return not ((cells > 0) & (cells < least)).any()

    present, end = at_risk(counts), counts.shape[2] - 1
    enough = np.minimum(present[:-1].max(axis=1, keepdims=True), _ROWS_AT_ORIGIN)
    origins = np.flatnonzero((present[:-1] >= enough).all(axis=0)).tolist()
    kept = [slot for slot in origins if is_allowed(0, slot) and is_allowed(slot + 1, end)][:1]
    for flags in wanted if kept else ():
        for slot in np.flatnonzero(np.r_[False, flags] & is_followed(counts).any(axis=0)).tolist():
            at = bisect_left(kept, slot)
            after = [*kept, end][at]
            if (
                at
                and slot < after
                and is_allowed(kept[at - 1] + 1, slot)
                and is_allowed(slot + 1, after)
            ):
                kept.insert(at, slot)
    return np.array(kept, np.int64)
