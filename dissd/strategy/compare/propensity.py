"""The propensity model. As a net, its penalty is chosen for balance and not for prediction.

Any penalty leaves a share of the crude imbalance, and so of the bias. Lowering every weight by that
share of the mean weight removes it, where a smaller penalty would separate the arms.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.protocol.queries.compare import Balance, BalanceTotals
from dissd.protocol.queries.path import NO_FOLD
from dissd.strategy.compare.arms import Baseline, effective_sizes, weighted_means
from dissd.strategy.compare.models import Fitted, all_terms
from dissd.strategy.compare.propensity_problem import PropensityProblem, loss_of
from dissd.strategy.model import Model
from dissd.strategy.net.descent import Descent, Goal
from dissd.strategy.prepare.pool import pool_correlations
from dissd.support.types import Floats, Ints, Json

_SHARES_OF_CHANCE = np.array([1.6, 0.8, 0.4, 0.2, 0.1, 0.05])
"""The penalties, by the imbalance that each may leave in a term, over that of a random split."""
_MOST_ROUNDS, _GAIN = 11, 0.05
_SIGNAL = 0.05
"""The share of an outcome's variance that is feared to lie along the remaining imbalance."""
_FURTHER, _MOST_LOWERING = np.array([0.9, 1.1, 1.4, 2.0]), 0.85


def propensity_model(
    problem: PropensityProblem, baseline: Baseline, estimand: str, known: Ints
) -> Procedure[Fitted]:
    if not problem.usable_slopes.any():
        terms = np.arange(problem.first_slope)
        start, curvature = problem.intercept_alone(), baseline.rows.prod() / baseline.rows.sum()
        account = {"model": "all terms", "terms": 0}
        return Fitted(terms, start[None, terms], curvature * np.eye(len(terms)), account)
    if found := (yield from all_terms(problem)):
        return found
    descent = yield from _nets(replace(problem, select="sparse"), known)
    weigh = partial(_weigh, problem, baseline, estimand, descent.terms)
    betas = descent.beta[:, 0, descent.terms]
    totals, left = yield from weigh(np.vstack([betas, 0 * betas[:1]]), None, "choosing the penalty")
    best, share = _best(left, (1 / effective_sizes(totals)).sum(axis=1))

    # Weights stop at zero, so the share that is left says only roughly how far to lower them.
    unit, crude = totals.weights[best, :, 0] / totals.weights[-1, :, 0], left[-1]
    tried = np.minimum(share * _FURTHER, _MOST_LOWERING)
    _, left = yield from weigh(betas[[best] * len(tried)], np.outer(tried, unit), "setting weights")
    lowering = float(np.interp(0.0, -left @ crude, tried))
    account = {
        "model": "elastic net",
        "terms": int(np.count_nonzero(descent.beta[best, 0, problem.first_slope :])),
        "penalty": float(descent.penalties[best]),
        "lowering": lowering,
        "limited_by_policy": bool(descent.is_full),
    }
    return Fitted(descent.terms, betas[[best]], None, account, lowering=lowering * unit[None])


def _weigh(
    problem: PropensityProblem,
    baseline: Baseline,
    estimand: str,
    terms: Ints,
    betas: Floats,
    lowering: Floats | None,
    label: str,
) -> Procedure[tuple[BalanceTotals, Floats]]:
    """The totals, and for each model the standardised differences that it leaves."""
    fields: Json = problem.of_outcome | {"estimand": estimand}
    query = Balance(**fields, terms=terms, betas=np.ascontiguousarray(betas), lowering=lowering)
    totals = yield from query.ask(f"{label} by balance")
    return totals, baseline.differences(weighted_means(totals))[:, problem.usable_slopes]


def _best(left: Floats, variances: Floats) -> tuple[int, float]:
    """The penalty with the least error after lowering, and the share of imbalance that it leaves.

    Last in each array is the model without slopes. Errors are in units of the outcome's variance.
    """
    crude = left[-1]
    shares = np.clip(left[:-1] @ crude / max(crude @ crude, 1e-300), 0.0, _MOST_LOWERING)
    bias = _SIGNAL * ((left[:-1] - np.outer(shares, crude)) ** 2).sum(axis=1)
    errors = (bias + variances[:-1] - shares * (2 - shares) * variances[-1]) / (1 - shares) ** 2
    best = int(errors.round(14).argmin())
    return best, float(shares[best])


def _nets(problem: PropensityProblem, known: Ints) -> Procedure[Descent]:
    """They need not converge, since the balance that they leave is measured."""
    pool, start = pool_correlations(problem, None), problem.intercept_alone()
    goal = Goal(problem, Model(loss_of(problem)), pool, np.union1d(known, [problem.first_slope]))
    terms = np.flatnonzero(start)
    first = yield from goal.ask(
        terms, start[None], np.array([NO_FOLD]), np.zeros((0, len(terms))), "the propensity model"
    )
    chance = math.sqrt(first.psi_squares[0, 0]) / problem.rows
    penalties = _SHARES_OF_CHANCE * chance / problem.options.l1_ratio
    descent = Descent(goal, penalties, start, replace(first, fold_rows=np.zeros(0)))
    levels = np.arange(len(penalties))[::-1]
    for _ in range(_MOST_ROUNDS):
        descent.propose((levels, 0 * levels))
        if not len(levels := levels[descent.gain[levels, 0] > _GAIN]):
            break
        label = f"the propensity model: {len(descent.terms):,} terms"
        yield from descent.evaluate((levels, 0 * levels), label)
    return descent
