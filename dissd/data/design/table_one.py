"""What the sites agree on before a Table 1: its columns, its groups and its rows."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from dissd.data.design.cases import Cases
from dissd.data.design.factors import Factor
from dissd.data.design.formula import Formula
from dissd.data.design.plan import Plan
from dissd.data.tables import limits
from dissd.data.tables.codebook import Entry
from dissd.data.tables.table import Table
from dissd.support.errors import InputError, refuse_unknown
from dissd.support.types import Flags, Floats, Ints

CODES = tuple("0123456789")
"""A column of these values alone counts as a category, as its mean and SD would reveal counts."""
MOST_GROUPS = 60
OVERALL = -1
"""In place of a group's position: all groups together."""


@dataclass(frozen=True)
class Cohort:
    entries: Mapping[str, Entry]
    """The rules for each column that is described, and for `by`."""
    by: str | None = None
    complete: bool = False
    """Whether a row needs a value in every column."""
    omitted: tuple[str, ...] = ()
    """The levels of `by` that have too few rows to be a group."""
    least_cell: int = field(default=0, compare=False)
    """What the user asked for. It stays with the coordinator."""

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in self.entries if name != self.by)

    @cached_property
    def groups(self) -> tuple[str, ...]:
        """Without `by` there is one group, which has no name."""
        levels = ("",) if self.by is None else self.levels(self.by)
        return tuple(level for level in levels if level not in self.omitted)

    def levels(self, name: str) -> tuple[str, ...]:
        """The levels of a column that counts as a category."""
        return self.entries[name].levels or CODES

    @cached_property
    def text(self) -> str:
        entries = {name: entry.to_json() for name, entry in self.entries.items()}
        values = {"columns": entries, "by": self.by, "complete": self.complete}
        return json.dumps(values | {"omitted": self.omitted}, separators=(",", ":"))

    @staticmethod
    @lru_cache(maxsize=16)
    def from_text(text: str) -> "Cohort":
        """A cohort from a stranger."""
        try:
            values = json.loads(text)
            refuse_unknown(values, ("columns", "by", "complete", "omitted"), "cohort key")
            entries = {k: Entry.from_json(k, v) for k, v in values["columns"].items()}
            cohort = Cohort(entries, values["by"], values["complete"], tuple(values["omitted"]))
            if (
                0 < len(cohort.columns) <= limits.COLUMNS
                and 0 < len(cohort.groups) <= MOST_GROUPS
                and isinstance(cohort.complete, bool)
                and all(entry.levels or entry.type == "number" for entry in entries.values())
            ):
                return cohort
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            pass
        raise InputError("the description of the table is damaged; run it again")

    def digest(self, table: Table) -> str:
        """For an approval: the columns, and the very rows that have each. Not their coding."""
        digest = hashlib.sha256(json.dumps([list(self.entries), self.by, self.complete]).encode())
        for values in self.read(table).values.values():
            digest.update(np.isnan(values).tobytes())
        return digest.hexdigest()

    def read(self, table: Table) -> "Members":
        values = {name: np.full(len(table), np.nan) for name in self.entries}
        present = [name for name in self.entries if table.lookup.matches(name)]
        if present:
            rules = {name: entry for name, entry in self.entries.items() if entry != Entry()}
            plan = Plan(Formula(Factor.of_column(present[0]), (), True), "number", entries=rules)
            cases = Cases(plan, present, table, ("unknown",))
            for name, column in zip(present, cases.values.T, strict=True):
                has = ~np.isnan(column)
                is_coded = bool(self.entries[name].levels)
                values[name][has] = cases.level_positions(name, has) if is_coded else column[has]
        group = np.zeros(len(table), np.int64)
        if self.by is not None:
            group -= 1
            for k, level in enumerate(self.groups):
                group[values[self.by] == self.levels(self.by).index(level)] = k
        for name in self.columns if self.complete else ():
            group[np.isnan(values[name])] = -1
        return Members(values, group, frozenset(self.entries).difference(present))


@dataclass(frozen=True)
class Members:
    """A table under a cohort."""

    values: Mapping[str, Floats]
    """Numbers, or positions among the levels. NaN is a gap."""
    group: Ints
    """Each row's position among the groups, or -1 if the row is left out."""
    absent: frozenset[str]
    """The columns that the table lacks, which count as empty."""

    def having(self, name: str) -> Flags:
        """The rows behind a column's summaries."""
        rows: Flags = (self.group >= 0) & ~np.isnan(self.values[name])
        return rows

    def cell(self, name: str, group: int) -> Floats:
        """A column's values in one group, or `OVERALL`."""
        rows = self.having(name)
        return self.values[name][rows if group == OVERALL else rows & (self.group == group)]
