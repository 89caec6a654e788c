"""The propensity model. As a net, its penalty is chosen for balance and not for prediction."""

import math
from dataclasses import replace

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.protocol.queries.compare import Balance
from dissd.protocol.queries.path import NO_FOLD
from dissd.strategy.compare.arms import Baseline, effective_sizes, weighted_means
from dissd.strategy.compare.models import Fitted, all_terms
from dissd.strategy.compare.propensity_problem import PropensityProblem, loss_of
from dissd.strategy.model import Model
from dissd.strategy.net.descent import Descent, Goal
from dissd.strategy.prepare.pool import pool_correlations
from dissd.support.types import Ints

_SHARES_OF_CHANCE = np.array([1.6, 0.8, 0.4, 0.2, 0.1, 0.05])
"""The penalties, by the imbalance that each may leave in a term, over that of a random split."""
_MOST_ROUNDS, _GAIN = 11, 0.05
_SIGNAL = 0.02
"""The share of an outcome's variance that is feared to lie along the remaining imbalance."""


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
    terms = descent.terms
    betas = np.ascontiguousarray(descent.beta[:, 0, terms])
    query = Balance(**problem.of_outcome, estimand=estimand, terms=terms, betas=betas)  # type: ignore[arg-type]
    totals = yield from query.ask("choosing the penalty by balance")
    left = baseline.differences(weighted_means(totals))[:, problem.usable_slopes]
    # The worst squared bias and the variance, in units of the outcome's variance.
    errors = _SIGNAL * (left**2).sum(axis=1) + (1 / effective_sizes(totals)).sum(axis=1)
    best = int(errors.round(14).argmin())
    account = {
        "model": "elastic net",
        "terms": int(np.count_nonzero(descent.beta[best, 0, problem.first_slope :])),
        "penalty": float(descent.penalties[best]),
        "limited_by_policy": bool(descent.is_full),
    }
    return Fitted(terms, betas[best : best + 1], None, account)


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
