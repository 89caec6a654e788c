"""Each outcome, with its days at risk."""

from typing import Any

import ibis
import pandas as pd

from dissd.extraction.cohort import Cohort
from dissd.extraction.layouts import Records
from dissd.extraction.recipe import Recipe
from dissd.support.errors import InputError
from dissd.support.wording import counted


def outcome_columns(
    records: Records, recipe: Recipe, cohort: Cohort, notices: list[str]
) -> dict[str, Any]:
    rows, columns = cohort.rows, {}
    found = _first_dates(records, recipe, cohort)
    for k, (name, concepts) in enumerate(recipe.outcomes.items()):
        if concepts is None and records.deaths is None:
            raise InputError(f"the outcome '{name}' is death, but the source records no deaths")
        first = rows["death"] if concepts is None else found[f"next{k}"]
        has_event = first <= rows["end"]
        days = (first.where(has_event, rows["end"]) - rows["index"]).dt.days + 1
        is_unknown = pd.Series(False, rows.index)
        if concepts is not None and (earlier := found[f"first{k}"] < rows["index"]).any():
            fate = "they stay at risk of another"
            if not recipe.keeps_earlier_outcomes:
                is_unknown, fate = earlier, f"their '{name}' and '{name}_days' are empty"
            had = counted(int(earlier.sum()), "patient")
            notices.append(f"{had} had the outcome '{name}' before the index date; {fate}")
        if not (has_event & ~is_unknown).any():
            notices.append(f"nobody has the outcome '{name}' while at risk; check its concepts")
        for column, values in ((name, has_event.astype("int8")), (f"{name}_days", days)):
            columns[column] = values.mask(is_unknown) if is_unknown.any() else values
    return columns


def _first_dates(records: Records, recipe: Recipe, cohort: Cohort) -> pd.DataFrame:
    """Of each outcome, the first date ever and the first from the index date on."""
    coded = {k: concepts for k, concepts in enumerate(recipe.outcomes.values()) if concepts}
    if not coded:
        return pd.DataFrame()
    rows = ibis.union(*records.events.values())
    rows = rows.filter(records.is_among(rows.code, [c for own in coded.values() for c in own]))
    marks = {f"is{k}": records.is_among(rows.code, concepts) for k, concepts in coded.items()}
    rows, dates = rows.mutate(**marks).join(cohort.members, "person"), {}
    for k in coded:
        dates[f"first{k}"] = rows.day.min(where=rows[f"is{k}"])
        dates[f"next{k}"] = rows.day.min(where=rows[f"is{k}"] & (rows.day >= rows["index"]))
    return cohort.by_patient(rows.group_by("person").aggregate(**dates))
