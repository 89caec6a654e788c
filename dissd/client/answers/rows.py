"""A site's rows on the study's scale."""

from dataclasses import dataclass
from typing import Any

from dissd.client.site import Site
from dissd.data.design.follow_up import FollowUp
from dissd.numerics.matrix.choice import standardised
from dissd.numerics.matrix.matrix import Matrix
from dissd.numerics.risk_sets import RiskSets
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


def scaled_rows(site: Site, query: ScaledQuery[Any]) -> Scaled:
    def scale() -> Scaled:
        rows, (centre, spread) = site.rows(query.design), query.scaling
        shared = query.intercept == "shared"
        x = standardised(rows.x, centre[:-1], spread[:-1], intercept=shared)
        y, offset = rows.y, 0.0 if rows.offset is None else rows.offset
        if not query.linked:
            y, offset = (y - offset - centre[-1]) / spread[-1], 0.0
        weights = None if rows.weights is None else rows.weights / query.mean_weight
        return Scaled(x, y, offset, weights, rows.clusters, _risk_sets(rows.follow_up))

    return site.remember("scaled", query.scaling_key, scale)


def _risk_sets(times: FollowUp | None) -> RiskSets | None:
    if times is None:
        return None
    return RiskSets(*times.spans, times.event, efron=times.ties == "efron")
