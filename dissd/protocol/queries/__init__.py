"""Every request that a site answers. What is not declared here never leaves a site."""

from typing import Any

from dissd.protocol.messages import Request
from dissd.protocol.queries import (
    by_site,
    columns,
    consortium,
    effects,
    imputation,
    intervals,
    likelihood,
    paper,
    precision,
    private,
    scaling,
    step,
    survival,
    table_one,
)
from dissd.protocol.queries.validation import held_out, judge
from dissd.protocol.query import Query
from dissd.support.errors import refuse_unknown

QUERIES: dict[str, type[Query[Any]]] = {
    query.action: query
    for query in (
        columns.Columns,
        columns.Levels,
        columns.Learn,
        imputation.Gaps,
        scaling.Describe,
        precision.Precision,
        step.Step,
        intervals.Intervals,
        likelihood.Likelihood,
        survival.Trends,
        survival.LifeTable,
        survival.Baseline,
        effects.Standardise,
        by_site.OwnFit,
        by_site.LeaveOut,
        held_out.OwnShare,
        held_out.HeldOut,
        judge.Judge,
        private.Private,
        paper.LocalStart,
        paper.Proximal,
        paper.Scale,
        paper.PaperStep,
        consortium.Check,
        consortium.Overlap,
        table_one.Census,
        table_one.Tabulate,
        table_one.Moments,
        table_one.Ranks,
        table_one.CohortOverlap,
    )
}


def query_of(request: Request) -> Query[Any]:
    """The checked payload of a request."""
    refuse_unknown([request.action], QUERIES, "request")
    return request.once("query", lambda: QUERIES[request.action].from_request(request))
