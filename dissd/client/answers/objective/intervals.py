"""The interval round's sums, for a loss that adds up over rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dissd.client.answers.objective.sandwich import Residuals, evenness, unbiased_residuals
from dissd.numerics.matrix.matrix import Matrix
from dissd.protocol.messages import Reply
from dissd.protocol.queries.intervals import Intervals, IntervalTotals
from dissd.support.types import AnyArray, Floats, Json

if TYPE_CHECKING:
    from dissd.client.answers.objective.objective import Local, Objective


def interval_sums(objective: Objective, query: Intervals) -> Reply:
    local, x = objective.at(query.beta, query.curvature), objective.rows.x
    leverage = objective.firth_leverage(query)
    residuals = _residuals(objective, local, query, leverage)

    u = x.projected(query.omega, query.terms, query.correction)
    score, information = u.left_product(local.psi), u.products(local.curvature, x)
    if local.low_rank is not None:
        information -= (u.left_product(local.low_rank) * x.left_product(local.low_rank)).sum(axis=0)
    chosen, columns = u.columns(query.joint), x.columns(query.joint)
    more = _variances(u, chosen, score, local, residuals, query)
    if leverage is not None:
        more["penalised_score"] = u.left_product(objective.penalised(leverage).at(query.beta).psi)
    if query.wants_own_information:
        more["own_information"] = local.hessian_diagonal(u)
    if query.evenness:
        more["evenness"] = evenness(objective, local, chosen)
    if query.density:
        more |= _densities(objective, local)
    if query.site_sd is not None:
        more["sd_cross"] = u.left_product(local.extras["sd_cross"])
    totals = IntervalTotals(
        loss=objective.values(query.beta, local).sum(),
        psi_squares=float(objective.unweighted(local.psi) @ local.psi),
        weight=local.curvature.sum(),
        score=score,
        information=information,
        cross=local.hessian_times(chosen) @ columns,
        **more,
    )
    own = {}
    if not local.prior and len(local.eta):
        own = _own_intercept(local, residuals, chosen, columns)
    return totals.to_reply(own=own, row_weights=local.row_weights)


def _residuals(
    objective: Objective, local: Local, query: Intervals, firth_leverage: Floats | None
) -> Residuals:
    """What stands for the variance of each row's ψ. `model` leaves a common factor out."""
    loss, clusters = objective.loss, objective.rows.clusters
    if query.se == "model":
        if not loss.has_link:
            return Residuals((np.ones_like(local.psi),), None)
        variance = np.maximum(loss.curvature(local.eta, objective.rows.y), 1e-300)
        return Residuals((local.curvature / np.sqrt(variance),), None)
    residuals = Residuals((local.psi,), clusters)
    if query.inverse is not None:
        residuals = unbiased_residuals(objective, local, query.inverse, query.usual_variance)
    if firth_leverage is not None:
        # Rows that are separated have no residuals, but their pseudo-data do.
        residuals = residuals.adding(np.sqrt(firth_leverage / 2))
    return residuals.adding(local.psi_sd)


def _variances(
    u: Matrix, chosen: Floats, score: Floats, local: Local, residuals: Residuals, query: Intervals
) -> Json:
    """The `meat` and the `joint_meat`, and with random intercepts their part of the first."""
    centre = None if local.low_rank is None else u.left_product(local.shares)
    found = {}
    if query.site_sd is not None and centre is not None:
        # The prior acts as one more row, at minus the site's centre.
        between = centre * np.sqrt(query.dispersion * local.prior)
        found["between"] = between**2
    if query.se == "cluster":
        meat, joint_meat = score**2, np.outer(score[query.joint], score[query.joint])
    elif query.se == "model" and query.site_sd is not None:
        meat = query.dispersion * local.hessian_diagonal(u)
        joint_meat = query.dispersion * local.hessian_times(chosen) @ chosen
    else:
        if query.density and not local.prior:
            # A centre drawn from the few rows near the fit adds to the spread of the others.
            share, spread = _centring(local.curvature)
            residuals = residuals.times(
                np.sqrt(np.maximum(1 - share, 0) / np.maximum(spread, 0.01))
            )
        meat = residuals.variances(u if centre is None else u.centred(centre))
        joint_meat = residuals.covariance(local.centred(chosen))
        if found:
            meat += found["between"]
            joint_meat += np.outer(between[query.joint], between[query.joint])
    return found | {"meat": meat, "joint_meat": joint_meat}


def _own_intercept(
    local: Local, residuals: Residuals, chosen: Floats, columns: Floats
) -> dict[str, AnyArray]:
    covariance = residuals.covariance(
        np.column_stack([np.ones(len(chosen)), local.centred(chosen)])
    )
    return {
        "intercept": np.array([local.shift, local.curvature.sum(), covariance[0, 0]]),
        "means": local.shares @ columns,
        "with_intercept": covariance[0, 1:],
    }


def _densities(objective: Objective, local: Local) -> dict[str, float]:
    exact = objective.weighted(objective.loss.exact_curvature(local.eta, objective.rows.y))
    (total, squares), smoothed = _traces(local, exact), _traces(local, local.curvature)[0]
    return {"density_total": total, "density_squares": squares, "smoothed_total": smoothed}


def _centring(weights: Floats) -> tuple[Floats, Floats]:
    """Each row's share in the site's weighted centre, and its relative variance about it."""
    share = weights / max(weights.sum(), 1e-300)
    return share, 1 - 2 * share + share @ share


def _traces(local: Local, weights: Floats) -> tuple[float, float]:
    """Σw and Σw², less what the site's own intercept takes: the traces of M and M².

    M = diag(w) - wwᵀ / Σw, so a row that the intercept alone has put at zero counts for nothing.
    """
    if local.prior:
        return float(weights.sum()), float(weights @ weights)
    share, spread = _centring(weights)
    return float(weights @ (1 - share)), float(weights**2 @ spread)
