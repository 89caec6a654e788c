"""Warnings for the regimes in which intervals were measured to miss their stated coverage."""

import numpy as np
from scipy.sparse import csr_array

from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.selection import threshold
from dissd.strategy.methods.default.shrinkage import is_scarce
from dissd.strategy.problem import Problem
from dissd.support.wording import listed

_CLEAR_OF_THRESHOLD = 2.0
_TOLERATED_BIAS = 0.4
"""In standard errors. It takes a 95% interval down to 93%."""


def warn_of_full_working_set(problem: Problem, size: int) -> None:
    problem.warnings.append(
        f"The working set stopped at {size} terms, the most that the rows and the sites' policies "
        "allow, while other terms still passed the threshold. The model may lack terms, and "
        "intervals may be biased."
    )


def warn_of_regime(problem: Problem, model: Submodel, whole: Submodel, omega: csr_array) -> None:
    strongest = float(model.z[model.terms[model.terms >= problem.first_slope]].max(initial=0))
    if problem.family.has_incidental_bias and problem.intercept == "site":
        _warn_of_small_sites(problem, strongest)
    if len(whole.terms) == problem.usable.sum():
        return
    _warn_of_rare_terms(problem, model)
    free, sums = problem.rows - problem.absorbed, model.sums
    if is_scarce(problem, problem.family.informative_rows(free, sums.weight, sums.slope_squares)):
        problem.warnings.append(
            "The rows hold too little information to choose among so many terms. Selected terms "
            "may stand in for others, and intervals may miss real effects too often; use fewer "
            "terms or more rows."
        )
    elif strongest < threshold(problem.width) + _CLEAR_OF_THRESHOLD and _is_blind(
        problem, whole, omega
    ):
        problem.warnings.append(
            "No effect stands clear of the threshold, and the pool is too small to show which "
            "terms go together. Weak effects of correlated terms can then hide each other, and "
            "their intervals lie too near zero; give the coordinator more unlabelled rows."
        )


def _warn_of_small_sites(problem: Problem, strongest: float) -> None:
    """An intercept for every T rows inflates logistic slopes by about one part in T."""
    share = (problem.absorbed - 1) / problem.rows
    if share * strongest > _TOLERATED_BIAS:
        problem.warnings.append(
            f"With an intercept for every {problem.rows / problem.absorbed:.0f} rows, logistic "
            f"slopes come out about {share:.0%} too large, so the intervals of strong effects miss "
            "too often. Merge small sites, or leave out --site-intercepts."
        )


def _warn_of_rare_terms(problem: Problem, model: Submodel) -> None:
    """One step from zero falls short of a large effect, which few events cannot rule out."""
    if problem.intercept == "none" or not problem.family.few_events:
        return
    mean, spread = problem.scaling[:, :-1]
    binary = np.abs(spread**2 - mean * (1 - mean)) < 1e-9 * spread**2
    events = model.sums.weight * np.minimum(mean, 1 - mean)
    rare = np.flatnonzero(binary & (events < problem.family.few_events))
    terms = np.setdiff1d(rare + problem.first_slope, [*model.terms, *problem.reasons])
    if len(terms):
        problem.warnings.append(
            f"Few events bear on {listed('term', [problem.names[k] for k in terms])}. Such an "
            "interval is sound near zero, but may miss a large effect; --keep fits a term fully."
        )


def _is_blind(problem: Problem, whole: Submodel, omega: csr_array) -> bool:
    """Whether Ω̂ leaves most of the correlation that the working set's columns show."""
    positions = whole.positions[whole.terms >= problem.first_slope]
    columns, tied = whole.sums.columns[positions], whole.sums.tied_to(positions) & problem.usable
    left = (omega @ columns.T).T / np.maximum(omega.diagonal(), 1e-300)
    common = tied.sum() >= len(positions)
    return bool(common and (left[tied] ** 2).sum() > (columns[tied] ** 2).sum() / 2)
