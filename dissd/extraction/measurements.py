"""The last value of each named measurement before the index date."""

from typing import Any

from dissd.extraction.cohort import Cohort
from dissd.extraction.layouts import Records
from dissd.extraction.recipe import Recipe
from dissd.extraction.source import Expr
from dissd.support.errors import InputError
from dissd.support.wording import counted, shorten


def measurement_columns(
    records: Records, recipe: Recipe, cohort: Cohort, notices: list[str]
) -> dict[str, Any]:
    """Values of one day count as their mean."""
    columns = {}
    for name, measurement in recipe.measurements.items():
        rows = cohort.before(records.measured(measurement.concepts), max(recipe.windows))
        rows = _in_one_unit(rows, name, measurement.unit, notices)
        rows = rows.mutate(latest=rows.day.max().over(group_by=rows.person))
        rows = rows.filter(rows.day == rows.latest)
        last = rows.group_by("person").aggregate(value=rows.value.mean())
        columns[name] = cohort.by_patient(last)["value"]
        if columns[name].isna().all():
            notices.append(f"nobody has a value of '{name}' in the longest window")
    return columns


def _in_one_unit(rows: Expr, name: str, wanted: str | None, notices: list[str]) -> Expr:
    if "unit" not in rows:
        if wanted is not None:
            raise InputError(f"the recipe gives '{name}' a unit, but the source records no units")
        return rows
    found = rows.group_by("unit").aggregate(n=rows.count()).to_pyarrow().to_pylist()
    others = sorted(
        (row for row in found if wanted is None or row["unit"] != wanted), key=lambda row: -row["n"]
    )
    told = ", ".join(
        f"{counted(row['n'], 'value')} "
        + (f"in '{shorten(row['unit'])}'" if row["unit"] else "without a unit")
        for row in others[:6]
    )
    if wanted is None and len(others) > 1:
        raise InputError(
            f"the measurement '{name}' has mixed units: {told}; convert them, or choose one in the "
            f"recipe with {name} = {{ concepts = [...], unit = ... }}"
        )
    if wanted is None:
        return rows
    if others:
        notices.append(f"the measurement '{name}' leaves out {told}, as its unit is '{wanted}'")
    return rows.filter(rows.unit == wanted)
