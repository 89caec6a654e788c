"""The three starts of the paper's steps: local, random and proximal."""

import numpy as np

from dissd.families import Loss
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.paper import LocalStart, Proximal
from dissd.strategy.methods import bandwidths
from dissd.strategy.methods.paper.tuning import residual_scale
from dissd.strategy.problem import Problem
from dissd.support.errors import FederationError, RefusalError
from dissd.support.types import Floats, Json

PROXIMAL_ROUNDS = 10
_PENALTY_FACTOR = 0.7


def starting_value(problem: Problem) -> Procedure[tuple[Floats, Json]]:
    """The coefficients, and the settings that were resolved in finding them."""
    start = {"local": _local, "random": _random, "proximal": _proximal}[problem.options.start]
    return (yield from start(problem))


def _local(problem: Problem) -> Procedure[tuple[Floats, Json]]:
    """The master site's ℓ1-penalised fit."""
    options, master, terms = problem.options, problem.master, np.flatnonzero(problem.usable)
    if master is None:
        raise RefusalError(
            "the local start needs a master site, but no site tells its size; "
            "name one with --master, or use --start proximal"
        )
    query = LocalStart(
        **problem.frame,
        loss=bandwidths.loss_at(problem, 1.0, 0),
        terms=terms,
        own_widths=options.delta is None,
        penalty=options.start_penalty,
        free=np.arange(problem.first_slope),
    )
    answer = yield from query.ask(f"the penalised fit of site '{master}'", sites=(master,))
    sent = answer.own[master].get("beta")
    if sent is None or sent.shape != terms.shape:
        raise FederationError(f"site '{master}' sent a malformed starting value")
    beta = np.zeros(problem.term_count)
    beta[terms] = sent
    return beta, {"master": master, "start_penalty": answer.info[master].get("penalty")}


def _random(problem: Problem) -> Procedure[tuple[Floats, Json]]:
    """Independent normal slopes, whose vector is about one residual scale long."""
    beta, slopes = problem.intercept_alone(), problem.usable_slopes
    scale = yield from residual_scale(problem, beta)
    draws = np.random.default_rng(problem.options.seed).standard_normal(slopes.sum())
    beta[slopes] = scale * draws / np.sqrt(max(len(draws), 1))
    return beta, {}


def _proximal(problem: Problem) -> Procedure[tuple[Floats, Json]]:
    """Proximal gradient descent on all the sites' rows, stopped early.

    The length of each move comes from the curvature that the one before it met. A move that
    raises the penalised loss is taken back, and costs its round.
    """
    beta = problem.intercept_alone()
    scale = yield from residual_scale(problem, beta)
    loss = bandwidths.loss_at(problem, scale, 0, far=True)
    value, gradient, noise, curvature = yield from _proximal_sums(problem, loss, beta, 1)
    penalty = problem.options.start_penalty
    if penalty is None:
        penalty = _PENALTY_FACTOR * float(
            np.sqrt(noise * np.log(problem.term_count + 1) / problem.rows)
        )
    settings = {"start_penalty": penalty}
    penalties = np.where(problem.usable, penalty, np.inf)
    penalties[: problem.first_slope] = 0.0

    def moved(curvature: float) -> Floats:
        target = beta - gradient / curvature
        return np.asarray(np.sign(target) * np.maximum(np.abs(target) - penalties / curvature, 0.0))

    def charge(beta: Floats) -> float:
        return penalty * float(np.abs(beta[problem.first_slope :]).sum())

    sharpest = curvature = max(curvature, 1e-3 * noise / scale**2, 1e-300)
    for number in range(2, PROXIMAL_ROUNDS + 1):
        trial = moved(curvature)
        move = trial - beta
        if not move.any():
            return beta, settings
        new_value, new_gradient, *_ = yield from _proximal_sums(problem, loss, trial, number)
        met = float((new_gradient - gradient) @ move / (move @ move))
        if new_value + charge(trial) <= value + charge(beta):
            beta, value, gradient, curvature = (
                trial,
                new_value,
                new_gradient,
                max(met, curvature / 10),
            )
        else:
            curvature = min(max(met, 2 * curvature), 1e3 * curvature)
        sharpest = max(sharpest, curvature)
    # No round checks the last move, so it is a cautious one.
    return moved(sharpest), settings


def _proximal_sums(
    problem: Problem, loss: Loss, beta: Floats, number: int
) -> Procedure[tuple[float, Floats, float, float]]:
    """Means over all rows of the loss, the gradient, ψ² and the curvature."""
    terms = np.flatnonzero(beta)
    query, rows = Proximal(**problem.frame, loss=loss, terms=terms, beta=beta[terms]), problem.rows
    label = f"proximal start, round {number} of {PROXIMAL_ROUNDS}"
    totals = yield from query.ask(label, snapshot=problem.snapshot(beta))
    return (
        totals.loss / rows,
        totals.gradient / rows,
        totals.psi_squares / rows,
        totals.curvature / rows,
    )
