"""What is observed of each column, and so the value at which its gaps start."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dissd.data.design.design import Design
from dissd.data.tables.names import number_of
from dissd.imputation.scales import Scale, scales_of
from dissd.numerics import double_double
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.imputation import Gaps, GapTotals
from dissd.support.errors import InputError
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import Floats
from dissd.support.wording import listed

_MOST_TERMS = 500
"""Among more, sites do not look for a total beside its items."""


@dataclass(frozen=True)
class Observed:
    """One column, over the labelled rows of the study."""

    count: int
    gaps: int
    sites_without: int
    mean: float
    """On the scale on which it is imputed."""
    spread: float
    values: Mapping[float, int]
    """If it has levels or is binary, the rows with each value, the commonest first."""


@dataclass(frozen=True)
class GapSurvey:
    columns: Mapping[str, Observed]
    """Those that have gaps."""
    unlabelled: int
    shared: Floats | None = None
    """For each pair of them, the rows that lack both."""
    combined: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The terms that others make up in the complete rows, with those that may be their parts."""
    joined: tuple[tuple[str, str], ...] = ()
    """More pairs of columns that must be fitted on the rows that they share."""
    unfitted: frozenset[tuple[str, int]] = frozenset()
    """The rungs, by column, whose rows are too nearly those of another regression."""


def survey_gaps(design: Design) -> Procedure[tuple[Design, GapSurvey, list[Notice]]]:
    """The design with a fill for each column."""
    totals = yield from Gaps(design=design.text, finds_totals=len(design.terms) <= _MOST_TERMS).ask(
        "counting the gaps"
    )
    combined = _combined(design, totals)
    if not round(totals.rows):
        raise InputError(f"no site has a row with the outcome '{design.outcome}'")
    if empty := [design.columns[k] for k in np.flatnonzero(totals.observed < 0.5)]:
        raise InputError(
            f"no row with an outcome has a value in {listed('column', empty)}, so there is "
            "nothing to impute from; check the name, or leave it out"
        )
    counts: dict[str, dict[str, int]] = defaultdict(dict)
    for (name, level), count in zip(design.term_levels(), totals.levels, strict=True):
        counts[name][level] = round(count)
    design, said = design.without_empty_levels(totals.levels.round())
    scales, fills, found = scales_of(design.plan), {}, {}
    for k, name in enumerate(design.columns):
        if name in design.plan.imputable:
            own = _observed(design, totals, k, counts.get(name), is_plain=name not in scales)
            mean = scales.get(name, Scale()).back(np.array(own.mean))
            fills[name] = next(iter(own.values), float(mean))
            if own.gaps:
                found[name] = own
    survey = GapSurvey(found, round(totals.rows_unlabelled), combined=combined)
    return Design(replace(design.plan, fills=fills)), survey, coded(Code.EMPTY_LEVEL, said)


def _combined(design: Design, totals: GapTotals) -> dict[str, tuple[str, ...]]:
    if (marks := totals.combinations) is None or marks[0, -1] < 0.5:
        return {}
    whole, parts = (
        tuple(design.terms[k] for k in np.flatnonzero(own[:-1] > own[-1] - 0.5)) for own in marks
    )
    return dict.fromkeys(whole, parts) if parts else {}


def _observed(
    design: Design, totals: GapTotals, k: int, levels: Mapping[str, int] | None, *, is_plain: bool
) -> Observed:
    count, values = round(totals.observed[k]), {}
    moments = double_double.mean_and_variance(count, totals.total[:, k], totals.squares[:, k])
    mean, spread = float(moments[0]), math.sqrt(moments[1])
    if levels:
        entry = design.plan.entries[design.columns[k]]
        for position, level in enumerate(entry.levels):
            value = position if entry.type == "category" else number_of(level)
            values[float(position if value is None else value)] = levels[level]
    elif is_plain and totals.not_binary[k] < 0.5:
        values = {0.0: count - round(count * mean), 1.0: round(count * mean)}
    if spread > 1e-14 * abs(mean):  # Rounding keeps the design the same on every runtime.
        digits = 5 - math.floor(math.log10(spread))
        mean, spread = round(mean, digits), round(spread, digits)
    else:
        spread = 0.0
    return Observed(
        count=count,
        gaps=round(totals.rows) - count,
        sites_without=round(totals.sites_without[k]),
        mean=mean,
        spread=spread,
        values=dict(sorted((item for item in values.items() if item[1]), key=lambda i: -i[1])),
    )
