"""Applying `least_spread` to the whole study, for the sites that leave it to the coordinator."""

import dataclasses

from dissd.protocol import spread
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import Procedure, Request
from dissd.protocol.queries import QUERIES
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.queries.proxy.requests import Predict
from dissd.support.errors import RefusalError
from dissd.support.types import Json


def within_spread(analysis: Procedure[Json]) -> Procedure[Json]:
    """The analysis, which never sees a total whose weights rest on too few rows."""
    least = 0.0
    try:
        request = next(analysis)
        while True:
            answer = yield _with_spread(request) if least and _is_weighted(request) else request
            totals = dict(answer.totals)
            if "limits" in totals:
                least = max(least, StudyLimits.strictest(totals["limits"]).spread)
            if spread.KEY in totals and spread.fewest_rows(totals.pop(spread.KEY)) < least - 1e-9:
                raise RefusalError(
                    "a total's weights, or their difference from earlier ones, rest on fewer rows "
                    f"of the whole study than the {least:g} that the sites' policies require "
                    "(policy.least_spread); look for extreme values, or use a smoother loss or a "
                    "wider --bandwidth"
                )
            request = analysis.send(dataclasses.replace(answer, totals=totals))
    except StopIteration as finished:
        record: Json = finished.value
        return record


def _is_weighted(request: Request) -> bool:
    kind = QUERIES[request.action]
    return issubclass(kind, FitQuery | Predict) and bool(request.sums) and not kind.disclosure.needs


def _with_spread(request: Request) -> Request:
    return dataclasses.replace(
        request,
        settings={**request.settings, spread.KEY: True},
        sums={**request.sums, spread.KEY: spread.SHAPE},
    )
