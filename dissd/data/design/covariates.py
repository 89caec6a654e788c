"""What an effect is the effect of, and the terms of rows in which it has another value.

A covariate is a node of the formula. Setting `age` moves `bs(age, df=4)` and `age:sex` with it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dissd.data.design.cases import Cases
from dissd.data.design.coding import Block, Part, is_categorical, reference_of
from dissd.data.design.design import Design
from dissd.data.design.factors import Factor, IsLevel, Node, Operation, Transform, Variable, walk
from dissd.data.design.plan import Plan
from dissd.data.tables.conform import Levels
from dissd.data.tables.names import label_of, number_of
from dissd.support.errors import InputError
from dissd.support.types import AnyArray, Flags, Floats, Ints


class NoValueError(InputError):
    """A term cannot be worked out from the supposed values."""


class Supposed(Cases):
    """Rows that are given as values of some nodes. A category's values are its levels' numbers."""

    def __init__(self, plan: Plan, given: Mapping[Node, Floats]) -> None:
        self.plan, self.given = plan, given
        self.complete = np.ones(max(map(len, given.values())), bool)

    def part(self, part: Part) -> Floats:
        return self._part(part, self.complete)

    def level_positions(self, name: str, rows: Flags) -> AnyArray:
        entry, values = self._entry(name), self.column(name)
        if entry.type == "category":
            return values.astype(np.intp)
        numbers, at = np.unique(values, return_inverse=True)
        levels = Levels(entry.levels, entry.aliases)
        positions = np.array([levels.find(label_of(number)) for number in numbers], np.intp)
        if (positions < 0).any():
            raise NoValueError(f"'{name}' is both a number and a factor; make it one of them")
        return positions[at]

    def _value(self, node: Node, rows: Flags, name: str) -> Floats:
        return self.given[node] if node in self.given else super()._value(node, rows, name)

    def column(self, name: str) -> Floats:
        if Variable(name) not in self.given:
            raise NoValueError(f"'{name}' is not a term of its own")
        return self.given[Variable(name)]

    def _check_finite(self, name: str, value: AnyArray, rows: Flags) -> None:
        if not np.isfinite(value).all():
            raise NoValueError(f"{name} is undefined at a value that the effect needs")


@dataclass(frozen=True)
class Covariate:
    design: Design
    factor: Factor
    """A main effect that holds it, as it stands or as a spline or a polynomial; or a stratum."""

    @cached_property
    def node(self) -> Node:
        node = self.factor.node
        return node.argument if isinstance(node, Transform) and node.basis.width > 1 else node

    @property
    def has_basis(self) -> bool:
        """Whether its factor is a spline or a polynomial."""
        return self.node is not self.factor.node

    def moves(self, factor: Factor) -> bool:
        return self.node in _nodes(factor)

    def ties(self, factors: Iterable[Factor]) -> list[Factor]:
        """Those that it cannot change without, though they do not move with it.

        `I(age**2)` ties `I(age / 10)`. `height` alone does not tie `I(weight / height**2)`.
        """
        own = {*self.factor.columns}
        fixed = {factor: own & _columns_outside(factor.node, self.node) for factor in factors}
        is_tied = own == set().union(*fixed.values())
        return [factor for factor, columns in fixed.items() if columns and is_tied]

    @cached_property
    def is_tied(self) -> bool:
        by_column = _factors_by_column(self.design)
        return bool(self.ties(f for name in self.factor.columns for f in by_column[name]))

    @cached_property
    def spans(self) -> list[tuple[Block, slice]]:
        """The blocks that move with it."""
        return _spans_by_node(self.design).get(self.node, [])

    @cached_property
    def terms(self) -> Ints:
        """The positions of their columns in the design."""
        return _positions(self.spans)

    @cached_property
    def main_terms(self) -> Ints:
        """Those that are in no interaction."""
        return _positions([(block, span) for block, span in self.spans if len(block.parts) == 1])

    @cached_property
    def main_span(self) -> slice:
        """Where its factor's own columns lie."""
        return self._main[1]

    @property
    def main_part(self) -> Part:
        return self._main[0].parts[0]

    @cached_property
    def _main(self) -> tuple[Block, slice]:
        return next(s for s in self.spans if [part.factor for part in s[0].parts] == [self.factor])

    @cached_property
    def partners(self) -> list["Covariate"]:
        """The covariates that its effect depends on."""
        factors = (part.factor for block, _ in self.spans for part in block.parts)
        found = (other for factor in factors for other in covariates_in(self.design, factor))
        own = _inner_nodes(self.node)
        return [c for c in dict.fromkeys(found) if c.node not in own and not self.moves(c.factor)]

    def term_of(self, level: str) -> str:
        """The name of a level's main effect."""
        column, part = self.factor.column, self.main_part
        levels = self.design.plan.entries[column].levels if column else tuple(self.levels)
        return part.names[(part.levels or ()).index(levels.index(level))]

    @cached_property
    def levels(self) -> dict[str, float]:
        """For a factor or a condition, each level's value, with the reference first."""
        entries = self.design.plan.entries
        if not is_categorical(self.factor, entries):
            return {}
        if self.factor.column is None:
            return {"False": 0.0, "True": 1.0}
        entry = entries[self.factor.column]
        reference = reference_of(self.factor, entry)
        return {
            entry.levels[k]: float(
                k if entry.type == "category" else number_of(entry.levels[k]) or 0
            )
            for k in sorted(range(len(entry.levels)), key=lambda k: k != reference)
        }


