"""Which terms join the working set: candidates for the model, its neighbours, and near misses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from dissd.selection.pruning import threshold
from dissd.strategy.methods.default import grouped, tuning
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.problem import Problem
from dissd.support.types import Flags, Floats, Ints

_MEDIAN_TO_SD = 1.4826


@dataclass(frozen=True)
class Admission:
    terms: Ints
    urgent: bool
    """Whether they are worth another round. If not, they join only a round that happens anyway."""
    held_back: bool = False
    """Whether the working set is too full for a term that passes the threshold."""


@dataclass(frozen=True)
class Search:
    """What one round knows of the terms outside the working set. Each rule ranks some of them."""

    problem: Problem
    model: Submodel
    """The terms that pass the threshold."""
    working_model: Submodel
    omega: csr_array
    round: int
    """Counted from 1."""

    @cached_property
    def outside(self) -> Flags:
        outside = self.problem.usable
        outside[self.model.sums.working_set] = False
        return outside

    @property
    def room(self) -> int:
        """How many more terms the rows and the sites' policies allow."""
        most = min(self.problem.working_limit, (self.problem.rows - self.problem.absorbed) // 2)
        return max(most - len(self.model.sums.working_set), 0)

    @cached_property
    def scores(self) -> Floats:
        """For each outsider, the larger of its partial and its debiased score."""
        scores = np.maximum(self.debiased_scores(), self.model.z)
        if hierarchy := self.problem.hierarchy:
            # An interaction is judged beside its main effects, whether they are selected or not.
            scores = np.where(hierarchy.is_interaction, self.working_model.z, scores)
        return np.asarray(scores * self.outside)

    @cached_property
    def correlations(self) -> Floats:
        """The partial correlation of each slope of the working set with each outsider."""
        correlations = self.working_model.partial_correlations * self.outside
        correlations[self.working_model.terms < self.problem.first_slope] = 0.0
        if hierarchy := self.problem.hierarchy:
            correlations[:, hierarchy.is_interaction] = (
                0.0  # Main effects are not adjusted for them.
            )
        return correlations

    @cached_property
    def in_model(self) -> Flags:
        """For each term of the working set."""
        return np.isin(self.working_model.terms, self.model.terms)

    @cached_property
    def candidates(self) -> Ints:
        """The outsiders that pass the threshold."""
        return _ranked(self.scores, threshold(self.problem.term_count))

    def debiased_scores(self) -> Floats:
        """Each term's gradient times Ω̂, in standard errors."""
        model, own = self.model, self.omega.diagonal()
        spread = np.sqrt(model.dispersions * model.sums.weight * np.where(own > 0, own, 1.0))
        scores = np.abs(self.omega @ model.neg_gradient) / spread
        # Most terms have no effect, so a median beyond the normal's shows error in Ω̂.
        return np.asarray(scores / max(1.0, _MEDIAN_TO_SD * float(np.median(scores))))

    def close_neighbours(self) -> Ints:
        """The outsiders that go closely with a term of the model, and so could bias it."""
        least = max(self.model.sums.least_correlation, tuning.STRONG_CORRELATION)
        return self._neighbours(self.in_model.astype(float), least)

    def other_neighbours(self) -> Ints:
        """The weaker neighbours of the model's terms, then those of the near misses."""
        z = self.model.z[self.working_model.terms]
        priorities = z * (z >= self.near_miss_level)
        priorities[self.in_model] = 2 * threshold(self.problem.term_count)
        return self._neighbours(priorities, self.model.sums.least_correlation)

    def near_misses(self) -> Ints:
        """The outsiders just below the threshold, whose effects may hide each other."""
        if self.round == 1 and len(self.candidates):
            return self.candidates[:0]  # Effects that are not yet fitted drown any near miss.
        ranked = _ranked(self.scores, self.near_miss_level)
        return ranked[len(self.candidates) :][: 2 * self.many_near_misses]

    @property
    def many_near_misses(self) -> int:
        is_wide = self.problem.family.hides_weak_effects
        return tuning.MOST_NEAR_MISSES if is_wide else tuning.MANY_NEAR_MISSES

    @cached_property
    def near_miss_level(self) -> float:
        """Where the model has a weak effect, or none, more may lie below the threshold."""
        problem, model = self.problem, self.model
        z = model.z[model.terms[~problem.forced[model.terms]]]
        is_clear = len(z) > 0 and z.min() > 2 * threshold(problem.term_count)
        expected = tuning.FEW_NEAR_MISSES if is_clear else self.many_near_misses
        return -float(ndtri(min(expected / (2 * problem.term_count), tuning.NEAR_MISS_TAIL)))

    def _neighbours(self, priorities: Floats, least: float) -> Ints:
        """Each term's closest outsider and those as close within chance, best first."""
        ranks = np.zeros(self.problem.term_count)
        slack = tuning.NEIGHBOUR_SLACK / np.sqrt(self.model.sums.effective_rows)
        for row, priority in zip(self.correlations, priorities, strict=True):
            if priority and (best := row.max()) >= least:
                level = max(least, best - slack * (1 - best**2))
                found = _ranked(row, level)[: tuning.NEIGHBOURS_AT_ONCE]
                ranks[found] = np.maximum(ranks[found], priority * row[found])
        return _ranked(ranks, 1e-6)


def admit(search: Search) -> Admission:
    admission, hierarchy = _by_columns(search), search.problem.hierarchy
    if hierarchy is None:
        return admission
    terms = grouped.whole_groups(hierarchy, admission.terms, search.outside, search.room)
    is_urgent = len(terms) > 0 and (admission.urgent or search.round == 1)
    return Admission(terms, is_urgent, len(search.candidates) > 0 and not len(terms))


def _by_columns(search: Search) -> Admission:
    """Apply the rules in turn, each within the room that those before it leave."""
    problem, working_set = search.problem, search.model.sums.working_set
    if not search.outside.any():
        return Admission(working_set[:0], urgent=False)
    size, free_rows, room = len(working_set), problem.rows - problem.absorbed, search.room
    held_back = len(search.candidates) > 0 and not room

    # Columns cannot be taken back, so room is spent slowly.
    at_once = min(max(tuning.CANDIDATES_AT_ONCE, size), max(room // tuning.ROOM_AT_ONCE, 2), room)
    terms = search.candidates[:at_once]

    # Other terms leave room for the candidates that are still to come.
    spare = min(
        room - 2 * len(search.candidates), room // 2, free_rows // tuning.ROWS_PER_TERM - size
    )

    def up_to(total: int, per_term: int) -> int:
        return min(spare, max(total, per_term * len(search.model.terms)) - size)

    most = up_to(tuning.LARGE_SIZE, tuning.LARGE_SIZE_PER_TERM)
    terms = _extended(terms, search.close_neighbours(), most)
    is_pressing = len(terms) > 0 or search.round <= tuning.SEARCHING_ROUNDS

    usual = tuning.LARGE_SIZE if problem.family.hides_weak_effects else tuning.USUAL_SIZE
    others = np.r_[search.other_neighbours(), search.near_misses()]
    terms = _extended(terms, others, up_to(usual, tuning.USUAL_SIZE_PER_TERM))
    return Admission(terms, is_pressing and len(terms) > 0, held_back)


def _ranked(scores: Floats, level: float) -> Ints:
    """The terms that reach a level, best first. Rounding keeps equal scores in their order."""
    passing = np.flatnonzero(scores >= level)
    return passing[np.argsort(-scores[passing].round(8), kind="stable")]


def _extended(terms: Ints, more: Ints, most: int) -> Ints:
    """All of `terms`, then the first new ones of `more`, up to `most` in all."""
    both = np.concatenate([terms, more])
    return both[np.sort(np.unique(both, return_index=True)[1])][: max(most, len(terms))]
