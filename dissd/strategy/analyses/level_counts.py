"""The rows in each level of a fit's factors, under the same limit on cells as a Table 1."""

import numpy as np

from dissd.numerics.suppression import LEAST_CELL, suppress
from dissd.strategy.problem import Problem
from dissd.support.types import Json


def level_counts(problem: Problem, terms: list[Json]) -> Json:
    """For the record, if the model has factors. `terms` are the record's."""
    design = problem.design
    if problem.level_rows is None or not design.level_slots:
        return {}
    # A rare term's carriers stand in the result, so hiding its level would protect no other.
    told = {term["name"] for term in terms if "carriers" in term}
    known = {
        (block.parts[0].factor.column, position)
        for block, _ in design.spans
        if len(block.parts) == 1
        for position, name in zip(block.parts[0].levels or (), block.names, strict=False)
        if name in told
    }
    least = problem.least_cell if problem.study.governed else LEAST_CELL
    factors, start = {}, 0
    for name in dict.fromkeys(name for name, _ in design.term_levels()):
        levels = design.plan.entries[name].levels
        counts = problem.level_rows[start : (start := start + len(levels))].round().astype(np.int64)
        if problem.gaps and name in problem.gaps.columns:  # They stand in the commonest level.
            counts[counts.argmax()] -= problem.gaps.columns[name].gaps
        is_known = np.array([(name, k) in known for k in range(len(levels))])
        hidden = suppress(counts[:, None], least, is_known)[:, 0]
        shown = (None if hide else int(count) for count, hide in zip(counts, hidden, strict=True))
        factors[name] = dict(zip(levels, shown, strict=True))
    return {"levels": {"least_cell": least, "counts": factors}}