@lru_cache(maxsize=4)
def main_effects(design: Design) -> dict[str, Covariate]:
    """By their factors' names."""
    factors = (block.parts[0].factor for block, _ in design.spans if len(block.parts) == 1)
    return {factor.name: Covariate(design, factor) for factor in factors}


@lru_cache(maxsize=4)
def covariates_of(design: Design) -> list[Covariate]:
    """The main effects that are not functions of others, as `I(age**2)` is of `age`."""
    found: dict[Node, Covariate] = {}
    for covariate in sorted(main_effects(design).values(), key=lambda c: not c.has_basis):
        found.setdefault(covariate.node, covariate)
    free = (
        covariate
        for node, covariate in found.items()
        if not any(inner in found and inner != node for inner in _inner_nodes(node))
    )
    return sorted(free, key=lambda covariate: covariate.main_terms[0])


def covariates_in(design: Design, factor: Factor) -> list[Covariate]:
    """Those that a factor is made of. A condition with a main effect stands for itself."""
    main = main_effects(design).get(factor.name)
    if main is not None and main.levels:
        return [main]
    if is_stratum(design, factor):
        return [Covariate(design, factor)]
    found = (_by_node(design)[node] for node in _nodes(factor) & _by_node(design).keys())
    return sorted(found, key=lambda covariate: covariate.main_terms[0])


def is_stratum(design: Design, factor: Factor) -> bool:
    """Whether a Cox model's baselines stand in for its main effect."""
    is_named = any(factor.column == own.column for own in design.plan.formula.strata)
    return is_named and is_categorical(factor, design.plan.entries)


def _columns_outside(node: Node, inner: Node) -> set[str]:
    """The columns that a node reads other than through `inner`."""
    match node:
        case _ if node == inner:
            return set()
        case Variable(column) | IsLevel(column):
            return set() if Variable(column) == inner else {column}
        case Operation(_, arguments):
            return set().union(*(_columns_outside(argument, inner) for argument in arguments))
        case Transform(_, _, argument):
            return _columns_outside(argument, inner)
    return set()


@lru_cache(maxsize=4)
def _factors_by_column(design: Design) -> dict[str, list[Factor]]:
    found: dict[str, list[Factor]] = {}
    for factor in dict.fromkeys(f for term in design.plan.formula.terms for f in term):
        for name in factor.columns:
            found.setdefault(name, []).append(factor)
    return found


@lru_cache(maxsize=4)
def _by_node(design: Design) -> dict[Node, Covariate]:
    return {covariate.node: covariate for covariate in covariates_of(design)}


def _inner_nodes(node: Node) -> set[Node]:
    return {Variable(n.column) if isinstance(n, IsLevel) else n for n in walk(node)} | {*walk(node)}


def _nodes(factor: Factor) -> set[Node]:
    return _inner_nodes(factor.node)


@lru_cache(maxsize=4)
def _spans_by_node(design: Design) -> dict[Node, list[tuple[Block, slice]]]:
    found: dict[Node, list[tuple[Block, slice]]] = {}
    for block, span in design.spans:
        for node in set().union(*(_nodes(part.factor) for part in block.parts)):
            found.setdefault(node, []).append((block, span))
    return found


def _positions(spans: list[tuple[Block, slice]]) -> Ints:
    return np.array([k for _, span in spans for k in range(span.start, span.stop)], np.int64)
