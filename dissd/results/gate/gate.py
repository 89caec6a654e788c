"""Hiding a study's small counts, and whatever would give one back by subtraction."""

from collections.abc import Mapping
from copy import deepcopy

from dissd.data.tables.names import fold
from dissd.results.gate.compare import DeclaredComparison
from dissd.results.gate.declared import Declared
from dissd.results.gate.sums import hide_small
from dissd.support.notices import Code
from dissd.support.types import Json

_LOST_ROWS = "Many rows have gaps, and were left out. --impute 20 uses most such rows."


def published(records: Mapping[str, Json], *, more_may_follow: bool = False) -> dict[str, Json]:
    """A study's records by analysis, as they may be shown.

    If `more_may_follow`, no column's counts are shown, since a later record may have to hide them.
    """
    alone = {name: _gated(record, set()) for name, record in records.items()}
    hidden = {name: _hidden_columns(record) for name, record in alone.items() if len(alone) > 1}
    found = {}
    for name, record in records.items():
        elsewhere = set[str]().union(*(own for other, own in hidden.items() if other != name))
        is_settled = not (elsewhere or more_may_follow)
        found[name] = (
            alone[name] if is_settled else _gated(record, None if more_may_follow else elsewhere)
        )
    return found


def _declaring(record: Json) -> type[Declared | DeclaredComparison] | None:
    if record.get("kind") == "compare":
        return DeclaredComparison
    return Declared if "accounting" in record else None


def _gated(record: Json, columns: set[str] | None) -> Json:
    """`columns` are those whose counts must all be hidden. None is every column."""
    if not (kind := _declaring(record)) or (least := record.get("least_cell", 0)) <= 1:
        return record  # A Table 1 is suppressed as it is made, before its means are asked for.
    declared = kind(record := deepcopy(record))
    for name, counts in declared.by_column.items():
        for count in counts if columns is None or fold(name) in columns else ():
            count.hide()
    hide_small(declared.sums, least)
    for term in record.get("terms", ()):
        if None in (term.get("carriers", 0), term.get("events", 0)):
            del term["carriers"], term["events"]
    totals = record.get("accounting", {"dropped": {}})
    if None in (*totals.values(), *totals["dropped"].values()) and "notices" in record:
        for notice in (n for n in record["notices"] if n["code"] == Code.LOST_ROWS):
            notice["text"] = _LOST_ROWS
        record["warnings"] = [notice["text"] for notice in record["notices"]]
    return record


def _hidden_columns(record: Json) -> set[str]:
    """The columns of which a record hides a count over all its rows."""
    if kind := _declaring(record):
        columns = kind(deepcopy(record)).by_column.items()
        return {fold(name) for name, counts in columns if not all(c.is_shown for c in counts)}
    cells = {column["name"]: column["overall"] for column in record.get("columns", ())}
    return {fold(n) for n, own in cells.items() if None in (own["missing"], *own.get("counts", ()))}
