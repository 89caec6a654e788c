"""A first codebook from the sites' tables, for a person to edit."""

from collections.abc import Mapping

from dissd.data.survey.survey import (
    Kinds,
    Survey,
    are_identifiers,
    describe_columns,
    describe_levels,
    merge_levels,
    sites_with,
    unshared_levels,
)
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.column import LEFT_OUT, Kind
from dissd.data.tables.conform import problem
from dissd.data.tables.table import Table, reading_notices
from dissd.support.errors import InputError
from dissd.support.wording import listed

PREAMBLE = """\
# A draft: check each column before you share it. The levels come from the files.
#   type       number or category; identifier, date and text columns stay out of a model
#   levels     a category's labels; the first is the reference, unless `reference` names one
#   aliases    other labels for the levels, as in { M = "male" }
#   missing    codes for a gap, as in ["-99", "unknown"]
#   min, max   a number's valid range
#   outside    what any other value is: "error" (the default) or "missing"
#   label      the column's name in reports, as in "Systolic pressure"
#   unit       a number's unit in reports, as in "mmHg"

"""


def draft_codebook(tables: Mapping[str, Table]) -> tuple[Codebook, list[str]]:
    """The codebook, and what its author should look at. Ranges are left out, as they are cells."""
    survey = Survey({site: describe_columns(t, t.plain_columns) for site, t in tables.items()})
    notes = list(reading_notices(tables.values()))
    entries = {}
    for name in survey.names:
        kinds = survey.kinds(name)
        lacking = sites_with(kinds, [None])
        holders = {site: table for site, table in tables.items() if site not in lacking}
        if kinds.keys() <= {Kind.EMPTY, None}:
            notes.append(f"column '{name}' is empty, and is not listed")
            continue
        notes += _problems(name, holders)
        entries[name] = _entry(name, kinds, holders, notes)
        bare = sites_with(kinds, [None, Kind.EMPTY])
        if bare and entries[name].type not in LEFT_OUT:
            notes.append(
                f"column '{name}' is absent or empty at {listed('site', bare)}; "
                "a model that uses it has no rows from there"
            )
    if not entries:
        raise InputError("every column is empty, so there is nothing to describe")
    return Codebook(entries, codes=survey.codes), list(dict.fromkeys(notes))


def _problems(name: str, tables: Mapping[str, Table]) -> list[str]:
    for site, table in tables.items():
        if error := problem(table, name):
            # The draft's levels would settle this one without anybody having chosen.
            if table.column(name).kind is Kind.UNCLEAR_GAP:
                raise InputError(f"site '{site}': {error.message}", private=error.private)
            return [f"site '{site}': {error}"]
    return []


def _entry(name: str, kinds: Kinds, tables: Mapping[str, Table], notes: list[str]) -> Entry:
    for kind in LEFT_OUT:
        if kind in kinds:
            return Entry(type=kind.value)
    if kinds.keys().isdisjoint([Kind.CATEGORY, Kind.CODE, Kind.UNCLEAR_GAP]):
        return Entry()
    reports = [describe_levels(table.column(name)) for table in tables.values()]
    if are_identifiers(reports):
        return Entry(type="identifier")
    if Kind.CATEGORY in kinds and (numbers := sites_with(kinds, [Kind.NUMBER])):
        notes.append(
            f"column '{name}' holds text, but numbers at {listed('site', numbers)}; "
            "give it aliases or missing codes"
        )
        if any(len(report["labels"]) > 20 for report in reports):
            return Entry()
    levels, notices = merge_levels(name, reports)
    notes += notices + unshared_levels(name, list(tables), reports)
    return Entry(type="category", levels=levels)
