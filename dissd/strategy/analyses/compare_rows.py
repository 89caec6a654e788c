"""Before a study's analyses: two whose rows differ by a few patients would reveal them."""

from collections.abc import Mapping

import numpy as np

from dissd.data.design.design import Design
from dissd.data.design.table_one import Cohort
from dissd.data.tables.codebook import Codebook
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.columns import Learn
from dissd.protocol.queries.consortium import Overlap
from dissd.strategy.analyses.preview import Preview
from dissd.strategy.prepare.columns import agree_on_design
from dissd.strategy.study import Study
from dissd.strategy.table_one.overlap import compare_cohorts
from dissd.support.errors import RefusalError
from dissd.support.types import Json
from dissd.support.wording import listed


def compare_rows(
    analyses: Mapping[str, Options | Procedure[Preview]], study: Study
) -> Procedure[Json]:
    rows: dict[str, Design | Cohort] = {}
    for name, analysis in analyses.items():
        if isinstance(analysis, Options):
            rows[name] = yield from unlearned_design(analysis, study.codebook)
        else:
            rows[name] = (yield from analysis).rows
    designs = {name: one for name, one in rows.items() if isinstance(one, Design)}
    if len(designs) > 1:
        yield from _compare_designs(list(designs), list(designs.values()))
    yield from compare_cohorts({k: c for k, c in rows.items() if isinstance(c, Cohort)}, designs)
    return {}


def _compare_designs(names: list[str], designs: list[Design]) -> Procedure[None]:
    query = Overlap(design=designs[0].text, others=[design.text for design in designs[1:]])
    totals = yield from query.ask("comparing the analyses' rows")
    least, counts = StudyLimits.strictest(totals["limits"]).difference, totals["differences"]
    for first, second in np.argwhere((counts > 0.5) & (counts < least - 0.5))[:1]:
        apart = sorted(_columns(designs[first]) ^ _columns(designs[second]))
        raise RefusalError(
            f"the rows of analyses '{names[first]}' and '{names[second]}' differ by fewer than "
            f"{least:g} patients (policy.least_difference), whom the difference of their totals "
            f"would reveal; the cause is among {listed('column', apart)}, so use it in both or "
            "in neither, or have the sites fill its gaps"
        )


def unlearned_design(options: Options, codebook: Codebook | None) -> Procedure[Design]:
    """The design before any sum for its transforms. That already settles its rows."""
    agreement = agree_on_design(options, codebook)
    try:
        request = next(agreement)
        while request.action != Learn.action:
            request = agreement.send((yield request))
    except StopIteration as finished:
        design: Design = finished.value[0]
        return design
    return Design.from_text(request.design)


def _columns(design: Design) -> set[str]:
    return {*design.columns, *design.plan.formula.outcome_columns, *design.plan.sampling_columns}
