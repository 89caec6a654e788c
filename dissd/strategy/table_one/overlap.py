"""A Table 1 beside other analyses: sums of one column over nearly the same rows would subtract."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dissd.data.design.design import Design
from dissd.data.design.table_one import Cohort
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.table_one import CohortOverlap
from dissd.strategy.table_one.groups import settle_groups
from dissd.support.wording import listed


class Clash(NamedTuple):
    """Two sets of rows that differ by too few patients."""

    subject: str
    least: float
    suspects: list[str]
    """The columns whose gaps would part them."""

    def refusal(self, columns: list[str]) -> str:
        said = (
            f"{self.subject} differ by fewer than {self.least:g} patients "
            "(policy.least_difference), whom the difference of their totals would reveal"
        )
        if not columns:
            return f"{said}; give both the same columns, weights and groups"
        key = f"complete = {json.dumps(columns, ensure_ascii=False)}"
        return (
            f"{said}. The cause is a gap in {listed('column', columns)}. To use the same rows "
            f"throughout, put {key} at the top of the study's file, or have the sites fill the gaps"
        )


def needed_columns(design: Design) -> set[str]:
    """Those in which a gap costs the row."""
    plan = design.plan
    named = {*design.columns, *plan.formula.outcome_columns, *plan.sampling_columns}
    return named - plan.imputable


def compare_cohorts(
    cohorts: Mapping[str, Cohort], designs: Mapping[str, Design], *, governed: bool
) -> Procedure[Clash | None]:
    earlier: dict[str, str] = {}
    for name, cohort in cohorts.items():
        if cohort.by is not None and governed:  # One site alone cannot tell which groups are small.
            cohort = (yield from settle_groups(cohort, governed=True)).cohort
        if others := [*designs, *earlier]:
            texts = [design.text for design in designs.values()]
            query = CohortOverlap(cohort=cohort.text, designs=texts, cohorts=[*earlier.values()])
            totals = yield from query.ask("comparing the table's rows")
            least, counts = (
                StudyLimits.strictest(totals["limits"]).difference,
                totals["differences"],
            )
            for other, column in np.argwhere((counts > 0.5) & (counts < least - 0.5))[:1]:
                table = f"analysis '{name}'" if name else "the table"
                own, theirs = list(cohort.entries)[column], others[other]
                if theirs in designs:
                    needed = needed_columns(designs[theirs]) | {own}
                else:
                    needed = _needed_for(cohorts[theirs], own)
                subject = f"for column '{own}', the rows of {table} and of analysis '{theirs}'"
                return Clash(subject, least, sorted(needed ^ _needed_for(cohort, own)))
        earlier[name] = cohort.text
    return None


def _needed_for(cohort: Cohort, column: str) -> set[str]:
    return set(cohort.entries) if cohort.complete else {column, cohort.by or column}
