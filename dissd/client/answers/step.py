"""A site's sums in one round of the default method."""

from functools import lru_cache

import numpy as np

from dissd.client.answers.rows import Fitted, fitted_rows, weighted_products
from dissd.client.site import Handler, Site
from dissd.numerics.residual_scale import ladder_sums
from dissd.protocol.messages import Reply, Request
from dissd.support.types import Floats


def step(site: Site, request: Request) -> Reply:
    """The loss, the gradient, Ĥ, Σψ² and the Hessian columns of the working set."""
    rows, settings = fitted_rows(site, request), request.settings
    loss, y = rows.loss, rows.y
    beta, previous = request.arrays["beta"]
    eta = rows.predictor(beta)
    value, slope = loss.value(eta, y), loss.slope(eta, y)
    curvature = loss.curvature(eta, y)
    weights = loss.majorant(eta, y) if settings["far"] else curvature
    x = rows.within(rows.x, weights)
    rise = value - loss.value(rows.predictor(previous), y)
    known = settings["known"]  # So many leading columns were sent before, and cannot change.
    totals = (value.sum(), rise.sum(), slope @ slope, curvature.sum(), weights.sum())
    # One product, and so one pass over the rows, gives the gradient and all the columns.
    factors = [slope[None], rows.within(rows.block[:, known:], weights).T * weights]
    products = np.concatenate(factors) @ x
    sums = {
        "scalars": np.array([*totals, weights @ weights]),
        "gradient": products[0],
        "columns": products[1:],
    }
    if not known:
        sums["diagonal"] = weighted_products(weights, x, x)
    if "scale" in settings:
        sums["ladder"] = ladder_sums(eta - y, settings["scale"])
    if settings["first"]:
        sums["fingerprint"] = _fingerprint(rows)
    return Reply(sums, row_weights={"slope": slope, "curvature": weights})


def _fingerprint(rows: Fitted) -> Floats:
    """Two sums for each column that agree, up to sign, only between copies of a column."""
    return np.asarray(np.sin(_mixtures(rows.x.shape[1]) @ rows.x.T + 1.0) @ rows.x)


@lru_cache(maxsize=1)
def _mixtures(width: int) -> Floats:
    angles = np.outer([1.0, np.sqrt(2.0)], np.arange(1, width + 1) ** 1.5)
    return np.asarray(np.sin(angles) / np.sqrt(width))


HANDLERS: dict[str, Handler] = {"train.step": step}
