"""Which columns each term gets, and their order and names, by the rules that patsy documents."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dissd.data.design.bases import Polynomial
from dissd.data.design.factors import Factor, Term, Transform, is_condition
from dissd.data.tables import limits
from dissd.data.tables.codebook import Entry
from dissd.data.tables.conform import Levels
from dissd.support.errors import InputError

_TRUTH = ("False", "True")

Piece = dict[Factor, bool]
"""Categorical factors, each with whether it has a column for every level."""


@dataclass(frozen=True)
class Part:
    """One factor's columns within a block."""

    factor: Factor
    names: tuple[str, ...]
    levels: tuple[int, ...] | None = None
    """For a categorical factor, the level that each column marks."""

    @property
    def is_basis(self) -> bool:
        """Whether it is a spline or a polynomial."""
        return self.levels is None and len(self.names) > 1


@dataclass(frozen=True)
class Block:
    """All products of one column from each part. The first part varies fastest."""

    term: str
    parts: tuple[Part, ...]

    @property
    def is_column(self) -> bool:
        """Whether it is one column of numbers, as it stands."""
        first = self.parts[0]
        return len(self.parts) == 1 and first.levels is None and first.factor.column is not None

    @property
    def names(self) -> Sequence[str]:
        if len(self.parts) == 1:
            return self.parts[0].names
        choices = itertools.product(*(part.names for part in reversed(self.parts)))
        return [":".join(reversed(choice)) for choice in choices]


def is_categorical(factor: Factor, entries: Mapping[str, Entry]) -> bool:
    entry = entries.get(factor.column or "")
    is_category = entry is not None and entry.type == "category"
    return is_category or factor.role == "category" or is_condition(factor.node)


def arrange(terms: Sequence[Term], intercept: bool, entries: Mapping[str, Entry]) -> list[Block]:
    """Blocks that span each term once, without what earlier terms already span."""
    families: dict[frozenset[Factor], list[Term]] = {frozenset(): [()] if intercept else []}
    for term in terms:
        numeric = frozenset(factor for factor in term if not is_categorical(factor, entries))
        families.setdefault(numeric, []).append(term)
    blocks, width = [], 0
    for numeric, family in families.items():
        spanned: set[frozenset[Factor]] = set()
        for term in sorted(family, key=len):
            for piece in _new_pieces([f for f in term if f not in numeric], spanned):
                used = [factor for factor in term if factor in numeric or factor in piece]
                parts = tuple(_part(factor, piece.get(factor), entries) for factor in used)
                width += math.prod(len(part.names) for part in parts) if parts else 0
                if width > limits.TERMS:
                    raise InputError(f"the model has more than {limits.TERMS:,} terms; simplify it")
                if parts and all(part.names for part in parts):
                    blocks.append(Block(":".join(factor.name for factor in term), parts))
    return blocks


def reference_of(factor: Factor, entry: Entry) -> int:
    """The formula's choice, else the codebook's, else the first level."""
    for label in (factor.reference, entry.reference):
        if label is not None and (found := Levels(entry.levels, entry.aliases).find(label)) >= 0:
            return found
    return 0


def _new_pieces(factors: list[Factor], spanned: set[frozenset[Factor]]) -> list[Piece]:
    subsets = [
        subset
        for size in range(len(factors) + 1)
        for subset in sorted(itertools.combinations(range(len(factors)), size))
    ]
    pieces = [{factors[k]: False for k in subset} for subset in subsets]
    pieces = [piece for piece in pieces if frozenset(piece) not in spanned]
    spanned.update(map(frozenset, pieces))
    while _merge_once(pieces):
        pass
    return pieces


def _merge_once(pieces: list[Piece]) -> bool:
    """A piece, and the same piece with one more factor, span that factor at all its levels."""
    for (first, small), (_, large) in itertools.combinations(enumerate(pieces), 2):
        if len(large) == len(small) + 1 and small.items() <= large.items():
            (extra,) = large.keys() - small.keys()
            large[extra] = True
            del pieces[first]
            return True
    return False


def _part(factor: Factor, full: bool | None, entries: Mapping[str, Entry]) -> Part:
    if full is None:
        width = factor.node.basis.width if isinstance(factor.node, Transform) else 1
        if width == 1:
            return Part(factor, (factor.name,))
        # A polynomial, which patsy lacks, is numbered by degree.
        first = int(
            isinstance(factor.node, Transform) and isinstance(factor.node.basis, Polynomial)
        )
        return Part(factor, tuple(f"{factor.name}[{first + k}]" for k in range(width)))
    entry = Entry(levels=_TRUTH) if factor.column is None else entries[factor.column]
    left_out = None if full else reference_of(factor, entry)
    kept = tuple(k for k in range(len(entry.levels)) if k != left_out)
    mark = "" if full else "T."
    return Part(factor, tuple(f"{factor.name}[{mark}{entry.levels[k]}]" for k in kept), kept)
