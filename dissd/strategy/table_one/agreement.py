"""Agreeing on a cohort. The sites are asked only for what the codebook leaves open."""

from collections.abc import Sequence
from dataclasses import replace

from dissd.data.design.table_one import MOST_GROUPS, Cohort
from dissd.data.survey.selection import Selection
from dissd.data.survey.survey import (
    Survey,
    are_identifiers,
    level_reports,
    merge_levels,
    unshared_levels,
)
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.names import Lookup
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.columns import Columns, Levels
from dissd.strategy.prepare.columns import ask_for_names
from dissd.strategy.table_one.choices import Choices
from dissd.support.errors import InputError
from dissd.support.wording import quoted

_MOST_UNNAMED_LEVELS = 60


def agree_on_cohort(
    choices: Choices, codebook: Codebook | None
) -> Procedure[tuple[Cohort, list[str]]]:
    """The cohort and notices. A column that a site lacks counts as empty there."""
    book = codebook or Codebook({}, partial=True)
    selection, named = Selection(book, imputes=True), list[str]()
    for name in [*filter(None, [choices.by, choices.weights]), *choices.columns]:
        named += [] if Lookup(named).matches(name) else [name]
    is_open, unlisted = not choices.columns, [name for name in named if not book.entry(name)]
    needs_all = is_open and book.partial
    if unlisted or needs_all:
        query = Columns(
            columns=None if needs_all else named,
            required=unlisted,
            spared=[*choices.exclude, *book.columns, *named] if needs_all else None,
        )
        needed = "each column" if needs_all else quoted(unlisted)
        selection.survey = Survey((yield from ask_for_names(query, "columns", needed)))
    others = selection.candidates(named, choices.exclude, not book.partial) if is_open else []
    entries = {
        name: selection.entry(name) or selection.guess(name, "plain", False)
        for name in [*named, *others]
    }
    open_ones = [name for name, e in entries.items() if e.type == "category" and not e.levels]
    for name, entry in (yield from _with_levels(entries, open_ones, selection.notices)).items():
        if entry and (name in named or len(entry.levels) <= _MOST_UNNAMED_LEVELS):
            entries[name] = entry
        elif name in named:
            raise InputError(f"column '{name}' is empty or holds identifiers; use another column")
        else:
            selection.leave_out([name], "are empty, or have too many different labels")
            del entries[name]
    cohort = Cohort(entries, choices.by, choices.complete, least_cell=choices.least_cell)
    if not cohort.columns:
        raise InputError("; ".join(["there is no column to describe", *selection.notices]))
    return _with_few_groups(cohort), selection.notices


def with_named_groups(cohort: Cohort) -> Procedure[Cohort]:
    """For a `by` of numbers that turn out not to be small codes."""
    by = str(cohort.by)
    entry = (yield from _with_levels(dict(cohort.entries), [by], []))[by]
    if entry is None:
        raise _too_many_groups(by)
    return _with_few_groups(replace(cohort, entries={**cohort.entries, by: entry}))


def _with_levels(
    entries: dict[str, Entry], names: Sequence[str], notices: list[str]
) -> Procedure[dict[str, Entry | None]]:
    """Some entries with the sites' levels. None stands for identifiers, or for no label at all."""
    if not names:
        return {}
    query = Levels(
        columns=list(names),
        missing={name: list(entries[name].missing) for name in names if entries[name].missing},
        binary=None,
        may_be_absent=True,
    )
    info = yield from ask_for_names(query, "levels", f"the levels of {quoted(names)}")
    found: dict[str, Entry | None] = dict.fromkeys(names)
    for name in names:
        if not are_identifiers(reports := level_reports(info, name)):
            levels, said = merge_levels(name, reports)
            notices += said + unshared_levels(name, list(info), reports)
            found[name] = replace(entries[name], levels=levels, reference=None) if levels else None
    return found


def _with_few_groups(cohort: Cohort) -> Cohort:
    if len(cohort.groups) > MOST_GROUPS:
        raise _too_many_groups(str(cohort.by))
    return cohort


def _too_many_groups(by: str) -> InputError:
    return InputError(
        f"column '{by}' has too many different values to group by, and {MOST_GROUPS} is the most; "
        "use a column of a few categories"
    )
