"""Each confounder's mean in each arm, before and after weighting."""

import numpy as np

from dissd.numerics.suppression import is_small
from dissd.results.compare.record import MEANS
from dissd.strategy.compare.arms import Baseline
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Ints, Json


def confounders(problem: Problem, described: Problem) -> Ints:
    """All terms but the treatment, the constant ones, and those too rare for any sum."""
    usable = described.usable[described.first_slope + 1 :]
    return np.flatnonzero(usable) + problem.first_slope + 1


def without_lone_values(rows: list[Json], problem: Problem, apart: Floats | None) -> list[Json]:
    """The mean of a number that few patients of an arm have is their values. The gate has the
    shares, which are counts."""
    if apart is None:
        return rows
    is_lone = dict(
        zip(problem.design.terms, is_small(apart, problem.least_cell).any(axis=0), strict=True)
    )
    hidden = dict.fromkeys(("before", "after", *MEANS))
    return [row | hidden if is_lone[row["term"]] and not row["is_share"] else row for row in rows]


def baseline_table(
    problem: Problem, terms: Ints, baseline: Baseline, weighted: Floats
) -> list[Json]:
    first, before, after = (
        problem.first_slope,
        *map(baseline.differences, (baseline.means, weighted)),
    )
    blocks = {
        k: block for block, span in problem.design.spans for k in range(span.start, span.stop)
    }
    rows = []
    for term in terms.tolist():
        centre, spread = problem.scaling[:, term - first]
        means = (centre + spread * np.r_[baseline.means[:, term], weighted[:, term]]).tolist()
        # Only a column of 0 and 1 has these moments in each arm. They also hold over imputations.
        shares, count = np.array(means[:2]), baseline.rows
        variances = baseline.variances[:, term] * spread**2 * np.maximum(count - 1, 1) / count
        rows.append(
            {
                "term": problem.names[term],
                "before": float(before[term]),
                "after": float(after[term]),
                "factor": blocks[term - first].term,
                "columns": [c for part in blocks[term - first].parts for c in part.factor.columns],
                "is_share": bool(np.allclose(variances, shares * (1 - shares), 1e-7, 1e-12)),
                **dict(zip(MEANS, means, strict=True)),
            }
        )
    return rows
