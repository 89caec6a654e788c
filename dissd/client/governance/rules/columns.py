"""`columns`, `outcomes` and `most_levels`: which of the table a request may name."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dissd.client.governance.rules.cells import refuse_small
from dissd.client.governance.rules.context import Context
from dissd.data.design.design import Design
from dissd.data.tables.conform import blank
from dissd.data.tables.names import fold
from dissd.protocol.queries.columns import Levels
from dissd.protocol.queries.consortium import Check
from dissd.protocol.queries.table_one import CohortQuery
from dissd.protocol.query import Query
from dissd.support.errors import InputError, RefusalError
from dissd.support.wording import listed


def of_models(at: Context, query: Query[Any]) -> None:
    for text in query.models():
        at.site.remember("allowed", text, partial(of_design, at, Design.from_text(text)))


def of_cohorts(at: Context, query: CohortQuery[Any]) -> None:
    columns = at.policy.columns
    allowed = None if columns is None else (*columns, *(at.policy.outcomes or ()))
    for cohort in query.all_cohorts:
        _check_listed(
            (n for n in cohort.entries if n not in at.site.table.codes), allowed, "columns"
        )
        for name, entry in cohort.entries.items():
            _check_level_count(at, name, len(entry.levels))


def of_codebook(at: Context, query: Check) -> None:
    for name, count in Counter(name for name, _ in query.levels).items():
        _check_level_count(at, name, count)


def of_design(at: Context, design: Design) -> None:
    outcome, policy = design.plan.formula.outcome_columns, at.policy
    # A table keeps only the patterns of codes that its policy lists.
    used = [
        n for n in (*design.columns, *design.plan.sampling_columns) if n not in at.site.table.codes
    ]
    _check_listed(used, policy.columns, "columns")
    _check_listed(outcome, policy.outcomes, "outcomes")
    _check_present(at, (name for name in [*used, *outcome] if name not in design.plan.imputable))
    for name, entry in design.plan.entries.items():
        _check_level_count(at, name, len(entry.levels))


def level_names(at: Context, query: Levels) -> None:
    names, least = query.columns, at.policy.limits.least_cell
    if query.may_be_absent:
        names = [name for name in names if at.site.table.lookup.matches(name)]
    _check_present(at, names)
    for name in names:
        gaps = query.missing.get(name, [])
        codes, labels = blank(at.site.table.column(name), gaps).as_labels()
        _check_level_count(at, name, len(labels))
        counts = np.bincount(codes[codes >= 0])
        refuse_small(counts, least, f"a level of column '{name}'")


def _check_present(at: Context, names: Iterable[str]) -> None:
    # The table's own error would suggest its columns' names, which may not leave.
    if absent := [name for name in names if not at.site.table.lookup.matches(name)]:
        raise InputError(f"it has no {listed('column', absent)}; add or rename it there")


def _check_level_count(at: Context, name: str, count: int) -> None:
    if count > at.policy.most_levels:
        raise RefusalError(
            f"column '{name}' has more than the {at.policy.most_levels} levels that its "
            "policy allows (policy.most_levels); group the levels, or leave the column out"
        )


def _check_listed(used: Iterable[str], allowed: Sequence[str] | None, key: str) -> None:
    keys = set(map(fold, allowed or ()))
    if allowed is not None and (barred := [name for name in used if fold(name) not in keys]):
        raise RefusalError(
            f"its policy does not list {listed('column', barred)} under policy.{key}; "
            "change the model, or have its owner list it"
        )
