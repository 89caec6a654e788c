"""Each row's predicted outcome: the study's predictor, then the site's own recalibration.

A labelled row is predicted as if its patient had been left out of both fits, or its error would
look smaller than an unlabelled row's.
"""

import numpy as np

from dissd.client.answers.proxy_rows.features import Features
from dissd.numerics.leave_out import leave_out_shifts
from dissd.protocol.queries.proxy.predictor import Predictor
from dissd.support.types import Floats

_OWN_SPREADS = (0.15, 0.5, 1.5)
"""The prior spreads of a site's own coefficients, among which its held-out loss chooses."""
_LEAST_GAIN = 2.0
"""The held-out log-likelihood that recalibrating must gain."""
_MOST_OWN_PROXIES = 12
_NEWTON_STEPS = 25
_FURTHEST = 6.0
"""How many residual deviations, or times its mean, a prediction may lie from the terms' own."""


def predictions(rows: Features, predictor: Predictor) -> Floats:
    """For all used rows, on the study's scale."""
    loss, y, is_labelled = rows.loss, rows.y, rows.labelling.is_labelled
    z = rows.columns(predictor.scales, predictor.columns, np.ones(len(is_labelled), bool))
    eta = z @ predictor.gamma + rows.base
    eta += rows.shift(eta[is_labelled])
    own, inverse = z[is_labelled], predictor.inverse
    if rows.query.intercept == "site":
        curvature = loss.curvature(eta[is_labelled], y)
        weight = curvature.sum() + 1e-300
        own = np.column_stack([own - curvature @ own / weight, np.ones(len(y))])
        inverse = np.pad(inverse, (0, 1))
        inverse[-1, -1] = 1 / weight
    eta[is_labelled] = _held_out(rows, eta[is_labelled], own, inverse)
    eta = _recalibrated(rows, eta, _own_features(rows, predictor, z), predictor.dispersion)
    # One wild value of a proxy must not widen every interval.
    usual = rows.means(predictor.beta)
    reach = _FURTHEST * (np.sqrt(predictor.variance) + loss.has_link * (usual + 1))
    return np.clip(loss.psi(eta, np.zeros(len(eta))), usual - reach, usual + reach)


def _held_out(rows: Features, eta: Floats, z: Floats, inverse: Floats) -> Floats:
    psi, curvature = rows.loss.psi(eta, rows.y), rows.loss.curvature(eta, rows.y)
    return eta + leave_out_shifts(z, inverse, psi, curvature, rows.labelled.clusters)


def _own_features(rows: Features, predictor: Predictor, z: Floats) -> Floats:
    """What may mean something else here: the baseline, the strata and the proxies."""
    is_proxy, strata = predictor.columns >= rows.query.scaling.shape[1], rows.labelling.strata
    parts = [np.ones(len(z)), z[:, is_proxy] @ predictor.gamma[is_proxy] / 2]
    parts += [strata[:, None] == np.arange(strata.max() + 1)] if strata.any() else []
    sizes = np.abs(predictor.gamma[is_proxy]).round(8)
    strongest = np.flatnonzero(is_proxy)[np.argsort(-sizes, kind="stable")[:_MOST_OWN_PROXIES]]
    return np.column_stack([*parts, z[:, strongest]])


def _recalibrated(rows: Features, eta: Floats, z: Floats, dispersion: float) -> Floats:
    is_labelled, loss = rows.labelling.is_labelled, rows.loss
    own, start, delta = z[is_labelled], eta[is_labelled], np.zeros(z.shape[1])
    best, least = eta, loss.value(start, rows.y).sum() - _LEAST_GAIN * dispersion
    for spread in _OWN_SPREADS:
        delta, inverse = _ridge(rows, start, own, dispersion / spread**2, delta)
        held_out = _held_out(rows, start + own @ delta, own, inverse)
        if (value := loss.value(held_out, rows.y).sum()) < least:
            best, least = eta + z @ delta, value
            best[is_labelled] = held_out
    return best


def _ridge(
    rows: Features, offset: Floats, z: Floats, penalty: float, delta: Floats
) -> tuple[Floats, Floats]:
    """Newton's method from `delta`, which also gives the inverse Hessian."""
    loss = rows.loss
    for _ in range(_NEWTON_STEPS):
        eta = offset + z @ delta
        hessian = (z.T * loss.curvature(eta, rows.y)) @ z
        ridge = max(penalty, 1e-10 * float(np.trace(hessian)))
        inverse = np.linalg.inv(hessian + ridge * np.eye(len(delta)))
        step = inverse @ (loss.psi(eta, rows.y) @ z + ridge * delta)
        size = np.abs(z @ step).max() if loss.has_link else 0.0
        delta = delta - step / max(size / 2, 1.0)
        if size < 0.01:
            break
    return delta, np.asarray(inverse, np.float64)
