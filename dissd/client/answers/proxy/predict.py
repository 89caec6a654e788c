"""A site's sums for the model that predicts the outcome, over its labelled rows."""

import numpy as np

from dissd.client.answers.proxy_rows.features import Features
from dissd.client.site import Site
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.proxy.requests import Predict, PredictTotals


def predict(site: Site, query: Predict) -> Reply:
    rows, shapes = Features.of(site, query), query.sums()
    totals = PredictTotals.from_sums({name: np.zeros(shape) for name, shape in shapes.items()})
    if not rows.can_vouch:
        return totals.to_reply(row_weights={"slope": np.zeros(0)})
    is_labelled, every = rows.labelling.is_labelled, np.arange(shapes["scores"][1])
    if query.gammas.shape != shapes["gradient"] or not np.isin(query.columns, every).all():
        raise MalformedError("its coefficients are not those of its features")
    key = query.scaling_key, query.scales.tobytes()
    z = site.remember("predictors", key, lambda: rows.columns(query.scales, every, is_labelled))
    block, loss, y, slopes = z[:, query.columns], rows.loss, rows.y, []
    for k, gamma in enumerate(query.gammas):
        eta = block @ gamma + rows.base[is_labelled]
        eta += rows.shift(eta)
        psi, curvature = loss.psi(eta, y), loss.curvature(eta, y)
        centred = z - curvature @ z / max(curvature.sum(), 1e-300)
        own = centred[:, query.columns] if query.intercept == "site" else block
        totals.loss[k], totals.psi_squares[k] = loss.value(eta, y).sum(), psi @ psi
        totals.weight[k], totals.gradient[k] = curvature.sum(), psi @ own
        totals.hessian[k] = (own.T * curvature) @ own
        totals.scores[k], totals.diagonal[k] = psi @ centred, curvature @ centred**2
        slopes.append(psi)
    # A policy sees the weights of the model that rests on the fewest rows.
    narrowest = min(slopes, key=lambda psi: np.abs(psi).sum() ** 2 / max(psi @ psi, 1e-300))
    return totals.to_reply(row_weights={"slope": narrowest})
