"""The formula's terms as groups of columns, and which of them lie under an interaction."""

import itertools
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from dissd.data.design.design import Design
from dissd.data.design.factors import Factor
from dissd.support.types import Flags, Ints


class Hierarchy:
    """Positions count `first` leading intercepts, each of which is a group of its own."""

    def __init__(self, design: Design, first: int) -> None:
        named = {":".join(f.name for f in term): term for term in design.plan.formula.terms}
        terms = [*[()] * first, *(named[name] for name in design.groups)]
        self.members: list[Ints] = [
            *(np.array([position]) for position in range(first)),
            *(np.array(positions) + first for positions in design.groups.values()),
        ]
        """The positions of each group's columns."""
        self.group_of: Ints = np.zeros(first + len(design.terms), np.int64)
        for group, positions in enumerate(self.members):
            self.group_of[positions] = group
        self.is_interaction: Flags = np.array([len(term) > 1 for term in terms])[self.group_of]
        """For each position."""

        # By column, so that `bs(age, df=4)` lies under `age:sex`.
        by_columns: dict[frozenset[str], list[int]] = {}
        for group, term in enumerate(terms):
            by_columns.setdefault(_columns(term), []).append(group)
        self.margins: list[list[int]] = []
        """For each group, the main effects and lower interactions under it."""
        for term in terms:
            parts = (p for size in range(1, len(term)) for p in itertools.combinations(term, size))
            under = {group for part in parts for group in by_columns.get(_columns(part), ())}
            self.margins.append(sorted(group for group in under if len(terms[group]) < len(term)))

    def groups(self, positions: Iterable[int]) -> list[int]:
        """Each once, in the order in which they appear."""
        return list(dict.fromkeys(self.group_of[list(positions)].tolist()))

    def positions(self, groups: Iterable[int]) -> Ints:
        parts = (self.members[group] for group in dict.fromkeys(groups))
        return np.concatenate([self.group_of[:0], *parts])

    def under(self, positions: Iterable[int]) -> Ints:
        """The columns of these terms' margins."""
        return self.positions(k for group in self.groups(positions) for k in self.margins[group])

    def closure(self, positions: Iterable[int]) -> Ints:
        """These terms' whole groups, each after its margins."""
        groups = self.groups(positions)
        return self.positions(k for group in groups for k in (*self.margins[group], group))

    def left_out(self, support: Ints) -> Flags:
        """The interactions outside a model. No selected term or main effect is adjusted for them.

        Otherwise a main effect would be the effect where all its candidate partners are zero.
        """
        left_out = self.is_interaction.copy()
        left_out[support] = False
        return left_out


@lru_cache(maxsize=4)
def hierarchy_of(design: Design, first: int) -> Hierarchy:
    return Hierarchy(design, first)


def _columns(factors: Iterable[Factor]) -> frozenset[str]:
    return frozenset(name for factor in factors for name in factor.columns)
