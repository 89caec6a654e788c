"""Which incomplete columns get a regression, and on which rows, within the sites' policies."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from dissd.imputation.equations import Target
from dissd.imputation.gapped import terms_of
from dissd.numerics.suppression import differences, is_small
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.imputation import SharedRows
from dissd.strategy.imputation_start import Observed
from dissd.strategy.problem import Problem
from dissd.support.errors import InputError, RefusalError
from dissd.support.types import Ints
from dissd.support.wording import counted, quoted

LEAST_OBSERVED = 10
_MOST_FILLED = 0.05
"""The largest share of a column that may keep its fill, where its gaps are too few to impute."""


def targets_of(problem: Problem) -> tuple[Target, ...]:
    """The numbers, then the ladders, each from the fullest column to the emptiest."""
    assert problem.gaps is not None
    columns = problem.gaps.columns
    names = sorted(
        _modelled(problem), key=lambda name: (bool(columns[name].values), columns[name].gaps)
    )
    groups = _alike(problem, names)
    companions = (np.flatnonzero(groups == group).tolist() for group in groups)
    return tuple(
        _target(name, columns[name], tuple(other for other in others if other != k))
        for k, (name, others) in enumerate(zip(names, companions, strict=True))
    )


def without_totals(problem: Problem) -> Problem:
    """The problem without the terms that others make up wherever all are observed."""
    if problem.gaps is None or not problem.gaps.columns:
        return problem
    return problem.ruling_out(
        {
            problem.names.index(name): f"in the complete rows it is a linear combination of "
            f"{quoted(parts)}, whose estimates carry its effect"
            for name, parts in problem.gaps.combined.items()
            if name in problem.names
        }
    )


def set_apart(problem: Problem) -> Procedure[Problem]:
    """The problem with regressions whose rows differ by none, or by the sites' `least_gaps`.

    Grouping columns changes their rows, so the new groups are compared until none is too alike.
    """
    while (gaps := problem.gaps) and gaps.columns and (least := problem.least_gaps):
        targets = targets_of(problem)
        rungs = [(t.name, rung) for t in targets for rung in range(len(t.centres))]
        if len(rungs) == len(targets) and not any(target.companions for target in targets):
            break  # The counts of pairs of gaps have settled it.
        shared = yield from SharedRows(
            design=problem.design.text,
            columns=[target.name for target in targets],
            ladders=[list(target.values) for target in targets],
            companions=[list(target.companions) for target in targets],
        ).ask("comparing the imputation models' rows")
        close = np.argwhere(is_small(differences(shared), least))
        pairs = [(rungs[i], rungs[j]) for i, j in close]
        if joined := [(a, b) for (a, i), (b, j) in pairs if i == j == 0]:
            problem = replace(problem, gaps=replace(gaps, joined=(*gaps.joined, *joined)))
            continue
        few = [rungs[k] for k in np.flatnonzero(np.diag(shared) < least)]
        for name in (name for name, rung in few if not rung):
            raise RefusalError(
                f"column '{name}' and those with nearly the same gaps share fewer than the {least} "
                "rows that the sites' policies require (policy.least_gaps); leave one out"
            )
        # Two rungs of a ladder differ by the levels from the earlier one on, which then goes.
        unfitted = {min(p) if p[0][0] == p[1][0] else max(p, key=lambda r: r[::-1]) for p in pairs}
        return replace(problem, gaps=replace(gaps, unfitted=frozenset({*unfitted, *few})))
    return problem


def _modelled(problem: Problem) -> Iterator[str]:
    assert problem.gaps is not None
    least = problem.least_gaps
    for name, own in problem.gaps.columns.items():
        terms = terms_of(problem.design, {name}) + problem.first_slope
        if not own.spread or not problem.usable[terms].any():
            continue
        if own.gaps < least:
            # The imputations would differ in these rows alone, and so show them.
            if own.gaps > _MOST_FILLED * problem.rows:
                raise RefusalError(
                    f"column '{name}' has fewer than the {least} gaps that the sites' policies "
                    "require for imputation (policy.least_gaps), and too many to fill with its "
                    "mean; leave it out, fit complete cases, or have the owners lower that key"
                )
        elif own.count < max(least, LEAST_OBSERVED):
            raise InputError(
                f"column '{name}' has values in fewer than "
                f"{counted(max(least, LEAST_OBSERVED), 'row')}, too few to impute from; drop it"
            )
        else:
            yield name


def _alike(problem: Problem, names: list[str]) -> Ints:
    """Groups of columns whose observed rows differ by so few that subtraction would show them."""
    assert problem.gaps is not None
    assert problem.gaps.shared is not None
    at = np.array([list(problem.gaps.columns).index(name) for name in names], np.int64)
    shared = problem.gaps.shared[np.ix_(at, at)].round()
    is_alike = differences(shared) < problem.least_gaps
    for first, second in problem.gaps.joined:
        if first in names and second in names:
            is_alike[names.index(first), names.index(second)] = True
    return np.asarray(connected_components(is_alike, directed=False)[1])


def _target(name: str, own: Observed, companions: tuple[int, ...]) -> Target:
    if not own.values:
        return Target(name, (), (own.mean,), (own.spread,), companions)
    shares = tuple(count / own.count for count in own.values.values())[:-1]
    spreads = tuple(math.sqrt(share * (1 - share)) for share in shares)
    return Target(name, tuple(own.values), shares, spreads, companions)
