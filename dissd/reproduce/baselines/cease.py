"""CEASE with averaging, of Fan, Guo and Wang, for least squares."""

import warnings

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from dissd.reproduce.baselines.common import Stopwatch, Task, Trace
from dissd.reproduce.baselines.lasso import local_lasso, pooled_lasso
from dissd.support.types import Floats

_DAMPING_FACTORS = (1, 2, 4, 8)
_EXPLODED = 1e6


def usual_damping(task: Task) -> float:
    """α = 0.15 p / n."""
    rows, terms = task.sites[0][0].shape
    return float(0.15 * terms / rows)


def tuned_cease(task: Task, steps: int) -> Trace:
    """The α that ends best. λ is the pooled lasso's, whose fit is CEASE's fixed point."""
    penalty, damping = pooled_lasso(task).penalty, usual_damping(task)
    traces = (cease(task, steps, penalty, factor * damping) for factor in _DAMPING_FACTORS)
    return min(traces, key=lambda trace: task.score(trace.path[-1]))


def cease(task: Task, steps: int, penalty: float, damping: float) -> Trace:
    """Every site takes CSL's step, held to the last estimate by α |β − βₜ|² / 2. Then average."""
    trace, watch = local_lasso(task), Stopwatch()
    trace.penalty, ridge = penalty, damping * np.eye(len(trace.path[0]))
    roots = [cholesky(x.T @ x / len(x) + ridge) for x, _ in task.sites]
    while len(trace.path) <= steps and not trace.diverged:
        beta = trace.path[-1]
        gradient = task.gradient(beta)
        trace.path.append(np.mean([_step(root, beta, gradient, penalty) for root in roots], axis=0))
        trace.seconds.append(watch.lap())
        trace.diverged = bool(np.abs(trace.path[-1]).max() > _EXPLODED)
    return trace


def _step(root: Floats, beta: Floats, gradient: Floats, penalty: float) -> Floats:
    """With R'R the site's Hessian plus α, its problem is a plain lasso on the rows of R."""
    target = root @ beta - solve_triangular(root, gradient, trans="T", check_finite=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        _, path, _ = lasso_path(
            np.asfortranarray(root),
            target,
            alphas=[penalty / len(root)],
            precompute=False,
            coef_init=beta.copy(),
            tol=1e-6,
            max_iter=100_000,
            check_input=False,
        )
    return np.asarray(path[:, 0])
