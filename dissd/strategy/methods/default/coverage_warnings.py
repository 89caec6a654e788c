"""Warnings for the regimes in which intervals were measured to miss their stated coverage."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from dissd.selection.pruning import threshold
from dissd.strategy.methods.bandwidths import tied_share
from dissd.strategy.methods.default import tuning
from dissd.strategy.methods.default.density import is_scarce
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.sums import Sums
from dissd.strategy.net.path import Net
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice

_TOO_LITTLE = Notice(
    Code.TOO_LITTLE_INFORMATION,
    "The rows hold too little information to choose among so many terms. Selected terms "
    "may stand in for others, and intervals may miss real effects too often; use fewer "
    "terms or more rows.",
)


def full_working_set(problem: Problem, size: int) -> Notice:
    remedy = (
        ' A small site that binds the study (policy.working_share) may add "working_share" to '
        "policy.under_secure_sums.study_wide."
    )
    return Notice(
        Code.FULL_WORKING_SET,
        f"The working set stopped at {size} terms, the most that the rows and the sites' policies "
        "allow, while other terms still passed the threshold. The model may lack terms, and "
        f"intervals may be biased.{remedy if size == problem.most_columns else ''}",
    )


def tied_outcome(problem: Problem, sums: Sums, terms: int) -> Iterator[Notice]:
    if not problem.family.needs_continuous_outcome or sums.ladder is None:
        return
    if tied_share(sums.ladder, problem.rows, terms + problem.absorbed):
        yield Notice(
            Code.TIED_OUTCOME,
            f"Many rows of '{problem.design.outcome}' are tied at the fitted quantile. Intervals "
            "assume a continuous outcome and may be far too narrow; consider another loss.",
        )


def of_regime(
    problem: Problem, model: Submodel, working_model: Submodel, omega: csr_array
) -> Iterator[Notice]:
    strongest = float(model.z[model.terms[model.terms >= problem.first_slope]].max(initial=0))
    if problem.family.has_incidental_bias and problem.intercept == "site":
        yield from _small_sites(problem, strongest)
    if len(working_model.terms) == problem.usable.sum():
        return
    free, sums = problem.rows - problem.absorbed, model.sums
    is_weak = strongest < threshold(problem.term_count) + tuning.CLEAR_OF_THRESHOLD
    if is_scarce(problem, problem.family.informative_rows(free, sums.weight, sums.psi_squares)):
        yield _TOO_LITTLE
    elif is_weak and _is_blind(problem, working_model, omega):
        yield Notice(
            Code.WEAK_EFFECTS,
            "No effect stands clear of the threshold, and the pool is too small to show which "
            "terms go together. Weak effects of correlated terms can then hide each other, and "
            "their intervals lie too near zero; give the coordinator more unlabelled rows.",
        )


def many_effects() -> Notice:
    return Notice(
        Code.MANY_EFFECTS,
        "The unselected terms' scores show many weak effects, which a sparse model leaves out. Its "
        "predictions suffer, and intervals may be biased; use --select elastic-net or all.",
    )


def of_net(
    problem: Problem, net: Net, working_model: Submodel, omega: csr_array
) -> Iterator[Notice]:
    if net.descent.is_full:
        yield full_working_set(problem, problem.working_limit)
    if len(working_model.terms) == problem.usable.sum():
        return
    free, sums = problem.rows - problem.absorbed, working_model.sums
    if is_scarce(problem, problem.family.informative_rows(free, sums.weight, sums.psi_squares)):
        yield _TOO_LITTLE
    elif _is_blind(problem, working_model, omega):
        yield Notice(
            Code.WEAK_EFFECTS,
            "Effects are many, and the pool is too small to show which terms go together. The "
            "intervals of correlated terms may then miss too often, but for those of an exposure "
            "or a kept term; give the coordinator more unlabelled rows.",
        )


def _small_sites(problem: Problem, strongest: float) -> Iterator[Notice]:
    """An intercept for every T rows inflates logistic slopes by about one part in T."""
    share = (problem.absorbed - 1) / problem.rows
    if share * strongest > tuning.TOLERATED_BIAS:
        yield Notice(
            Code.SMALL_SITES,
            f"With an intercept for every {problem.rows / problem.absorbed:.0f} rows, logistic "
            f"slopes come out about {share:.0%} too large, so the intervals of strong effects miss "
            "too often. Use --random-intercepts, or merge small sites.",
        )


def _is_blind(problem: Problem, working_model: Submodel, omega: csr_array) -> bool:
    """Whether Ω̂ leaves most of the correlation that the working set's columns show."""
    positions = working_model.positions[working_model.terms >= problem.first_slope]
    columns, correlated = (
        working_model.sums.columns[positions],
        working_model.sums.correlated_with(positions) & problem.usable,
    )
    left = (omega @ columns.T).T / np.maximum(omega.diagonal(), 1e-300)
    common = correlated.sum() >= len(positions)
    return bool(common and (left[correlated] ** 2).sum() > (columns[correlated] ** 2).sum() / 2)
