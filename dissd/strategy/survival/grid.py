"""The times at which curves are given: round numbers, as close together as the counts allow."""

import math

import numpy as np

from dissd.protocol.options import MOST_GRID_TIMES
from dissd.strategy.problem import Problem
from dissd.support.types import Flags, Floats, Ints

_REACH = 3.0
"""The grid ends so many standard deviations beyond the rows' mean time."""
_EVENTS_PER_CELL = 4
_LEAST_TIMES = 5


def first_grid(problem: Problem, groups: int) -> Floats:
    if problem.options.time_grid:
        return np.array(problem.options.time_grid)
    assert problem.follow_up is not None
    end = problem.follow_up.mean + _REACH * problem.follow_up.sd or 1.0
    wanted = (problem.events or 0) / groups / _EVENTS_PER_CELL
    least_step = end / min(max(wanted, _LEAST_TIMES), MOST_GRID_TIMES)
    unit = 10.0 ** math.floor(math.log10(least_step))
    step = next(lead * unit for lead in (1, 2, 2.5, 5, 10) if lead * unit >= least_step)
    count = min(math.ceil(end / step), MOST_GRID_TIMES)
    return np.array([float(f"{k * step:.12g}") for k in range(1, count + 1)])


def at_risk(counts: Floats) -> Floats:
    """Groups by times: the rows still at risk at zero, and after each time of the grid."""
    entered, failed, censored = counts
    return np.asarray(np.cumsum(entered - failed - censored, axis=1)[:, :-1])


def is_followed(counts: Floats) -> Flags:
    """For the known groups: whether some row is at risk at each of those times, or later."""
    return np.asarray(np.cumsum(at_risk(counts)[:-1, ::-1], axis=1)[:, ::-1] > 0)


def showable(counts: Floats, least: int) -> Ints:
    """Positions in the grid, such that no count between or after them is above 0 but too small.

    They end with the last time at which somebody is still at risk.
    """

    def is_allowed(cells: Floats) -> bool:
        return not ((cells > 0) & (cells < least)).any()

    present, kept = at_risk(counts), [0]
    for slot in range(1, int(is_followed(counts).any(axis=0).sum())):
        between, after = counts[..., kept[-1] + 1 : slot + 1], counts[..., slot + 1 :]
        if all(map(is_allowed, (between.sum(axis=2), after.sum(axis=2), present[:, slot]))):
            kept.append(slot)
    return np.array(kept[1:] if is_allowed(present[:, 0]) else [], np.int64) - 1
