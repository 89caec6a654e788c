"""A Table 1 beside other analyses: sums of one column over nearly the same rows would subtract."""

from collections.abc import Mapping

import numpy as np

from dissd.data.design.design import Design
from dissd.data.design.table_one import Cohort
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.table_one import CohortOverlap
from dissd.strategy.table_one.groups import settle_groups
from dissd.support.errors import RefusalError


def compare_cohorts(
    cohorts: Mapping[str, Cohort], designs: Mapping[str, Design]
) -> Procedure[None]:
    earlier: dict[str, str] = {}
    for name, cohort in cohorts.items():
        if cohort.by is not None:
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
                raise RefusalError(
                    f"for column '{query.columns[column]}', the rows of {table} and of analysis "
                    f"'{others[other]}' differ by fewer than {least:g} patients "
                    "(policy.least_difference), whom the difference of their totals would reveal; "
                    "give both the same columns, and the table complete = true"
                )
        earlier[name] = cohort.text
