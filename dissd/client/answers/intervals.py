"""A site's sums for the intervals: its rows projected on one direction for each term."""

from collections.abc import Iterator

import numpy as np

from dissd.client.answers.rows import Fitted, fitted_rows, weighted_mean, weighted_products
from dissd.client.site import Site
from dissd.protocol.messages import Reply
from dissd.protocol.queries.intervals import Intervals, IntervalTotals
from dissd.support.types import Floats

_CELLS_AT_ONCE = 4_000_000


def intervals(site: Site, query: Intervals) -> Reply:
    """For each direction v: Σψ(x·v), Σw(x·v)x and the variance of the first."""
    rows, se = fitted_rows(site, query), query.se
    beta, joint = query.beta, query.joint
    eta = rows.block @ beta + rows.offset
    shift = rows.shift(eta) if rows.own_intercept else 0.0
    eta = eta + shift
    psi, weights = _psi_and_weights(rows, eta, query.curvature)
    variances = own_variances = _row_variances(rows, query, eta, psi, weights)
    if query.density and rows.own_intercept:
        # A centre drawn from the few rows near the fit adds to the spread of the others.
        share, spread = _centring(weights)
        variances = own_variances * ((1 - share) / np.maximum(spread, 0.01))

    width = rows.x.shape[1]
    score, information, meat = np.zeros((3, width))
    cross, joint_meat = np.zeros((2, len(joint), len(joint)))
    with_intercept, evenness = np.zeros(len(joint)), np.zeros((2, len(joint)))
    for part, x, projected in _projections(rows, query, weights):
        score += psi[part] @ projected
        information += weighted_products(weights[part], projected, x)
        meat += weighted_products(variances[part], projected, projected)
        chosen = projected.T[joint]
        cross += (chosen * weights[part]) @ x.T[joint].T
        joint_meat += (chosen * variances[part]) @ chosen.T
        with_intercept += chosen @ own_variances[part]
        by_row = chosen**2 * weights[part]
        evenness += by_row.sum(axis=1), (by_row**2).sum(axis=1)
    if se == "cluster":
        meat, joint_meat = score**2, np.outer(score[joint], score[joint])

    totals = IntervalTotals(
        loss=rows.loss.value(eta, rows.y).sum(),
        psi_squares=float(psi @ psi),
        weight=weights.sum(),
        score=score,
        information=information,
        meat=meat,
        cross=cross,
        joint_meat=joint_meat,
        evenness=evenness if query.evenness else None,
        **(_densities(rows, eta, weights) if query.density else {}),
    )
    own = {}
    if rows.own_intercept and len(eta):
        own = {
            "intercept": np.array([shift, weights.sum(), own_variances.sum()]),
            "means": weighted_mean(rows.x[:, joint], weights),
            "with_intercept": with_intercept,
        }
    return totals.to_reply(own=own, row_weights={"slope": psi, "curvature": weights})


def _densities(rows: Fitted, eta: Floats, weights: Floats) -> dict[str, float]:
    total, squares = _traces(rows, rows.loss.exact_curvature(eta, rows.y))
    smoothed = _traces(rows, weights)[0]
    return {"density_total": total, "density_squares": squares, "smoothed_total": smoothed}


def _psi_and_weights(rows: Fitted, eta: Floats, kind: str) -> tuple[Floats, Floats]:
    loss, y = rows.loss, rows.y
    if kind == "paper":
        return loss.paper_terms(eta, y)
    curvature = loss.exact_curvature if kind == "exact" else loss.curvature
    return loss.psi(eta, y), curvature(eta, y)


def _row_variances(
    rows: Fitted, query: Intervals, eta: Floats, psi: Floats, weights: Floats
) -> Floats:
    """Each row's estimate of the variance of its ψ. `model` leaves a common factor out."""
    se = query.se
    if se == "model":
        if not rows.loss.has_link:
            return np.ones_like(psi)
        curvature = rows.loss.curvature(eta, rows.y)
        return np.asarray(weights**2 / np.maximum(curvature, 1e-300))
    if query.inverse is None:
        return psi**2
    # A row pulls the fit towards itself, so its residual is too small by its leverage.
    block = rows.within(rows.block, weights)
    leverage = weights * ((block @ query.inverse) * block).sum(axis=1)
    # A row that alone fixes a term has no residual to show its noise, so the usual noise stands in.
    alone = np.clip(10 * leverage - 9, 0.0, 1.0)
    usual = weights if rows.loss.has_link else query.usual_variance
    if rows.own_intercept:
        leverage += _centring(weights)[0]
    return np.asarray((1 - alone) * psi**2 / np.maximum(1 - leverage, 0.01) + alone * usual)


def _centring(weights: Floats) -> tuple[Floats, Floats]:
    """Each row's share in the site's weighted centre, and its relative variance about it."""
    share = weights / max(weights.sum(), 1e-300)
    return share, 1 - 2 * share + share @ share


def _traces(rows: Fitted, weights: Floats) -> tuple[float, float]:
    """Σw and Σw², less what the site's own intercept takes: the traces of M and M².

    M = diag(w) - wwᵀ / Σw, so a row that the intercept alone has put at zero counts for nothing.
    """
    if not rows.own_intercept:
        return float(weights.sum()), float(weights @ weights)
    share, spread = _centring(weights)
    return float(weights @ (1 - share)), float(weights**2 @ spread)


def _projections(
    rows: Fitted, query: Intervals, weights: Floats
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Batches of rows, each with its projection on every direction."""
    width = rows.x.shape[1]
    centre = weighted_mean(rows.x, weights) if rows.own_intercept else None
    batch = max(1, _CELLS_AT_ONCE // width)
    for start in range(0, len(rows.y), batch):
        part = slice(start, start + batch)
        x = rows.x[part] if centre is None else rows.x[part] - centre
        projected = query.omega @ x.T
        projected += query.correction.T @ x.T[rows.terms]
        yield part, x, projected.T
