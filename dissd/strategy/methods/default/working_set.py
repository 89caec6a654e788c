"""Which terms join the working set: candidates for the model, its neighbours, and near misses."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from dissd.strategy.methods.default import shrinkage
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.selection import threshold
from dissd.strategy.methods.default.sums import Sums
from dissd.strategy.problem import Problem
from dissd.support.types import Flags, Floats, Ints

_CANDIDATES_AT_ONCE = 16
_NEIGHBOURS_AT_ONCE = 4
_STRONG_TIE = 0.2
_ROWS_PER_TERM = 6
_MANY_TERMS = 50

# How far the working set may grow for near misses, and for the model's close neighbours.
_USUAL_SIZE = 48
_LARGE_SIZE = 72

# How many terms without an effect are expected to count as near misses.
_FEW_NEAR_MISSES = 3
_MANY_NEAR_MISSES = 10
_MANY_FOR_COUNTS = 20
"""Overdispersed counts hide weak effects more often, so the search among them is wider."""

_SEARCHING_ROUNDS = 3
"""After each of these first rounds, any newcomer is worth another round."""


@dataclass(frozen=True)
class Admission:
    terms: Ints
    urgent: bool
    """Whether they are worth another round. If not, they join only a round that happens anyway."""
    held_back: bool = False
    """Whether the working set is too full for a term that passes the threshold."""


def admit(problem: Problem, model: Submodel, whole: Submodel, omega: csr_array) -> Admission:
    """`model` holds the terms that pass the threshold, and `whole` all of the working set."""
    sums = model.sums
    outside = problem.usable
    outside[sums.work] = False
    if not outside.any():
        return Admission(sums.work[:0], urgent=False)
    size, free_rows = len(sums.work), problem.rows - problem.absorbed
    room = max(min(problem.working_limit, free_rows // 2) - size, 0)

    scores = _entry_scores(model, omega) * outside
    passing = _ranked(scores, threshold(problem.width))
    held_back = len(passing) > 0 and not room
    # Columns cannot be taken back, and many candidates only echo one effect: spend room slowly.
    at_once = min(max(_CANDIDATES_AT_ONCE, size), max(room // 4, 2), room)
    terms = passing[:at_once]
    if shrinkage.is_scarce(problem, free_rows):
        lone = shrinkage.lone_scores(model, shrinkage.elastic_net(problem, model, whole))
        terms = _extended(terms, _ranked(lone * outside, shrinkage.PENALTY), min(at_once, room - 2))
        return Admission(terms, len(terms) > 0, held_back)

    # Other terms leave room for the candidates that are still to come.
    spare = min(room - 2 * len(passing), room // 2, free_rows // _ROWS_PER_TERM - size)
    ties = whole.ties * outside
    ties[whole.terms < problem.first_slope] = 0.0
    in_model = np.isin(whole.terms, model.terms)
    close = _neighbours(ties, in_model.astype(float), max(sums.least_tie, _STRONG_TIE), sums)
    terms = _extended(terms, close, min(spare, max(_LARGE_SIZE, 4 * len(model.terms)) - size))
    pressing = len(terms) > 0 or len(problem.history) <= _SEARCHING_ROUNDS

    is_counts = problem.family.hides_weak_effects
    many = _MANY_FOR_COUNTS if is_counts else _MANY_NEAR_MISSES
    usual_size = _LARGE_SIZE if is_counts else _USUAL_SIZE
    level = _near_miss_level(problem, model, outside, many)
    standing = _standing(model, whole, ties >= sums.least_tie) * (model.z[whole.terms] >= level)
    standing[in_model] = 2 * threshold(problem.width)
    others = _neighbours(ties, standing, sums.least_tie, sums)
    # At the start, the effects that are not yet fitted drown any near miss.
    if len(problem.history) > 1 or not len(passing):
        others = np.r_[others, _ranked(scores, level)[len(passing) :][: 2 * many]]
    terms = _extended(terms, others, min(spare, max(usual_size, 3 * len(model.terms)) - size))
    return Admission(terms, pressing and len(terms) > 0, held_back)


def _near_miss_level(problem: Problem, model: Submodel, outside: Flags, many: int) -> float:
    """Where the model has a weak effect, or none, more are likely to lie below the threshold."""
    z = model.z[model.terms[~problem.forced[model.terms]]]
    clear = len(z) > 0 and z.min() > 2 * threshold(problem.width)
    expected = _FEW_NEAR_MISSES if clear else many
    level = -float(ndtri(min(expected / (2 * problem.width), 0.16)))
    if outside.sum() < _MANY_TERMS:
        return level
    # The noise was measured before the step, so it is too large. The outsiders show by how much.
    return level * float(np.clip(1.4826 * np.median(model.z[outside]), 0.5, 1.0))


def _standing(model: Submodel, whole: Submodel, tied: Flags) -> Floats:
    """A score for each term of the working set together with its neighbours, which may hide it."""
    crowd = np.maximum(tied.sum(axis=1) / _NEIGHBOURS_AT_ONCE, 1)
    squares = model.z[whole.terms] ** 2 + tied @ (whole.z**2 - 1) / np.sqrt(crowd)
    return np.asarray(np.sqrt(np.maximum(squares, 1.0)))


def _entry_scores(model: Submodel, omega: csr_array) -> Floats:
    """For each term, the larger of its debiased and its partial score."""
    sums, own = model.sums, omega.diagonal()
    spread = np.sqrt(model.noise * sums.weight * np.where(own > 0, own, 1.0))
    debiased = np.abs(omega @ model.pull) / spread
    debiased /= max(1.0, 1.4826 * float(np.median(debiased)))  # The empirical null.
    return np.asarray(np.maximum(debiased, model.z))


def _ranked(scores: Floats, level: float) -> Ints:
    """The terms that reach a level, best first. Rounding keeps ties apart from rounding error."""
    passing = np.flatnonzero(scores >= level)
    return passing[np.argsort(-scores[passing].round(8), kind="stable")]


def _neighbours(ties: Floats, weights: Floats, least: float, sums: Sums) -> Ints:
    """Each row's closest outsider and those as close within chance, by weight times tie."""
    priority = np.zeros(ties.shape[1])
    slack = 3 / np.sqrt(sums.effective_rows)
    for row, weight in zip(ties, weights, strict=True):
        if weight and (best := row.max()) >= least:
            found = _ranked(row, max(least, best - slack * (1 - best**2)))[:_NEIGHBOURS_AT_ONCE]
            priority[found] = np.maximum(priority[found], weight * row[found])
    return _ranked(priority, 1e-6)


def _extended(terms: Ints, more: Ints, most: int) -> Ints:
    """All of `terms`, then the first new ones of `more`, up to `most` in all."""
    both = np.concatenate([terms, more])
    return both[np.sort(np.unique(both, return_index=True)[1])][: max(most, len(terms))]
