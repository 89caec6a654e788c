"""Reading a Table 1, and working out what its withheld cells can be by integer programming."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def feasible_range(shown, sizes, cell, floor=None):
    """The least and the most that a cell can be. `shown` is levels by groups and total, with NaN.

    The reader knows that zeros are shown, unless a whole group is withheld.
    """
    levels, width = shown.shape
    hidden = np.isnan(shown)
    floor = np.broadcast_to(~hidden.all(axis=0) if floor is None else floor, shown.shape)
    rows = np.kron(np.eye(levels), np.r_[np.ones(width - 1), -1])
    groups = np.kron(np.ones(levels), np.eye(width))[:-1]
    margins = np.r_[np.zeros(levels), sizes]
    problem = {
        "constraints": LinearConstraint(np.vstack([rows, groups]), margins, margins),
        "bounds": Bounds(
            np.where(hidden, floor, shown).ravel(), np.where(hidden, 1e9, shown).ravel()
        ),
        "integrality": np.ones(shown.size),
    }
    target = np.zeros(shown.shape)
    target[cell] = 1
    return tuple(round(sign * milp(sign * target.ravel(), **problem).fun) for sign in (1, -1))


def published(record, name):
    """A column's counts in a Table 1, as `feasible_range` takes them, and the groups' sizes."""
    (column,) = (column for column in record["columns"] if column["name"] == name)
    cells = [*(column["groups"] or [column["overall"]]), column["overall"]]
    lines = [[*cell.get("counts", [cell.get("observed")]), cell["missing"]] for cell in cells]
    return np.array(lines, float).T, [group["n"] for group in record["groups"]] or [record["n"]]


def figures(table):
    """A `TableOne`'s numbers, by column, level and group."""
    return table.table.set_index(["column", "level", "group"]).sort_index()
