"""Turning what the user passed into the site tables and the study of a comparison."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dissd.data.read.options import Reading
from dissd.data.tables.names import fold
from dissd.data.tables.table import Table, reading_notices
from dissd.launch.sites import check_site_column, site_tables, unlike_for
from dissd.launch.table_one import without_column
from dissd.protocol.options import Options
from dissd.results.compare.record import KIND
from dissd.server.study_file import RUN_OPTIONS
from dissd.strategy.compare.choices import Choices
from dissd.strategy.study import Study
from dissd.support.errors import InputError


def plan_comparison(
    sites: Any, site_column: str | None, runtime: str, keywords: Mapping[str, Any]
) -> tuple[Study, dict[str, Table]]:
    own = dict(keywords)
    running, read = (
        {k: own.pop(k) for k in keys if k in own} for keys in (RUN_OPTIONS, Reading.keys())
    )
    reading = Reading.from_mapping(read)
    if not (own.get("outcome") or own.get("formula")) and _are_pairs(sites):
        own["outcome"] = "y"
    choices = Choices.of(own)
    if site_column is not None:
        check_site_column(choices.model, site_column)
        if fold(site_column) == fold(choices.treatment):
            raise InputError("the site column cannot be the treatment, since no site has both arms")
    tables = site_tables(sites, site_column, reading)
    if not (reading.codebook and reading.codebook.entry(choices.treatment)):
        _check_two_arms(tables, choices.treatment)
    study = Study(
        options=Options(**running),
        kind=KIND,
        inputs=choices.to_json(),
        sites=tuple(tables),
        codebook=without_column(reading.codebook, site_column),
        notices=(*reading_notices(tables.values()), *unlike_for(tables, choices.model)),
        settings={"runtime": runtime, "site_column": site_column, "reading": reading.to_json()},
    )
    return study, tables


def _check_two_arms(tables: Mapping[str, Table], name: str) -> None:
    """A site would say the same, but of an outcome."""
    for site, table in tables.items():
        codes = table.column(name).as_labels()[0] if table.lookup.matches(name) else np.zeros(0)
        if len(np.unique(codes[codes >= 0])) > 2:
            raise InputError(
                f"site '{site}': the treatment '{name}' has more than two values; keep the rows of "
                "two arms, name a code for a gap with --missing, or give aliases in a codebook"
            )


def _are_pairs(sites: Any) -> bool:
    each = list(sites.values()) if isinstance(sites, Mapping) else sites
    return isinstance(each, list | tuple) and all(isinstance(site, tuple) for site in each)
