"""Who is in the study, from which day, in which arm and until when."""

from typing import NamedTuple

import ibis
import pandas as pd

from dissd.extraction.layouts import Records
from dissd.extraction.recipe import Recipe
from dissd.extraction.source import Expr, Source
from dissd.support.errors import InputError
from dissd.support.wording import counted


class Step(NamedTuple):
    reason: str
    removed: int
    left: int


class Cohort(NamedTuple):
    members: Expr
    """person, index (the date), end (of the time at risk)."""
    rows: pd.DataFrame
    """The same by person, with arm, death, born and sex."""
    steps: list[Step]

    def by_patient(self, table: Expr) -> pd.DataFrame:
        """A query's rows, in the order of the cohort's."""
        return _fetched(table).reindex(self.rows.index)

    def before(self, rows: Expr, days: int) -> Expr:
        """The members' rows in a window, which ends on the day before the index date."""
        rows = rows.join(self.members, "person")
        return rows.filter(rows.day < rows["index"], rows.day >= _days_before(rows["index"], days))


def find_cohort(source: Source, records: Records, recipe: Recipe) -> Cohort:
    reasons = [
        "began both treatments on one day"
        if records.cohort is None
        else "entered both arms on one day",
        "were not under observation on the index date",
        f"had under {counted(recipe.washout, 'day')} of observation before it",
        "died before the index date",
    ]
    candidates = source.kept(_candidates(records, recipe))
    members = candidates.filter(candidates.step == len(reasons))
    tally = (
        candidates.group_by("step", "arm").aggregate(n=candidates.count()).to_pyarrow().to_pylist()
    )
    left = records.patients.count().to_pyarrow().as_py()
    steps = [Step("in the source", 0, left)]
    unused = "used neither treatment" if records.cohort is None else "are in neither arm"
    removed = [sum(row["n"] for row in tally if row["step"] == k) for k in range(len(reasons))]
    for reason, count in zip(
        [unused, *reasons], [left - sum(row["n"] for row in tally), *removed], strict=True
    ):
        steps.append(Step(reason, count, left := left - count))
    for arm, name in enumerate(recipe.arms):
        own = {row["step"]: row["n"] for row in tally if row["arm"] == arm}
        if len(reasons) not in own:
            causes = "; ".join(f"{count:,} {reasons[step]}" for step, count in sorted(own.items()))
            cause = causes or "no patient begins with it; check its ids against this source"
            raise InputError(f"the arm '{name}' is empty: {cause}")
    rows = _fetched(members)
    order = pd.DataFrame({"id": rows.index, "digits": rows.index.astype(str).str.len()})
    rows = rows.iloc[order.sort_values(["digits", "id"]).index]
    return Cohort(members.select("person", "index", "end"), rows, steps)


def _entries(records: Records, recipe: Recipe) -> Expr:
    """Each patient's first day in each arm."""
    if (rows := records.cohort) is None:
        rows = ibis.union(*records.events.values())
        arms = [records.is_among(rows.code, concepts) for concepts in recipe.arms.values()]
    else:
        arms = [rows.definition.isin(ids) for ids in recipe.arms.values()]
    rows = rows.select("person", "day", first=arms[0], second=arms[1])
    rows = rows.filter(rows["first"] | rows["second"])
    days = {arm: rows.day.min(where=rows[arm]) for arm in ("first", "second")}
    return rows.group_by("person").aggregate(index=rows.day.min(), **days)


def _candidates(records: Records, recipe: Recipe) -> Expr:
    """Everybody who enters an arm, with the first step that removes them."""
    rows = _entries(records, recipe).join(records.patients, "person")
    periods = records.periods.rename(patient="person")
    spans = rows.left_join(
        periods,
        [
            rows.person == periods.patient,
            periods.start <= rows["index"],
            rows["index"] <= periods.end,
        ],
    )
    rows = spans.group_by(*rows.columns).aggregate(start=spans.start.min(), end=spans.end.max())
    if (deaths := records.deaths) is None:
        rows = rows.mutate(death=ibis.null("date"))
    else:
        first = deaths.group_by(patient=deaths.person).aggregate(death=deaths.death.min())
        rows = rows.left_join(first, rows.person == first.patient)
    index = rows["index"]
    step = ibis.cases(
        (rows["first"] == rows["second"], 0),
        (rows.start.isnull(), 1),
        (rows.start > _days_before(index, recipe.washout), 2),
        (rows.death < index, 3),
        else_=4,
    )
    end = (rows.death < rows.end).ifelse(rows.death, rows.end)
    arm = (rows["first"] == index).ifelse(0, 1)
    return rows.select("person", "index", "born", "sex", "death", end=end, arm=arm, step=step)


def _days_before(day: Expr, days: int) -> Expr:
    return day - ibis.interval(days=days) if days else day


def _fetched(table: Expr) -> pd.DataFrame:
    frame: pd.DataFrame = table.to_pyarrow().to_pandas(date_as_object=False)
    return frame.set_index("person")
