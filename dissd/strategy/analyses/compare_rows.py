"""Before a study's analyses: two whose rows differ by a few patients would reveal them."""

from collections.abc import Mapping

import numpy as np

from dissd.data.design.design import Design
from dissd.data.design.table_one import Cohort
from dissd.data.tables.codebook import Codebook
from dissd.data.tables.names import fold
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.columns import Learn
from dissd.protocol.queries.consortium import FINDINGS, Check, Overlap
from dissd.strategy.analyses.preview import Preview
from dissd.strategy.prepare.columns import agree_on_design
from dissd.strategy.study import Study
from dissd.strategy.table_one.overlap import Clash, compare_cohorts, needed_columns
from dissd.support.errors import NearRowsError
from dissd.support.types import Json


def compare_rows(
    analyses: Mapping[str, Options | Procedure[Preview]], study: Study, check: Check | None = None
) -> Procedure[Json]:
    """Before it refuses, it asks `check` which columns have gaps."""
    rows: dict[str, Design | Cohort] = {}
    for name, analysis in analyses.items():
        if isinstance(analysis, Options):
            rows[name] = yield from unlearned_design(analysis, study.codebook)
        else:
            rows[name] = (yield from analysis).rows
    designs = {name: one for name, one in rows.items() if isinstance(one, Design)}
    cohorts = {name: one for name, one in rows.items() if isinstance(one, Cohort)}
    clash = yield from _compare_designs(designs)
    clash = clash or (yield from compare_cohorts(cohorts, designs, governed=study.governed))
    if clash:
        raise NearRowsError(clash.refusal((yield from _with_gaps(clash.suspects, check))))
    return {}


def _compare_designs(designs: Mapping[str, Design]) -> Procedure[Clash | None]:
    if len(designs) < 2:
        return None
    names, texts = list(designs), [design.text for design in designs.values()]
    totals = yield from Overlap(design=texts[0], others=texts[1:]).ask(
        "comparing the analyses' rows"
    )
    least, counts = StudyLimits.strictest(totals["limits"]).difference, totals["differences"]
    for pair in np.argwhere((counts > 0.5) & (counts < least - 0.5))[:1]:
        first, second = (names[k] for k in pair)
        suspects = needed_columns(designs[first]) ^ needed_columns(designs[second])
        return Clash(f"the rows of analyses '{first}' and '{second}'", least, sorted(suspects))
    return None


def _with_gaps(suspects: list[str], check: Check | None) -> Procedure[list[str]]:
    """Those of the columns that may have gaps."""
    if check is None or len(suspects) < 2:
        return suspects
    totals = (yield from check.ask("finding the gaps", optional=True)).totals
    if not totals:
        return suspects
    gaps = totals["findings"][:, FINDINGS.index("missing") :].sum(axis=1)
    counts = dict(zip(map(fold, check.columns), gaps, strict=True))
    return [name for name in suspects if counts.get(fold(name), 1) > 0.5] or suspects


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
