"""What is rare in the whole study. Even a total over all sites cannot hide those rows."""

from dataclasses import replace

import numpy as np

from dissd.protocol import limits
from dissd.protocol.queries.describe import DescribeTotals
from dissd.strategy.problem import Problem
from dissd.support.errors import RefusalError
from dissd.support.types import Floats
from dissd.support.wording import counted, listed

_SILENCING_SPREAD = 1e100
"""A column divided by this is zero in every secure sum."""


def within_limits(problem: Problem, totals: DescribeTotals, variance: Floats) -> Problem:
    """The problem under the strictest limits. `variance` is of the terms, then of the outcome."""
    assert totals.limits is not None
    assert totals.apart is not None
    assert totals.apart_squares is not None
    most_columns, least_cell, least_sites = limits.strictest(totals.limits)
    if problem.options.secure_sums and problem.clusters < least_sites:
        raise RefusalError(
            f"only {counted(problem.clusters, 'site')} would add to the secure sums, and the "
            f"sites' policies require {least_sites} (policy.least_sites); the others have no "
            "complete rows, or none that inform the slopes"
        )
    # A column is rare if a few rows stand apart at their sites, and make up all its variation.
    apart, their_squares = totals.apart, totals.apart_squares[0]
    is_few = (apart > 0) & (apart < least_cell - 0.5)
    is_rare = is_few & (problem.rows * variance <= 2 * their_squares)
    if is_rare[-1]:
        raise _refusal(f"one side of the outcome '{problem.design.outcome}'", least_cell)
    is_rare[_with_rare_levels(problem, totals.levels, least_cell)] = True
    problem = replace(problem, most_columns=most_columns)
    return _withhold(problem, np.flatnonzero(is_rare[:-1]).tolist(), least_cell)


def _with_rare_levels(problem: Problem, counts: Floats, least: int) -> list[int]:
    """A rare reference level has no term, but the intercept less its factor's terms is its row."""
    design = problem.design
    terms: list[int] = []
    for (name, level), count in zip(design.term_levels(), counts, strict=True):
        if count < least - 0.5:
            if problem.select == "all":
                raise _refusal(f"level '{level}' of '{name}'", least)
            if level == design.reference_level(name):
                terms += design.resolve(name)
    return terms


def _withhold(problem: Problem, terms: list[int], least: int) -> Problem:
    """Leave candidates out, and refuse a model that must keep one."""
    first, names = problem.first_slope, problem.design.terms
    if needed := [names[term] for term in terms if problem.forced[term + first]]:
        raise _refusal(f"one side of {listed('term', needed)}", least)
    scaling = problem.scaling.copy()
    scaling[1, terms] = _SILENCING_SPREAD
    reason = (
        f"fewer than {least} rows of the study lie on one side of it, which the sites' policies "
        "rule out"
    )
    return replace(problem, scaling=scaling).ruling_out({term + first: reason for term in terms})


def _refusal(what: str, least: int) -> RefusalError:
    return RefusalError(
        f"{what} has fewer rows in the whole study than the {least} that the sites' policies "
        "require (policy.least_cell); merge levels, or leave the column out"
    )
