"""Debias-DC of Battey and others (2018): one average of debiased lassos, for least squares."""

import itertools

import numpy as np
from sklearn.linear_model import Lasso

from dissd.numerics.scio.solver import solve_rows
from dissd.reproduce.baselines.common import Stopwatch, Task, Trace
from dissd.reproduce.draws import Sample
from dissd.support.types import Floats

_PENALTY_FACTORS = (0.1, 0.3, 1.0)
_SLACK_FACTORS = (0.4, 0.7, 1.0)


def tuned_debias_dc(task: Task) -> Trace:
    """λ and μ come from grids of multiples of √(log p / n), and the threshold from all values."""
    rows, terms = task.sites[0][0].shape
    rate, watch = np.sqrt(np.log(terms) / rows), Stopwatch()
    lassos = [
        ([site_lasso(site, factor * rate) for site in task.sites], watch.lap())
        for factor in _PENALTY_FACTORS
    ]
    inverses = [
        ([site_inverse(x, factor * rate) for x, _ in task.sites], watch.lap())
        for factor in _SLACK_FACTORS
    ]
    traces = []
    for (betas, lasso_time), (omegas, inverse_time) in itertools.product(lassos, inverses):
        mean = averaged(task, betas, omegas)
        sparse = (mean * (np.abs(mean) >= threshold) for threshold in (np.inf, *np.abs(mean)))
        traces.append(Trace([min(sparse, key=task.score)], [lasso_time + inverse_time]))
    return min(traces, key=lambda trace: task.score(trace.path[0]))


def site_lasso(site: Sample, penalty: float) -> Floats:
    return np.asarray(Lasso(penalty, fit_intercept=False, max_iter=100_000).fit(*site).coef_)


def site_inverse(x: Floats, slack: float) -> Floats:
    """Javanmard and Montanari's rows: the least m'Sm with |Sm − e|∞ at most μ.

    SCIO's problem is the dual of theirs, and like them raises μ where a row has no solution.
    """
    return np.asarray(solve_rows(x, slack, tolerance=1e-5).omega.toarray())


def averaged(task: Task, betas: list[Floats], omegas: list[Floats]) -> Floats:
    parts = zip(task.sites, betas, omegas, strict=True)
    debiased = [beta - omega @ task.gradient(beta, [site]) for site, beta, omega in parts]
    return np.asarray(np.mean(debiased, axis=0))
