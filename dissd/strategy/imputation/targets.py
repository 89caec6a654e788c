"""Which incomplete columns get a regression, and on which rows, within the sites' policies."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from dissd.imputation.equations import Target
from dissd.imputation.gapped import terms_of
from dissd.strategy.imputation_start import Observed
from dissd.strategy.problem import Problem
from dissd.support.errors import InputError, RefusalError
from dissd.support.types import Ints
from dissd.support.wording import counted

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
    differences = np.diag(shared)[:, None] + np.diag(shared) - 2 * shared
    return np.asarray(connected_components(differences < problem.least_gaps, directed=False)[1])


def _target(name: str, own: Observed, companions: tuple[int, ...]) -> Target:
    if not own.values:
        return Target(name, (), (own.mean,), (own.spread,), companions)
    shares = tuple(count / own.count for count in own.values.values())[:-1]
    spreads = tuple(math.sqrt(share * (1 - share)) for share in shares)
    return Target(name, tuple(own.values), shares, spreads, companions)
