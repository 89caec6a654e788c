"""The final sparse model where rows are too scarce to tell an effect from its proxies."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.selection import threshold
from dissd.strategy.problem import Problem
from dissd.support.types import Floats

PENALTY = 1.8
"""In standard errors of a lone term."""

_ROWS_PER_LOG_WIDTH = 12
_RIDGE = 0.4


def is_scarce(problem: Problem, rows: float) -> bool:
    """Whether so many rows are too few to choose among the terms."""
    choices = int((problem.usable & ~problem.forced).sum())
    return choices > rows and rows < _ROWS_PER_LOG_WIDTH * np.log(choices)


def elastic_net(problem: Problem, model: Submodel, whole: Submodel) -> Floats:
    """The quadratic model's penalised minimum on the working set, as coefficients of all terms."""
    terms, beta = whole.terms, np.zeros(problem.width)
    if not len(terms):
        return beta
    # The penalty fades for terms far beyond the threshold, as it would only bias them.
    share = np.clip(3 - model.z[terms] / threshold(problem.width), 0.0, 1.0)
    share[problem.forced[terms]] = 0.0
    hessian, size = whole.hessian, np.diag(whole.hessian)
    penalty = share * PENALTY * np.sqrt(model.noise * size)
    # With each coefficient split into two non-negative parts, this is a least squares problem.
    signs = np.array([[1.0, -1.0], [-1.0, 1.0]])
    root = cholesky(np.kron(signs, hessian) + np.diag(np.tile((_RIDGE * share + 1e-8) * size, 2)))
    target = np.r_[model.target[terms] - penalty, -model.target[terms] - penalty]
    parts = nnls(root, solve_triangular(root, target, trans="T"), maxiter=100 * len(root))[0]
    beta[terms] = parts[: len(terms)] - parts[len(terms) :]
    return beta


def lone_scores(model: Submodel, beta: Floats) -> Floats:
    """The gradient at `beta`, in the units of `PENALTY`."""
    sums = model.sums
    pull = model.target - beta[sums.work] @ sums.columns
    return np.asarray(np.abs(pull) / np.sqrt(model.noise * np.maximum(sums.diagonal, 1e-300)))
