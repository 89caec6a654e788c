"""A site's sums in one round of the default method."""

from functools import lru_cache

import numpy as np

from dissd.client.answers.rows import Fitted, fitted_rows, weighted_products
from dissd.client.site import Site
from dissd.numerics.residual_scale import ladder_sums
from dissd.protocol.messages import Reply
from dissd.protocol.queries.step import Step, StepTotals
from dissd.support.types import Floats


def step(site: Site, query: Step) -> Reply:
    """The loss, the gradient, Ĥ, Σψ² and the Hessian columns of the working set."""
    rows, known = fitted_rows(site, query), query.known
    loss, y = rows.loss, rows.y
    beta, previous = query.beta
    eta = rows.predictor(beta)
    value, psi = loss.value(eta, y), loss.psi(eta, y)
    curvature = loss.curvature(eta, y)
    weights = loss.majorant(eta, y) if query.use_majoriser else curvature
    x = rows.within(rows.x, weights)
    # One product, and so one pass over the rows, gives the gradient and all the columns.
    factors = [psi[None], rows.within(rows.block[:, known:], weights).T * weights]
    products = np.concatenate(factors) @ x
    totals = StepTotals(
        loss=value.sum(),
        rise=(value - loss.value(rows.predictor(previous), y)).sum(),
        psi_squares=float(psi @ psi),
        curvature=curvature.sum(),
        weight=weights.sum(),
        weight_squares=float(weights @ weights),
        gradient=products[0],
        columns=products[1:],
        diagonal=None if known else weighted_products(weights, x, x),
        ladder=None if query.scale is None else ladder_sums(eta - y, query.scale),
        fingerprint=_fingerprint(rows) if query.first else None,
    )
    return totals.to_reply(row_weights={"slope": psi, "curvature": weights})


def _fingerprint(rows: Fitted) -> Floats:
    """Two sums for each column that agree, up to sign, only between copies of a column."""
    return np.asarray(np.sin(_mixtures(rows.x.shape[1]) @ rows.x.T + 1.0) @ rows.x)


@lru_cache(maxsize=1)
def _mixtures(width: int) -> Floats:
    angles = np.outer([1.0, np.sqrt(2.0)], np.arange(1, width + 1) ** 1.5)
    return np.asarray(np.sin(angles) / np.sqrt(width))
