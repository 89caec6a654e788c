"""Every request that a site answers. What is not declared here never leaves a site."""

from typing import Any

from dissd.protocol.messages import Request
from dissd.protocol.queries.by_site import LeaveOut, OwnFit
from dissd.protocol.queries.cells import Cells
from dissd.protocol.queries.codes import CodeCounts, CodeNames
from dissd.protocol.queries.columns import Columns, Learn, Levels
from dissd.protocol.queries.compare import Arms, Balance, Curves, Parts, Scores
from dissd.protocol.queries.consortium import Check, Overlap
from dissd.protocol.queries.effects import Standardise
from dissd.protocol.queries.imputation import Gaps, SharedRows
from dissd.protocol.queries.intervals import Intervals
from dissd.protocol.queries.level_events import LevelEvents
from dissd.protocol.queries.likelihood import Likelihood
from dissd.protocol.queries.paper import LocalStart, PaperStep, Proximal, Scale
from dissd.protocol.queries.path import Path
from dissd.protocol.queries.precision import Precision
from dissd.protocol.queries.private import Private
from dissd.protocol.queries.proxy.requests import Corrected, Labelled, Predict
from dissd.protocol.queries.scaling import Describe
from dissd.protocol.queries.step import Step
from dissd.protocol.queries.survival import Baseline, LifeTable, Trends
from dissd.protocol.queries.table_one import Census, CohortOverlap, Moments, Ranks, Tabulate
from dissd.protocol.queries.unlike import CohortUnlike, Unlike
from dissd.protocol.queries.validation.held_out import HeldOut, OwnShare
from dissd.protocol.queries.validation.judge import Judge
from dissd.protocol.queries.variation import OwnLevel, SiteSpread
from dissd.protocol.queries.weighted_table import WeightedTable
from dissd.protocol.query import Query
from dissd.support.errors import refuse_unknown

QUERIES: dict[str, type[Query[Any]]] = {
    query.action: query
    for query in (
        Columns,
        Levels,
        CodeCounts,
        CodeNames,
        Learn,
        Gaps,
        Describe,
        Cells,
        SharedRows,
        Precision,
        Step,
        Path,
        Intervals,
        Likelihood,
        Labelled,
        Predict,
        Corrected,
        Trends,
        LifeTable,
        Baseline,
        Standardise,
        OwnFit,
        LeaveOut,
        SiteSpread,
        OwnLevel,
        LevelEvents,
        OwnShare,
        HeldOut,
        Judge,
        Private,
        LocalStart,
        Proximal,
        Scale,
        PaperStep,
        Check,
        Overlap,
        Census,
        Tabulate,
        Moments,
        Ranks,
        WeightedTable,
        CohortOverlap,
        Arms,
        Balance,
        Parts,
        Scores,
        Curves,
        Unlike,
        CohortUnlike,
    )
}


def query_of(request: Request) -> Query[Any]:
    """The checked payload of a request."""
    refuse_unknown([request.action], QUERIES, "request")
    return request.once("query", lambda: QUERIES[request.action].from_request(request))
