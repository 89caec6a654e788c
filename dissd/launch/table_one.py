"""Turning what the user passed into the site tables and the study of a Table 1."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dissd.data.read.options import Reading
from dissd.data.survey.unlike import unlike_sites
from dissd.data.tables.codebook import Codebook
from dissd.data.tables.column import Column, Kind
from dissd.data.tables.names import fold, suggestion
from dissd.data.tables.table import Table, reading_notices
from dissd.launch.sites import site_tables
from dissd.protocol.options import Options
from dissd.results.table_one.record import KIND
from dissd.server.study_file import RUN_OPTIONS
from dissd.strategy.study import Study
from dissd.strategy.table_one.choices import KEYS, Choices
from dissd.support.errors import InputError

_SITE = "site"
"""As `by`, the sites themselves, unless a table has such a column."""


def plan_description(
    sites: Any, site_column: str | None, runtime: str, keywords: Mapping[str, Any]
) -> tuple[Study, dict[str, Table]]:
    known = [*KEYS, *RUN_OPTIONS, *Reading.keys()]
    for name in keywords:
        if name not in known:
            raise InputError(f"a Table 1 has no option '{name}'; {suggestion(name, known)}")

    def given(keys: Iterable[str]) -> dict[str, Any]:
        return {key: keywords[key] for key in keys if key in keywords}

    choices, options = Choices(**given(KEYS)), Options(**given(RUN_OPTIONS))
    reading = Reading(**given(Reading.keys()))
    tables, book, by = site_tables(sites, site_column, reading), reading.codebook, choices.by or ""
    is_absent = not any(table.lookup.matches(by) for table in tables.values())
    if is_absent and fold(by) in (_SITE, fold(site_column or _SITE)):
        tables = {name: _with_name(table, by, name) for name, table in tables.items()}
    else:
        book = without_column(book, site_column)
    used = [*choices.columns, by] if choices.columns else None
    study = Study(
        options=options,
        kind=KIND,
        inputs=choices.to_json(),
        sites=tuple(tables),
        codebook=book,
        notices=(*reading_notices(tables.values()), *unlike_sites(tables, used, choices.exclude)),
        settings={"runtime": runtime, "site_column": site_column, "reading": reading.to_json()},
    )
    return study, tables


def without_column(book: Codebook | None, name: str | None) -> Codebook | None:
    """A site's part of a file lacks the column that split it."""
    if book is None or name is None:
        return book
    return replace(book, columns={k: e for k, e in book.columns.items() if fold(k) != fold(name)})


def _with_name(table: Table, column: str, site: str) -> Table:
    cells = Column(
        Kind.CATEGORY, np.full(len(table), np.nan), np.zeros(len(table), np.int32), (site,)
    )
    return replace(table, columns=(*table.columns, column), others={**table.others, column: cells})
