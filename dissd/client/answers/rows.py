"""A site's rows on the study's scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dissd.client.answers.proxy_rows.corrected import Correction
from dissd.client.site import Site
from dissd.data.design.follow_up import FollowUp
from dissd.numerics.matrix.choice import standardised
from dissd.numerics.matrix.matrix import Matrix
from dissd.numerics.risk_sets import Lingering, RiskSets
from dissd.protocol.queries.model import ScaledQuery
from dissd.support.types import Floats, Ints


@dataclass(frozen=True)
class Scaled:
    """Labelled rows, standardised. A study-wide intercept is the first column."""

    x: Matrix
    y: Floats
    offset: Floats | float = 0.0
    weights: Floats | None = None
    """Sampling weights, whose mean over the study is 1."""
    clusters: Ints | None = None
    risk_sets: RiskSets | None = None
    is_corrected: bool = False
    """With --proxy: these are all rows, and their outcomes may lie where no loss is defined."""


def scaled_rows(site: Site, query: ScaledQuery[Any]) -> Scaled:
    def scale() -> Scaled:
        is_corrected, (centre, spread) = query.predictor is not None, query.scaling
        rows = Correction.of(site, query).rows() if is_corrected else site.rows(query.design)
        shared = query.intercept == "shared"
        x = standardised(rows.x, centre[:-1], spread[:-1], intercept=shared)
        y, offset = rows.y, 0.0 if rows.offset is None else rows.offset
        if not query.linked:
            y, offset = (y - offset - centre[-1]) / spread[-1], 0.0
        weights = None if rows.weights is None else rows.weights / query.mean_weight
        if (times := follow_up_of(site, query)) is None:
            return Scaled(x, y, offset, weights, rows.clusters, is_corrected=is_corrected)
        return Scaled(
            x,
            times.event.astype(np.float64),
            offset,
            weights,
            rows.clusters,
            _risk_sets(times, weights),
        )

    return site.remember("scaled", query.scaling_key, scale)


def follow_up_of(site: Site, query: ScaledQuery[Any]) -> FollowUp | None:
    times = site.rows(query.design).follow_up
    return times.of_rivals() if times and query.rivals else times


def _risk_sets(times: FollowUp, weights: Floats | None) -> RiskSets:
    lingering = None
    if times.lingers:
        _, end, strata = times.spans
        to_exit, to_event = (
            times.followed(times.stop, times.stratum, weights),
            np.zeros(len(strata)),
        )
        to_event[end[times.event] - 1] = to_exit[times.event]
        lingering = Lingering(times.last_sets, to_exit, to_event)
    return RiskSets(*times.spans, times.event, efron=times.ties == "efron", lingering=lingering)
