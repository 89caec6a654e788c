"""τ, δ and the bandwidth of the paper's steps, where the user leaves them to the data."""

import numpy as np

from dissd.families import Loss
from dissd.families.huber import EFFICIENT_DELTA
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.paper import Scale, ScaleTotals
from dissd.strategy.methods import bandwidths
from dissd.strategy.problem import Problem
from dissd.support.types import Floats

MANY_TERMS = 100
"""With more terms than this most are taken to be zero, and their spread sets τ."""

_THRESHOLD_FACTORS = (1.0, 1.0, 1.0, 1.1, 1.25)
"""By step. A real term that is dropped early misleads its neighbours; a false one soon leaves."""
_MOST_SCALE_ROUNDS = 8


def threshold_at(step: int, terms: int, spread: float) -> float:
    """τ, from the spread of a debiased term that is truly zero."""
    factor = _THRESHOLD_FACTORS[min(step, len(_THRESHOLD_FACTORS)) - 1]
    return float(factor * np.sqrt(2 * np.log(max(terms, 2))) * spread)


def spread_about_zero(values: Floats) -> float:
    """The standard deviation of normal values with mean zero, unmoved by a few large ones."""
    return 1.4826 * float(np.median(np.abs(values)))


def residual_scale(problem: Problem, beta: Floats) -> Procedure[float]:
    """A robust scale of the residuals, or 1 if the loss needs none."""
    options, scale = problem.options, 1.0
    if options.delta:
        return options.delta / problem.outcome_spread / EFFICIENT_DELTA
    if options.is_robust:
        for _ in range(_MOST_SCALE_ROUNDS):
            guess = scale
            totals = yield from _residual_sums(
                problem, bandwidths.loss_at(problem, guess, 0), beta, guess
            )
            scale = bandwidths.measured_scale(problem, totals.ladder, guess, 0)
            if guess / 16 < scale < 4 * guess:  # Outside this range the rungs are far apart.
                break
    return scale


def gradient_noise(problem: Problem, loss: Loss, beta: Floats) -> Procedure[float]:
    """Σψ² over all rows."""
    totals = yield from _residual_sums(problem, loss, beta, 1.0)
    return float(totals.noise)


def _residual_sums(
    problem: Problem, loss: Loss, beta: Floats, scale: float
) -> Procedure[ScaleTotals]:
    terms = np.flatnonzero(beta)
    query = Scale(**problem.frame, loss=loss, terms=terms, scale=scale, beta=beta[terms])
    return (yield from query.ask("the residual scale"))


def step_loss(problem: Problem, scale: float) -> Loss:
    return problem.family.paper_loss(bandwidths.widths_at(problem, scale, 0))


def narrowed(scale: float, loss: Loss, curvature: float) -> float:
    """The residual scale that a step's Ĥ implies, so that the widths follow the fit for free.

    It never grows: outliers lower Ĥ, and must not widen the loss.
    """
    implied = loss.implied_scale(curvature)
    return scale if implied is None else float(np.clip(implied, scale / 4, scale))
