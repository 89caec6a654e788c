"""Whether few effects matter, as a sparse fit assumes, and what to fit if not."""

from enum import Enum

import numpy as np
from scipy.special import chdtri

from dissd.selection.pruning import threshold
from dissd.strategy.methods.default import tuning
from dissd.strategy.methods.default.iterate import NewtonStep
from dissd.strategy.problem import Problem


class Cause(Enum):
    """Why a fit leaves the rounds, as the result says it."""

    ASKED = ""
    SCARCE = "The rows are too few to choose among so many terms"
    DENSE = "The unselected terms' scores showed many weak effects"
    COLLINEAR = "The terms go together too closely to choose among them"
    OVERFITTED = "Without a penalty, the terms together would all but separate the outcome"


def cause_to_leave(
    problem: Problem, step: NewtonStep, first_weight: float, *, is_late: bool
) -> Cause | None:
    """`first_weight` is the summed curvature before any term was fitted."""
    select = problem.options.select
    if select == "elastic-net":
        return Cause.ASKED
    if problem.select == "sparse" and is_scarce(problem, problem.rows - problem.absorbed):
        return Cause.SCARCE
    if select != "auto":
        return None
    if problem.select == "sparse" and _is_arbitrary(problem, step):
        return Cause.COLLINEAR
    if problem.select == "sparse":
        return Cause.DENSE if is_late and effects_are_many(problem, step) else None
    terms = len(step.model.terms)
    has_collapsed = step.model.sums.weight < terms / 2 and first_weight > 2 * terms
    is_many = terms > tuning.ROWS_FOR_ALL_TERMS and problem.family.can_be_separated
    return (
        Cause.OVERFITTED if has_collapsed and is_many and not _rests_on_few(problem, step) else None
    )


def _is_arbitrary(problem: Problem, step: NewtonStep) -> bool:
    """Whether most of the working set is all but made up by the rest, as in a spectrum.

    Rounding then decides which terms are selected.
    """
    model = step.working_model
    is_collinear = model.is_collinear[~problem.forced[model.terms]]
    return bool(is_collinear.sum() > max(len(is_collinear) / 2, tuning.FEW_TWINS))


def _rests_on_few(problem: Problem, step: NewtonStep) -> bool:
    """Whether a term or two make the predictor, as one that restates the outcome does."""
    squares = step.beta[problem.first_slope :] ** 2
    return bool(np.sort(squares)[-2:].sum() > 0.9 * squares.sum())


def is_scarce(problem: Problem, rows: float) -> bool:
    """Whether so many rows are too few to choose among the terms."""
    choices = int((problem.usable & ~problem.forced).sum())
    return choices > rows and rows < tuning.ROWS_PER_LOG_TERMS * np.log(choices)


def effects_are_many(problem: Problem, step: NewtonStep) -> bool:
    """Whether the unselected terms' squared scores are larger than chance would leave them."""
    model, working_model, is_out = step.model, step.working_model, problem.usable
    is_out[model.terms] = False
    if (count := int(is_out.sum())) < 2:
        return False
    squares = np.minimum(model.z[is_out], threshold(problem.term_count)) ** 2
    if squares.mean() < tuning.LEAST_MEAN_SQUARE:
        return False
    # Correlated scores count as fewer. The working set's other terms show how correlated they are.
    sample = working_model.positions[is_out[working_model.terms]]
    terms, sums = model.sums.working_set[sample], model.sums
    shared = sums.columns[sample] - model.columns[:, terms].T @ model.loadings
    correlations = shared**2 / np.outer(model.unexplained[terms], model.unexplained)
    df = count / max(float(correlations[:, is_out].sum(axis=1).mean()) if len(terms) else 1.0, 1.0)
    return bool(squares.mean() > chdtri(df, tuning.DENSITY_LEVEL) / df)


def rows_allow_all(problem: Problem) -> bool:
    """Whether all terms can be fitted without a penalty."""
    terms, events = int(problem.usable.sum()), problem.events
    rows = problem.patients or problem.rows
    if events is not None:
        rows = min(rows, problem.family.scarcer_outcomes(events, problem.rows))
    is_allowed = terms <= min(problem.working_limit, tuning.MOST_EXACT_TERMS)
    return is_allowed and rows - problem.absorbed >= tuning.ROWS_FOR_ALL_TERMS * terms
