"""Turning what the user passed into the site tables and the study of a comparison."""

from collections.abc import Mapping
from typing import Any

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


def _are_pairs(sites: Any) -> bool:
    each = list(sites.values()) if isinstance(sites, Mapping) else sites
    return isinstance(each, list | tuple) and all(isinstance(site, tuple) for site in each)
