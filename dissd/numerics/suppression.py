"""Which counts of a table to withhold, so that subtraction recovers no small one.

A table whose margins stay as they are can only change along cycles: one cell up, another in its
column down, another in that one's row up, and so on. So a small cell is safe if it lies on cycles
of hidden cells along which it could grow until it is not small. The cheapest are shortest paths
(the network-flow heuristic of statistical disclosure control).
"""

import math
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from dissd.support.types import Flags, Floats, Ints

LEAST_CELL = 3
"""Unless a user or a policy says otherwise."""

_ALREADY_HIDDEN = 1e-3
_TOTAL = 1e3
"""A level's total goes last, since it may also stand in a fit's report."""
_KNOWN = 1e6


def is_small(counts: Any, least: float) -> Any:
    """Above 0 and below the limit. Totals carry rounding, and effective rows are not whole."""
    return (counts > 1e-6) & (counts < least - 1e-6)


def differences(shared: Floats) -> Floats:
    """The rows in only one of two sets, from the rows that each pair of sets shares."""
    return np.asarray(np.diag(shared)[:, None] + np.diag(shared) - 2 * shared)


def reach_of_the_many(few: float, rows: float) -> float:
    """If all rows but a `few` share a value, it lies within so many SDs of the mean."""
    few = min(few, rows / 2)
    return math.sqrt(few / (rows - few)) * (1 + 1e-7 if 2 * few < rows else 1 - 1e-7)


def suppress(counts: Ints, least: int, known: Flags | None = None) -> Flags:
    """The cells to hide in a table of levels by groups, with the levels' totals as a last column.

    The groups' sizes are taken to be published. Zeros are shown where possible, so a reader may
    take each hidden cell to be 1 or more. The `known` levels may be published elsewhere, and so
    are hidden for another's sake only if nothing else will do.
    """
    cells = np.column_stack([counts, counts.sum(axis=1)])
    small = is_small(cells, least)
    hidden: Flags = small.copy()
    floor = np.ones(cells.shape, np.int64)
    prices = _prices(cells, None if known is None else known & ~small.any(axis=1))
    if counts.shape[1] > 1 and small[:, -1].any():  # The same totals as without groups.
        hidden[:, -1] = suppress(cells[:, -1:], least, known)[:, -1]
    for level, group in np.argwhere(small).tolist():
        # If there are too few rows to go round, the group is hidden whole, and at last the table.
        for more in ([], [group], range(cells.shape[1])):
            hidden[:, more], floor[:, more] = True, 0
            moved = _raise(
                cells, (level, group), least, floor, np.where(hidden, _ALREADY_HIDDEN, prices)
            )
            if moved is not None:
                hidden |= moved
                break
    return hidden


def _prices(cells: Ints, known: Flags | None) -> Floats:
    """The price of hiding each cell. Among equals, the one with the fewest rows goes."""
    prices = np.where(cells > 0, 1 + np.log1p(cells) / 100, np.inf)
    prices[:, -1] *= _TOTAL
    if known is not None:
        prices[known] *= _KNOWN
    return prices


def _raise(
    cells: Ints, cell: tuple[int, int], goal: int, floor: Ints, costs: Floats
) -> Flags | None:
    """The cells that differ in another table with these margins, in which `cell` reaches `goal`."""
    other, (levels, groups) = cells.copy(), cells.shape
    # A step from a level to a group raises their cell. A total is the other side of the equation.
    sign = np.r_[np.ones(groups - 1, np.int64), -1]
    ends = [cell[0], levels + cell[1]][:: -sign[cell[1]]]
    costs = costs.copy()
    costs[cell] = np.inf
    while other[cell] < goal:
        falling = np.where(other > floor, costs, np.inf)
        graph = np.full((levels + groups,) * 2, np.inf)
        graph[:levels, levels:] = np.where(sign > 0, costs, falling)
        graph[levels:, :levels] = np.where(sign > 0, falling, costs).T
        before = dijkstra(graph, indices=ends[0], return_predecessors=True)[1]
        change, node = np.zeros_like(cells), ends[1]
        change[cell] = 1
        while node != ends[0]:
            if (previous := before[node]) < 0:
                return None
            level, group = min(node, previous), max(node, previous) - levels
            change[level, group] = sign[group] * (1 if previous < node else -1)
            costs[level, group], node = _ALREADY_HIDDEN, previous
        other += change * (other - floor)[change < 0].min(initial=goal - other[cell])
    moved: Flags = other != cells
    return moved
