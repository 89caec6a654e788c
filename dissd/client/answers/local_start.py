"""The paper's starting value: an ℓ1-penalised fit to one site's labelled rows."""

import numpy as np

from dissd.client.answers.objective.objective import Objective
from dissd.families import Loss
from dissd.support.types import Floats, Ints

_PENALTY_FACTOR = 0.7
_LINKED_PENALTY_FACTOR = 0.9
"""Larger, because the steps divide by a curvature that vanishes at an overconfident start."""
_ITERATIONS = 2000


def penalised_fit(
    objective: Objective, free: Ints, penalty: float | None, *, own_widths: bool
) -> tuple[Floats, float]:
    """The coefficients, unpenalised at the positions `free`, and the penalty."""
    loss = _local_loss(objective, own_widths)
    count, width = objective.block.shape
    eta = np.zeros(count) + objective.rows.offset
    if loss.has_finite_intercept(objective.rows.y):
        eta = eta + loss.best_shift(eta, objective.rows.y)
    noise = np.sqrt(np.mean(loss.psi(eta, objective.rows.y) ** 2) * np.mean(objective.block**2))
    if penalty is None:
        factor = _LINKED_PENALTY_FACTOR if loss.has_link else _PENALTY_FACTOR
        penalty = float(factor * noise * np.sqrt(np.log(max(width, 2)) / count))
    penalties = np.full(width, penalty)
    penalties[free] = 0.0
    return _proximal_descent(objective, loss, penalties, tolerance=1e-7 * noise), penalty


def _local_loss(objective: Objective, own_widths: bool) -> Loss:
    """The loss with widths that suit this site, since no study-wide scale exists yet."""
    spread = (
        1.4826 * float(np.median(np.abs(objective.rows.y - np.median(objective.rows.y)))) or 1.0
    )
    return objective.loss.for_local_start(spread, keep_width=not own_widths)


def _proximal_descent(
    objective: Objective, loss: Loss, penalties: Floats, tolerance: float
) -> Floats:
    """FISTA with backtracking and restarts."""
    x, y = objective.block, objective.rows.y
    beta = ahead = np.zeros(x.shape[1])
    momentum, curvature = 1.0, 0.1
    for _ in range(_ITERATIONS):
        eta = x @ ahead + objective.rows.offset
        value, gradient = loss.value(eta, y).mean(), loss.psi(eta, y) @ x / len(y)
        while True:
            target = ahead - gradient / curvature
            update = np.sign(target) * np.maximum(np.abs(target) - penalties / curvature, 0.0)
            move = update - ahead
            bound = value * (1 + 1e-12) + gradient @ move + curvature * (move @ move) / 2
            if loss.value(x @ update + objective.rows.offset, y).mean() <= bound:
                break
            curvature *= 2
        if curvature * np.abs(move).max() <= tolerance:
            return np.asarray(update)
        if move @ (update - beta) < 0:
            momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        ahead = update + (momentum - 1) / following * (update - beta)
        beta, momentum = update, following
    return beta
