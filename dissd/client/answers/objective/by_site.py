"""A site's own effects and its part in the refits, for a loss that adds up over rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dissd.data.design.design import Design
from dissd.numerics.collinearity import dependent_terms
from dissd.numerics.matrix.dense import by_cluster
from dissd.numerics.roots import increasing_root
from dissd.protocol.messages import Reply
from dissd.protocol.queries.by_site import OwnEffects, OwnFit
from dissd.support.types import Flags, Floats

if TYPE_CHECKING:
    from dissd.client.answers.objective.objective import Local, Objective


REACH = 15.0
"""How far a term's own effect may move the predictor of its most extreme row."""


def own_fit(objective: Objective, query: OwnFit) -> Reply:
    rows, loss, count = objective.rows, objective.loss, len(objective.rows.y)
    has_intercept = query.intercept != "none"
    if count <= has_intercept or (has_intercept and not loss.has_finite_intercept(rows.y)):
        return Reply()
    loss = loss.widened(min((query.rows / count) ** (1 / 3), 4.0))
    # With a shared intercept too, a difference in baseline is no difference in slope.
    objective = objective.alone(loss, has_intercept=has_intercept)
    local = objective.at(query.beta)

    # A row's information is its curvature under a link, and a share of the site's otherwise.
    unit = local.curvature if loss.has_link else objective.weighted(np.ones(count))
    x = objective.block - has_intercept * (unit @ objective.block) / unit.sum()
    x[:, np.abs(x).max(axis=0) < 1e-9] = 0.0
    x[:, without_reference(query, x)] = 0.0
    model_sd, free = np.sqrt(objective.weighted(unit)), 1 - has_intercept * unit / unit.sum()
    psi = local.psi / np.sqrt(np.maximum(free, 0.01))
    clusters = np.arange(count) if rows.clusters is None else rows.clusters
    observed, expected = (by_cluster(part, clusters) @ x for part in (psi, model_sd))
    pearson = np.bincount(clusters, psi) / np.maximum(np.bincount(clusters, model_sd), 1e-150)
    change, information = _own_effects(objective, local, query.beta, x, has_intercept)
    effects = OwnEffects(
        change=change,
        information_there=information,
        score=-local.psi @ x,
        information=unit @ x**2,
        observed_variance=(observed**2).sum(axis=0),
        model_variance=(expected**2).sum(axis=0),
        model_variance_squares=(expected**4).sum(axis=0),
        units=len(pearson),
        residual_squares=float(pearson @ pearson),
        residual_fourths=float((pearson**4).sum()),
        curvature=local.curvature.sum(),
        unit_curvature=unit.sum(),
    )
    return Reply(own=effects.to_sums(), row_weights=local.row_weights)


def without_reference(query: OwnFit, x: Floats) -> list[int]:
    """The positions of a factor's terms that are collinear here, as without its reference level."""
    found = []
    for group in (g for g in Design.from_text(query.design).groups.values() if len(g) > 1):
        at = np.flatnonzero(
            np.isin(query.terms - (query.intercept == "shared"), group) & x.any(axis=0)
        )
        if len(at) > 1:
            for term, parts in dependent_terms(x[:, at].T @ x[:, at]).items():
                found += at[[term, *parts]].tolist()
    return found


def _own_effects(
    objective: Objective, local: Local, beta: Floats, x: Floats, has_intercept: bool
) -> tuple[Floats, Floats]:
    """How far each coefficient alone would move, and its information there.

    Under a link the move has Firth's penalty, and so is finite.
    """
    loss, y = objective.loss, objective.rows.y[:, None]
    weights = objective.weighted(np.ones(len(y)))

    def slope_at(change: Floats, is_penalised: bool = loss.has_link) -> tuple[Floats, Floats]:
        eta = local.eta[:, None] + x * change
        if has_intercept:
            eta = eta + loss.best_shift(eta, y, weights)
        psi, curvature = (weights[:, None] * f(eta, y) for f in (loss.psi, loss.curvature))
        total = np.maximum(curvature.sum(axis=0), 1e-300)
        centred = x - has_intercept * (curvature * x).sum(axis=0) / total
        parts = curvature * centred**2
        information = parts.sum(axis=0)
        if is_penalised:
            leverage = parts / np.maximum(information, 1e-300) + has_intercept * curvature / total
            more_y, more_weights = loss.with_pseudo_data(y, weights[:, None], leverage)
            psi = more_weights * loss.psi(eta, more_y)
        return (psi * centred).sum(axis=0), information

    size = 1.0 if loss.has_link else max(float(np.abs(local.eta - objective.rows.y).max()), 1e-9)
    reach = REACH * size / np.maximum(np.abs(x).max(axis=0), 1e-9)
    change = increasing_root(slope_at, -reach * x.any(axis=0), reach * x.any(axis=0), 1e-9)
    information = slope_at(change)[1]
    if loss.has_link:
        ends = (slope_at(end, is_penalised=False)[0] for end in (-reach, reach))
        information *= follows_the_rows(beta, change, *ends)
    return change, information


def follows_the_rows(beta: Floats, change: Floats, below: Floats, above: Floats) -> Flags:
    """False where the rows send a coefficient to infinity, and its penalty turns it the other way.

    `below` and `above` are the loss's slopes far to either side. One patient, who had the event,
    would otherwise make a harmful term look protective.
    """
    side = 1.0 * (above <= 0) - (below >= 0)
    return np.asarray((side == 0) | ((side * change > 0) & (side * (beta + change) > 0)))


def refit_sums(objective: Objective, betas: Floats) -> tuple[Floats, ...]:
    """Each row's ψ and curvature, then the fields of `RefitTotals`, for all the fits at once."""
    rows, loss, block = objective.rows, objective.loss, objective.block
    y, has_own = rows.y[:, None], objective.has_own_intercept
    eta = block @ betas.T + np.reshape(rows.offset, (-1, 1))
    if has_own and len(y):
        eta = eta + loss.best_shift(eta, y, rows.weights)
    value, psi, curvature = (
        objective.weighted(part(eta, y).T) for part in (loss.value, loss.psi, loss.curvature)
    )
    x = np.broadcast_to(block, (len(betas), *block.shape))
    if has_own:
        means = curvature @ block / np.maximum(curvature.sum(axis=1, keepdims=True), 1e-300)
        x = x - means[:, None, :]
    scores = x * psi[:, :, None]
    if rows.clusters is not None:
        summing = by_cluster(np.ones(len(y)), rows.clusters)
        scores = np.array([summing @ own for own in scores])
    return (
        psi,
        curvature,
        np.full(len(betas), float(max(len(y) - has_own, 0))),
        value.sum(axis=1),
        objective.unweighted(psi**2).sum(axis=1),
        curvature.sum(axis=1),
        scores.sum(axis=1),
        (x.transpose(0, 2, 1) * curvature[:, None, :]) @ x,
        scores.transpose(0, 2, 1) @ scores,
    )
