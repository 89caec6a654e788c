"""The steps of an extraction, in order."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from dissd.data.tables import limits
from dissd.data.tables.codes import Codes
from dissd.extraction.cells import Reader
from dissd.extraction.cohort import Cohort, find_cohort
from dissd.extraction.covariates import CodeColumn, code_columns, too_many_columns
from dissd.extraction.layouts import read_records
from dissd.extraction.measurements import measurement_columns
from dissd.extraction.outcomes import outcome_columns
from dissd.extraction.patient_table import PatientTable
from dissd.extraction.recipe import Recipe
from dissd.extraction.source import Source
from dissd.support.wording import counted

_OLDEST = 120


def assemble(
    source: Source, recipe: Recipe, progress: Callable[[float, str], None]
) -> PatientTable:
    reader = Reader(source)
    notices = reader.notices
    progress(0.0, "checking the tables")
    records = read_records(reader, recipe)
    progress(0.25, "finding the cohort")
    cohort = find_cohort(source, records, recipe)
    plain = _patients(recipe, cohort, notices)
    progress(0.4, "finding the outcomes")
    plain |= outcome_columns(records, recipe, cohort, notices)
    plain |= measurement_columns(records, recipe, cohort, notices)
    domains = [name for name in recipe.domains if name in records.events and recipe.windows]
    if domains and not recipe.own_concepts:
        notices.append(
            "a cohort table does not say which drugs the study compares, so they may be among the "
            "covariates; list them under covariates.exclude"
        )
    columns: list[CodeColumn] = []
    for k, domain in enumerate(domains):
        progress(0.5 + 0.5 * k / len(domains), f"finding each {domain}")
        columns += code_columns(records, recipe, cohort, domain, notices)
    if len(plain) + len(columns) > limits.COLUMNS:
        raise too_many_columns()
    patterns = tuple(f"{domain}_*_{days}" for domain in domains for days in recipe.windows)
    codes = Codes(patterns, recipe.digest, {c.name: c.label for c in columns if c.label})
    frame = pd.DataFrame(plain).reset_index(drop=True)
    return PatientTable(frame, columns, codes, cohort.steps, list(dict.fromkeys(notices)))


def _patients(recipe: Recipe, cohort: Cohort, notices: list[str]) -> dict[str, Any]:
    rows = cohort.rows
    ids = rows.index.to_series()
    if ids.dtype.kind != "i" and ids.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
        ids = ids.astype("int64")
    age = (rows["index"].dt.year - rows["born"]).astype("float64")
    age = age.where(age.between(0, _OLDEST))
    causes = {
        "age": f"year of birth, or one that gives an age outside 0 to {_OLDEST}",
        "sex": "known sex",
    }
    for name, values in (("age", age), ("sex", rows["sex"])):
        if gaps := int(values.isna().sum()):
            notices.append(
                f"'{name}' is empty for {counted(gaps, 'patient')} with no {causes[name]}"
            )
    # The second arm is the reference, so that a ratio is that of the first to the second.
    arms = pd.Categorical.from_codes(
        1 - rows["arm"].to_numpy(), pd.Index([*recipe.arms][::-1]), True
    )
    return {
        "person_id": ids,
        "treatment": pd.Series(arms, rows.index),
        "age": age,
        "sex": rows["sex"],
    }
