"""The final sparse model where rows are too scarce to tell an effect from its proxies."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from dissd.selection.pruning import threshold
from dissd.strategy.methods.default import tuning
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.problem import Problem
from dissd.support.types import Floats


def is_scarce(problem: Problem, rows: float) -> bool:
    """Whether so many rows are too few to choose among the terms."""
    choices = int((problem.usable & ~problem.forced).sum())
    return choices > rows and rows < tuning.ROWS_PER_LOG_TERMS * np.log(choices)


def elastic_net(problem: Problem, model: Submodel, working_model: Submodel) -> Floats:
    """The quadratic model's penalised minimum on the working set, as coefficients of all terms."""
    terms, beta = working_model.terms, np.zeros(problem.term_count)
    if not len(terms):
        return beta
    # The penalty fades for terms far beyond the threshold, as it would only bias them.
    share = np.clip(tuning.NET_FADES_AT - model.z[terms] / threshold(problem.term_count), 0.0, 1.0)
    share[problem.forced[terms]] = 0.0
    hessian, size = working_model.hessian, np.diag(working_model.hessian)
    penalty = share * tuning.NET_PENALTY * np.sqrt(model.dispersions[terms] * size)
    # With each coefficient split into two non-negative parts, this is a least squares problem.
    signs = np.array([[1.0, -1.0], [-1.0, 1.0]])
    root = cholesky(
        np.kron(signs, hessian) + np.diag(np.tile((tuning.NET_RIDGE * share + 1e-8) * size, 2))
    )
    target = np.r_[model.target[terms] - penalty, -model.target[terms] - penalty]
    parts = nnls(root, solve_triangular(root, target, trans="T"), maxiter=100 * len(root))[0]
    beta[terms] = parts[: len(terms)] - parts[len(terms) :]
    return beta


def lone_scores(model: Submodel, beta: Floats) -> Floats:
    """The gradient at `beta`, in the units of `NET_PENALTY`."""
    sums = model.sums
    neg_gradient = model.target - beta[sums.working_set] @ sums.columns
    return np.asarray(
        np.abs(neg_gradient) / np.sqrt(model.dispersions * np.maximum(sums.diagonal, 1e-300))
    )
