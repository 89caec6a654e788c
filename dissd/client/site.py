"""A site: its table, and what it derives from the table to answer faster."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from dissd.data.design.cases import Cases
from dissd.data.design.design import Design
from dissd.data.design.rows import Rows
from dissd.data.tables.table import Table

T = TypeVar("T")


@dataclass
class Site:
    """One hospital. Its answers depend on the request and on these fields alone."""

    name: str
    table: Table
    secret: bytes = field(default=b"", repr=False)
    """At a hospital, what keeps its imputations and folds from being worked out by anyone else."""
    _cache: dict[str, tuple[Hashable, Any]] = field(default_factory=dict, repr=False)

    def remember(self, slot: str, key: Hashable, compute: Callable[[], T]) -> T:
        """The latest value in `slot` if it was computed for `key`. This is only for speed."""
        held = self._cache.get(slot)
        if held is None or held[0] != key:
            held = self._cache[slot] = (key, compute())
        value: T = held[1]
        return value

    def rows(self, design: str) -> Rows:
        """The table's rows under a design, given as its text."""
        return self.remember("rows", design, lambda: Design.from_text(design).build(self.table))

    def cases(self, design: str) -> Cases:
        """The table's rows before any transform, with their gaps marked."""
        return self.remember("cases", design, lambda: Design.from_text(design).cases(self.table))
