"""The cells that a model can isolate: those of its interactions, reference cells included."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dissd.data.design.cases import Cases
from dissd.data.design.coding import is_categorical
from dissd.data.design.design import Design
from dissd.data.design.factors import Factor, Transform
from dissd.support.types import Flags, Floats, Ints

_NUMBER_STATES = ("0", "its lower value", "its upper value")


@dataclass(frozen=True)
class Axis:
    """One factor of a crossing. A number is zero, or else below or above its mean."""

    factor: Factor
    levels: tuple[str, ...] | None
    term: int | None = None
    """For a number that has a main effect, its position among the design's terms."""
    has_margin: bool = True
    """Whether the model also holds the crossing without this factor."""

    @property
    def states(self) -> tuple[str, ...]:
        return self.levels or _NUMBER_STATES

    def state_of(self, cases: Cases, rows: Flags, means: Mapping[int, float]) -> Ints:
        if self.levels and self.factor.column:
            return np.asarray(cases.level_positions(self.factor.column, rows), np.int64)
        values = cases.evaluate(self.factor.name, self.factor.node, rows)
        cut = math.inf if self.term is None else means[self.term]
        return np.asarray((values != 0) * (1 + (values > cut)), np.int64)


@dataclass(frozen=True)
class Crossing:
    name: str
    """The formula's term, as `Design.groups` names it."""
    axes: tuple[Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.states) for axis in self.axes)

    def isolable(self, counts: Floats, two_valued: set[int]) -> Floats:
        """The counts of the cells that the coefficients can set apart.

        A number of two values is a factor. Any other only sets apart the rows where it is not zero.
        """
        counts = counts.reshape(self.shape)
        for k, axis in enumerate(self.axes):
            if not (axis.levels or (axis.has_margin and axis.term in two_valued)):
                counts = counts.take([1, 2], axis=k).sum(axis=k, keepdims=True)
        return counts


@lru_cache(maxsize=4)
def crossings_of(text: str) -> list[Crossing]:
    """A design's interactions. Under clusters its factors too, whose levels then count patients."""
    design = Design.from_text(text)
    terms, found = design.plan.formula.terms, []
    held = {frozenset(term) for term in terms}
    for term in terms:
        name = ":".join(factor.name for factor in term)
        if name in design.groups and (len(term) > 1 or design.plan.cluster):
            axes = tuple(_axes(design, term, held))
            if len(axes) > 1 or (design.plan.cluster and axes and axes[0].levels):
                found.append(Crossing(name, axes))
    return found


def numbers_crossed(text: str) -> list[int]:
    """The terms of the numbers that stand in a crossing."""
    axes = (axis for crossing in crossings_of(text) for axis in crossing.axes)
    return sorted({axis.term for axis in axes if axis.term is not None})


def _axes(design: Design, term: tuple[Factor, ...], held: set[frozenset[Factor]]) -> Iterator[Axis]:
    entries = design.plan.entries
    for factor in term:
        own = design.groups.get(factor.name, ())
        if is_categorical(factor, entries):
            yield Axis(
                factor, entries[factor.column].levels if factor.column else ("False", "True")
            )
        elif not (isinstance(factor.node, Transform) and factor.node.basis.width > 1):
            yield Axis(factor, None, own[0] if own else None, frozenset(term) - {factor} in held)
