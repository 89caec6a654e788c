"""Firth's penalty, which is half the log determinant of the model's information.

Its gradient is that of pseudo-data, by each row's leverage. A site works that out from the last
round's inverse Hessian, so the rounds converge only linearly.
"""

import numpy as np

from dissd.strategy.fitted import Fit
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.model import Firth
from dissd.strategy.problem import Problem
from dissd.support.types import Floats

NO_INTERVAL = "the outcome is completely separated, so Firth's fit can predict but has no intervals"


def penalty_at(model: Submodel, beta: Floats) -> Firth:
    """`beta` is where the model's sums were taken."""
    terms = np.union1d(model.terms, np.flatnonzero(beta))
    at, inverse = np.searchsorted(terms, model.terms), np.zeros((len(terms), len(terms)))
    inverse[np.ix_(at, at)] = model.inverse
    return Firth(terms, beta[terms], inverse)


def damping(step: Floats, last_step: Floats, hessian: Floats) -> float:
    """The Hessian lacks the penalty's curvature, so a step that turns back is cut."""
    turn = float(step @ hessian @ last_step) / max(float(last_step @ hessian @ last_step), 1e-300)
    return 1 / (1 - min(max(turn, -1.0), 0.0))


def is_completely_separated(problem: Problem, fit: Fit) -> bool:
    """Whether the rows' whole loss is no more than the penalty alone would leave."""
    assert fit.inference is not None
    is_penalised = problem.options.firth and problem.family.can_be_separated
    return is_penalised and fit.inference.totals.loss < len(fit.support)
