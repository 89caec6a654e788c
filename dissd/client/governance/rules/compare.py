"""`least_cell` in a comparison, where no secure total hides a site's counts."""

import dataclasses
from typing import Any

import numpy as np

from dissd.client.answers.compare.outcomes import Outcome, controls_of
from dissd.client.answers.predicted import arm_of
from dissd.client.governance.rules.context import Context
from dissd.data.design.design import Design
from dissd.numerics.suppression import is_small
from dissd.protocol.messages import Reply
from dissd.protocol.queries.compare import Arms, Balance, OfOutcomes
from dissd.support.errors import RefusalError

_REMEDY = "use secure sums, or leave that outcome out"


def outcomes(at: Context, query: Arms | OfOutcomes[Any]) -> None:
    """In each arm: the rows with each outcome, those without it, and those with a gap in it."""
    rows, least = at.site.rows(query.design), at.limits(query).least_cell
    apart = 0 if at.is_hidden(query) else at.policy.least_difference
    arm = arm_of(rows).astype(np.intp)
    own = Outcome.whole(Design.from_text(query.design).outcome, rows.y)
    for one in [own, *controls_of(at.site, query.design, query.controls)]:
        if is_small(np.bincount(arm[~one.known]), apart).any():
            raise RefusalError(
                f"in one arm, fewer than {apart} of its rows have a gap in "
                f"'{one.name}' (policy.least_difference); {_REMEDY}"
            )
        y = one.y[one.known]
        # A measurement may well be exactly zero in a row or two.
        is_counted = 2 * np.isin(y, (0, 1)).sum() > len(y)
        if is_counted and is_small(np.bincount(2 * arm[one.known] + (y == 0)), least).any():
            raise RefusalError(
                f"in one arm, fewer than {least} of its rows have, or lack, the outcome "
                f"'{one.name}' (policy.least_cell); {_REMEDY}"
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
