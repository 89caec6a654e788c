"""What is rare in the whole study. Even a total over all sites cannot hide those rows."""

import math
import sys
from dataclasses import replace

import numpy as np

from dissd.data.design.crossings import crossings_of, numbers_crossed
from dissd.numerics import double_double
from dissd.numerics.suppression import is_small, reach_of_the_many
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.cells import Cells
from dissd.protocol.queries.scaling import DescribeTotals
from dissd.strategy.problem import Problem
from dissd.support.errors import RefusalError
from dissd.support.types import Floats, Ints
from dissd.support.wording import counted, listed

_SILENCING_SPREAD = 1e100
"""A column divided by this is zero in every secure sum."""


def within_limits(problem: Problem, totals: DescribeTotals) -> Problem:
    """The problem under the strictest of the sites' limits and of --least-cell."""
    problem = replace(problem, least_cell=problem.options.least_cell)
    if totals.limits is None:
        return _without_rare_terms(problem, totals)
    limits = StudyLimits.strictest(totals.limits)
    least_cell, least_sites = max(int(limits.cell), problem.least_cell), int(limits.sites)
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
    problem = _without_rare_terms(replace(problem, least_cell=least_cell), totals)
    return replace(
        problem,
        most_columns=_most_columns(problem, limits),
        least_sites=least_sites,
        least_gaps=int(limits.gaps),
    )


def without_small_cells(problem: Problem, totals: DescribeTotals) -> Procedure[Problem]:
    """One more exchange, if the model has interactions or a column that only sites set apart."""
    least, text = problem.least_cell, problem.design.text
    if totals.apart is None or least <= 1:
        return problem
    moments, usable = _moments(problem, totals), np.r_[problem.usable[problem.first_slope :], True]
    # A patient who is alone at a site differs from nobody there.
    suspects = np.flatnonzero((totals.apart < least - 0.5) & usable)
    if not len(suspects) and not crossings_of(text):
        return problem
    terms = np.union1d(suspects, np.array(numbers_crossed(text), np.int64))
    reach = reach_of_the_many(problem.rows if problem.patients else least - 1, problem.rows)
    query = Cells(design=text, terms=terms, moments=moments[:, terms], reach=reach)
    found = yield from query.ask("counting the patients in each cell")
    is_alone = np.isin(terms, suspects) & (found.outside < least - 0.5)
    problem = _withhold_columns(problem, terms[is_alone])

    skewness, kurtosis = found.powers / problem.rows
    two_valued = set(terms[np.isclose(kurtosis, skewness**2 + 1, 1e-6, 0)].tolist())
    start, withheld = 0, []
    for crossing in crossings_of(text):
        counts = found.cells[start : (start := start + math.prod(crossing.shape))]
        if is_small(crossing.isolable(counts, two_valued), least - 0.5).any():
            own = problem.design.groups[crossing.name]
            if problem.forced[np.array(own) + problem.first_slope].any():
                raise _refusal(f"a cell of '{crossing.name}'", least)
            withheld += [term for term in own if usable[term]]
    return _withhold(problem, withheld, least, "in one of its cells")


def _moments(problem: Problem, totals: DescribeTotals) -> Floats:
    """The means and standard deviations of the terms, and then of the outcome."""
    mean, variance = double_double.mean_and_variance(problem.rows, totals.total, totals.squares)
    return np.array([mean, np.sqrt(variance)])[:, :-1]


def _without_rare_terms(problem: Problem, totals: DescribeTotals) -> Problem:
    """A column is rare if a few rows stand apart at their sites, and make up all its variation."""
    if totals.apart is None or totals.apart_squares is None:
        return problem
    variation = problem.rows * _moments(problem, totals)[1] ** 2
    is_rare = is_small(totals.apart, problem.least_cell - 0.5)
    is_rare &= variation <= 2 * totals.apart_squares[0]
    if not is_rare[-1]:
        is_rare[_with_rare_levels(problem, totals.levels, problem.least_cell)] = True
    return _withhold_columns(problem, np.flatnonzero(is_rare))


def _withhold_columns(problem: Problem, columns: Ints) -> Problem:
    """`columns` are positions among the design's terms, after which comes the outcome."""
    if len(problem.design.terms) in columns:
        raise _refusal(f"one side of the outcome '{problem.design.outcome}'", problem.least_cell)
    return _withhold(problem, columns.tolist(), problem.least_cell, "on one side of it")


def _most_columns(problem: Problem, limits: StudyLimits) -> int:
    needed = int((problem.forced & problem.usable).sum())
    share = limits.working_share
    by_total = math.floor(share * limits.size + 1e-9) if share < math.inf else sys.maxsize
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


def _withhold(problem: Problem, terms: list[int], least: int, where: str) -> Problem:
    """Leave candidates out, and refuse a model that must keep one."""
    first, names = problem.first_slope, problem.design.terms
    if needed := [names[term] for term in terms if problem.forced[term + first]]:
        raise _refusal(f"one side of {listed('term', needed)}", least)
    scaling = problem.scaling.copy()
    scaling[1, terms] = _SILENCING_SPREAD
    reason = f"fewer than {least} rows of the study lie {where}, which the sites' policies rule out"
    return replace(problem, scaling=scaling).ruling_out({term + first: reason for term in terms})


def _refusal(what: str, least: int) -> RefusalError:
    return RefusalError(
        f"{what} has fewer rows in the whole study than the {least} that the sites' policies "
        "require (policy.least_cell); merge levels, or leave the column out"
    )
