"""Which terms of the working set are in the model during the rounds."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dissd.strategy.methods.default.grouped import prune_groups
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Ints


def threshold(width: int) -> float:
    """The universal threshold, in standard errors."""
    return float(np.sqrt(2 * np.log(max(width, 2))))


def pruning(problem: Problem, terms: Ints) -> Callable[[Floats, Floats, Floats, Floats], Ints]:
    """The rule for these terms: by single columns, or by whole groups."""
    return partial(prune_groups, problem.hierarchy, terms) if problem.hierarchy else prune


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
