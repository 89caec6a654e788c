"""A site's sums in one round of the default method."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from dissd.client.answers.objective.building import firth_leverage, objective_of
from dissd.client.answers.objective.objective import Local, Objective
from dissd.client.answers.objective.random_intercept import RandomIntercept
from dissd.client.site import Site
from dissd.numerics.matrix.matrix import Matrix
from dissd.numerics.residual_scale import ladder_sums
from dissd.protocol.messages import Reply
from dissd.protocol.queries.step import Step, StepTotals
from dissd.support.types import Floats, Json


def step(site: Site, query: Step) -> Reply:
    """The loss, the gradient, Ĥ, Σψ² and the Hessian columns of the working set."""
    objective = objective_of(site, query)
    x, y, beta = objective.rows.x, objective.rows.y, query.beta[0]
    local = objective.at(beta, "majoriser" if query.use_majoriser else "smooth")
    weights = curvature = local.curvature
    if query.use_majoriser:
        curvature = objective.weighted(objective.loss.curvature(local.eta, y))

    # The Hessian never holds the penalty: the difference would be a rare term's carriers alone.
    minimised, descent = objective, local
    if (leverage := firth_leverage(objective, query)) is not None:
        minimised = objective.penalised(leverage)
        descent = minimised.at(beta)
    values = minimised.values(beta, descent)

    # One product, and so one pass over the rows, gives the gradient and all the columns.
    factors = [descent.psi[None], local.hessian_times(objective.block[:, query.known :])]
    products = x.left_product(np.concatenate(factors))
    totals = StepTotals(
        loss=values.sum(),
        rise=(values - _previous_values(minimised, query)).sum(),
        psi_squares=_psi_squares(objective, local),
        curvature=curvature.sum(),
        weight=weights.sum(),
        weight_squares=float(weights @ weights),
        gradient=products[0],
        columns=products[1:],
        diagonal=None if query.known else hessian_diagonal(x, local),
        ladder=None if query.scale is None else _ladder(objective, local, query.scale),
        fingerprint=_fingerprint(x) if query.first else None,
        powers=_powers(x) if query.first and query.loss.has_link else None,
        design_effect=_design_effect(objective, local) if query.design_effect else None,
        **_random_intercept(x, descent),
    )
    return totals.to_reply(row_weights={"slope": descent.psi, "curvature": weights})


def hessian_diagonal(x: Matrix, local: Local) -> Floats:
    diagonal = x.squares(local.curvature)
    if local.low_rank is None:
        return diagonal
    return np.asarray(diagonal - (x.left_product(local.low_rank) ** 2).sum(axis=0))


def _previous_values(objective: Objective, query: Step) -> Floats:
    if isinstance(objective, RandomIntercept):
        objective = replace(objective, sd=query.previous_site_sd or objective.sd)
    return objective.values(query.beta[1])


def _psi_squares(objective: Objective, local: Local) -> float:
    parts = [local.psi] if local.psi_sd is None else [local.psi, local.psi_sd]
    return sum(float(objective.unweighted(part) @ part) for part in parts)


def _ladder(objective: Objective, local: Local, scale: float) -> Floats:
    return ladder_sums(local.eta - objective.rows.y, scale, objective.rows.weights)


def _design_effect(objective: Objective, local: Local) -> Floats:
    x, clusters, psi = objective.rows.x, objective.rows.clusters, local.psi
    if local.low_rank is not None:
        x = x.centred(x.left_product(local.shares))
    variance = x.squares(psi**2) if clusters is None else x.cluster_squares(psi, clusters)
    return np.array([variance, x.squares(objective.unweighted(psi**2))])


def _random_intercept(x: Matrix, local: Local) -> Json:
    if "sd_cross" not in local.extras:
        return {}
    scalars = {name: local.extras[name] for name in StepTotals.packed["random"]}
    return scalars | {"sd_cross": x.left_product(local.extras["sd_cross"])}


def _powers(x: Matrix) -> Floats:
    return np.vstack([np.full(x.shape[1], float(x.shape[0])), x.power_sums()])


def _fingerprint(x: Matrix) -> Floats:
    return x.left_product(np.sin(x.right_product(_mixtures(x.shape[1]).T).T + 1.0))


@lru_cache(maxsize=1)
def _mixtures(width: int) -> Floats:
    angles = np.outer([1.0, np.sqrt(2.0)], np.arange(1, width + 1) ** 1.5)
    return np.asarray(np.sin(angles) / np.sqrt(width))
