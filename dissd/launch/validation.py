"""Turning what the user passed into the site tables and the study of a validation."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from dissd.data.read.options import Reading
from dissd.data.survey.unlike import unlike_sites
from dissd.data.tables.names import numbered, suggestion
from dissd.data.tables.table import Table, reading_notices
from dissd.launch.sites import site_tables
from dissd.protocol.options import Options
from dissd.results.model import Model
from dissd.results.prediction import as_in_the_fit
from dissd.results.result import Result, load
from dissd.results.validation import KIND
from dissd.server.study_file import RUN_OPTIONS
from dissd.strategy.study import Study
from dissd.strategy.validation.stored_model import CHOICE_KEYS, StoredModel
from dissd.support.errors import InputError
from dissd.support.wording import counted


def plan_validation(
    result: Any, sites: Any, site_column: str | None, runtime: str, keywords: Mapping[str, Any]
) -> tuple[Study, dict[str, Table]]:
    known = [*CHOICE_KEYS, *RUN_OPTIONS, *Reading.keys()]
    if unknown := [name for name in keywords if name not in known]:
        name = unknown[0]
        raise InputError(f"a validation has no option '{name}'; {suggestion(name, known)}")
    if not isinstance(result, Result | str | os.PathLike):
        raise InputError("give the result first, as a dissd.Result or its path, and then the sites")

    def among(keys: Iterable[str]) -> dict[str, Any]:
        return {key: value for key, value in keywords.items() if key in keys}

    record = (result if isinstance(result, Result) else load(result)).to_dict()
    stored, model = StoredModel.of(record, among(CHOICE_KEYS)), Model(record)
    reading = Reading.from_mapping(among(Reading.keys()))
    tables = site_tables(sites, site_column, as_in_the_fit(reading, model, record["settings"]))
    _check_widths(tables, model.design.columns)
    used = [*stored.needed_columns, *stored.design.plan.formula.outcome_columns]
    study = Study(
        options=Options(**among(RUN_OPTIONS)),
        kind=KIND,
        inputs=stored.to_json(),
        sites=tuple(tables),
        notices=(*reading_notices(tables.values()), *unlike_sites(tables, used)),
        settings={"runtime": runtime, "site_column": site_column, "reading": reading.to_json()},
    )
    return study, tables


def _check_widths(tables: Mapping[str, Table], fitted: tuple[str, ...]) -> None:
    """An array has no names to go by, so another width means other columns."""
    for site, table in tables.items():
        own = tuple(name for name in table.columns if name != table.outcome)
        is_array = table.outcome is not None and own == numbered(len(own))
        if is_array and fitted == numbered(len(fitted)) and own != fitted:
            width = counted(len(own), "column")
            raise InputError(f"site '{site}': X has {width}, but the fit had {len(fitted):,}")
