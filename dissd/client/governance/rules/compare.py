"""`least_cell` in a comparison, where no secure total hides a site's counts."""

import dataclasses
from typing import Any

import numpy as np

from dissd.client.answers.compare.outcomes import controls_of
from dissd.client.answers.predicted import arm_of
from dissd.client.governance.rules.context import Context
from dissd.data.design.design import Design
from dissd.numerics.suppression import is_small
from dissd.protocol.messages import Reply
from dissd.protocol.queries.compare import Arms, Balance, OfOutcomes
from dissd.support.errors import RefusalError


def outcomes(at: Context, query: Arms | OfOutcomes[Any]) -> None:
    """In each arm, the rows with each outcome and those without it."""
    if (least := at.limits(query).least_cell) <= 1:
        return
    rows, controls = at.site.rows(query.design), controls_of(at.site, query.design, query.controls)
    arm, named = arm_of(rows), [(one.name, one.y) for one in controls]
    for name, y in [(Design.from_text(query.design).outcome, rows.y), *named]:
        cells = np.bincount((2 * arm + (y == 0)).astype(np.intp))
        # A measurement may well be exactly 0 or 1 in a row or two.
        is_counted = bool((y == y.round()).all()) and 2 * np.isin(y, (0, 1)).sum() > len(y)
        if is_counted and is_small(cells, least).any():
            raise RefusalError(
                f"in one arm, fewer than {least} of its rows have, or lack, the outcome '{name}' "
                "(policy.least_cell); use secure sums, or leave that outcome out"
            )


def merged_bins(at: Context, query: Balance, reply: Reply) -> Reply:
    """A bin with too few rows joins the nearest one that has any."""
    if "histogram" not in reply.sums:
        return reply
    histogram = reply.sums["histogram"].copy()
    for counts in histogram:
        while len(small := np.flatnonzero(is_small(counts, at.limits(query).least_cell))):
            others = np.setdiff1d(np.flatnonzero(counts), small[:1])
            if len(others):
                counts[others[np.abs(others - small[0]).argmin()]] += counts[small[0]]
            counts[small[0]] = 0.0
    return dataclasses.replace(reply, sums={**reply.sums, "histogram": histogram})
