"""Leaving each patient out of a penalised fit, by one Newton step from the fit to all."""

import numpy as np

from dissd.support.types import Floats, Ints

_MOST_LEVERAGE = 0.99


def leave_out_shifts(
    z: Floats, inverse: Floats, psi: Floats, curvature: Floats, clusters: Ints | None
) -> Floats:
    """How far each row's linear predictor moves. `inverse` is that of the penalised Hessian."""
    spread = z @ inverse
    if clusters is None:
        reach = (spread * z).sum(axis=1)
        return np.asarray(reach * psi / (1 - np.minimum(curvature * reach, _MOST_LEVERAGE)))
    order, shifts = np.argsort(clusters, kind="stable"), np.zeros(len(psi))
    sizes, root = np.bincount(clusters)[clusters][order], np.sqrt(np.maximum(curvature, 1e-100))
    for size in np.unique(sizes):
        rows = order[sizes == size].reshape(-1, size)
        reach = spread[rows] @ z[rows].transpose(0, 2, 1)
        own = root[rows][:, :, None]
        leverages, axes = np.linalg.eigh(own * reach * own.transpose(0, 2, 1))
        along = axes.transpose(0, 2, 1) @ (psi[rows][:, :, None] / own)
        along /= 1 - np.minimum(leverages, _MOST_LEVERAGE)[:, :, None]
        shifts[rows] = (reach @ (own * (axes @ along)))[:, :, 0]
    return shifts
