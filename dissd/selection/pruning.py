"""Which terms of the working set are in the model during the rounds."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import chdtrc, ndtr

from dissd.data.design.hierarchy import Hierarchy
from dissd.support.types import Floats, Ints


def threshold(width: int) -> float:
    """The universal threshold, in standard errors."""
    return float(np.sqrt(2 * np.log(max(width, 2))))


def pruning(
    hierarchy: Hierarchy | None, terms: Ints
) -> Callable[[Floats, Floats, Floats, Floats], Ints]:
    """The rule for these terms: by single columns, or by whole groups."""
    return partial(prune_groups, hierarchy, terms) if hierarchy else prune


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


def prune_groups(
    hierarchy: Hierarchy,
    terms: Ints,
    hessian: Floats,
    target: Floats,
    dispersions: Floats,
    levels: Floats,
) -> Ints:
    """As `prune`. Of the groups under no interaction, the one with the largest p-value goes."""
    kept, inverse = np.arange(len(terms)), np.asarray(np.linalg.inv(hessian), np.float64)
    while True:
        beta, groups = inverse @ target[kept], hierarchy.group_of[terms[kept]]
        held = {
            *groups[levels[kept] == 0].tolist(),
            *hierarchy.groups(hierarchy.under(terms[kept])),
        }
        failing = []
        for group in sorted({*groups.tolist()} - held):
            own = np.flatnonzero(groups == group)
            p_value = _p_value(beta[own], inverse[np.ix_(own, own)], dispersions[kept[own]])
            if p_value > 2 * ndtr(-levels[kept[own[0]]]):
                failing.append((p_value, group))
        if not failing:
            return kept
        gone = groups == max(failing)[1]
        shared = inverse[np.ix_(gone, ~gone)]
        taken = shared.T @ np.linalg.solve(inverse[np.ix_(gone, gone)], shared)
        kept, inverse = kept[~gone], inverse[np.ix_(~gone, ~gone)] - taken


def _p_value(beta: Floats, inverse: Floats, dispersions: Floats) -> float:
    """Wald's test. Each column's dispersion counts by its share in the evidence."""
    shares = beta**2 / np.abs(np.diag(inverse)) + 1e-300
    statistic = abs(beta @ np.linalg.solve(inverse, beta)) / np.average(dispersions, weights=shares)
    return float(chdtrc(len(beta), statistic))
