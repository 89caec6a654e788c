"""Backward elimination in a quadratic model."""

import numpy as np

from dissd.support.types import Floats, Ints


def prune(hessian: Floats, target: Floats, dispersions: Floats, levels: Floats) -> Ints:
    """Minimise the quadratic model, dropping the weakest term until each passes its level."""
    kept = np.arange(len(target))
    inverse = np.linalg.inv(hessian)
    while levels[kept].any():
        z = np.abs(inverse @ target[kept]) / np.sqrt(dispersions[kept] * np.abs(np.diag(inverse)))
        failing = z < levels[kept]
        if not failing.any():
            break
        weakest = int(np.where(failing, z, np.inf).argmin())
        column, rest = inverse[weakest], np.arange(len(kept)) != weakest
        inverse = (inverse - np.outer(column, column) / column[weakest])[np.ix_(rest, rest)]
        kept = kept[rest]
    return kept
