"""The rows in each level of a fit's factors."""

import numpy as np

from dissd.strategy.problem import Problem
from dissd.support.types import Json


def level_counts(problem: Problem) -> Json:
    """For the record, if the model has factors."""
    design = problem.design
    if problem.level_rows is None or not design.level_slots:
        return {}
    factors, start = {}, 0
    for name in dict.fromkeys(name for name, _ in design.term_levels()):
        levels = design.plan.entries[name].levels
        counts = problem.level_rows[start : (start := start + len(levels))].round().astype(np.int64)
        if problem.gaps and name in problem.gaps.columns:  # They stand in the commonest level.
            counts[counts.argmax()] -= problem.gaps.columns[name].gaps
        factors[name] = dict(zip(levels, counts.tolist(), strict=True))
    return {"levels": {"least_cell": problem.least_cell, "counts": factors}}
