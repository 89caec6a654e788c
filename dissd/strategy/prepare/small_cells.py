"""What is rare in the whole study. Even a total over all sites cannot hide those rows."""

import math
from dataclasses import replace

import numpy as np

from dissd.protocol.limits import StudyLimits
from dissd.protocol.queries.scaling import DescribeTotals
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
    limits = StudyLimits.strictest(totals.limits)
    least_cell, least_sites = int(limits.cell), int(limits.sites)
    if limits.size < limits.rows - 1e-9:
        raise RefusalError(
            f"the whole study has fewer than the {limits.rows:g} complete rows that the sites' "
            "policies require (policy.least_rows); leave out columns with many gaps, or add sites"
        )
    if problem.options.secure_sums and problem.informative_sites < least_sites:
        raise RefusalError(
            f"only {counted(problem.informative_sites, 'site')} would add to the secure sums, and "
            f"the sites' policies require {least_sites} (policy.least_sites); the others have no "
            "complete rows, or none that inform the slopes; leave out columns with many gaps"
        )
    # A column is rare if a few rows stand apart at their sites, and make up all its variation.
    apart, their_squares = totals.apart, totals.apart_squares[0]
    is_few = (apart > 0) & (apart < least_cell - 0.5)
    is_rare = is_few & (problem.rows * variance <= 2 * their_squares)
    if is_rare[-1]:
        raise _refusal(f"one side of the outcome '{problem.design.outcome}'", least_cell)
    is_rare[_with_rare_levels(problem, totals.levels, least_cell)] = True
    problem = _withhold(problem, np.flatnonzero(is_rare[:-1]).tolist(), least_cell)
    return replace(
        problem, most_columns=_most_columns(problem, limits), least_gaps=int(limits.gaps)
    )


def _most_columns(problem: Problem, limits: StudyLimits) -> int:
    needed = int((problem.forced & problem.usable).sum())
    share = limits.working_share
    by_total = math.floor(share * limits.size + 1e-9) if share < math.inf else problem.term_count
    if needed > by_total:
        raise RefusalError(
            f"the model keeps {counted(needed, 'term')}, and the sites' policies allow {by_total} "
            "for the whole study's rows (policy.working_share); keep fewer terms, or add sites"
        )
    # A site whose own limit is below the terms that must stay will refuse them, and so be named.
    return int(min(by_total, max(limits.working_set, needed)))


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
