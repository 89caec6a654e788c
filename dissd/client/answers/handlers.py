"""A site's answer to each request of `protocol.queries`."""

from collections.abc import Callable
from typing import Any

from dissd.client.answers import (
    by_site,
    columns,
    consortium,
    effects,
    intervals,
    likelihood,
    paper,
    precision,
    scaling,
    step,
    table_one,
)
from dissd.client.answers.imputation import observed
from dissd.client.answers.private.release import release
from dissd.client.answers.survival import life_table, trends
from dissd.client.answers.validation import held_out, judge
from dissd.client.site import Site
from dissd.protocol.messages import Reply, Request
from dissd.protocol.queries import query_of

HANDLERS: dict[str, Callable[[Site, Any], Reply]] = {
    "query.columns": columns.columns,
    "query.levels": columns.levels,
    "query.learn": columns.learn,
    "query.gaps": observed.gaps,
    "query.describe": scaling.describe,
    "query.precision": precision.precision,
    "train.step": step.step,
    "query.intervals": intervals.intervals,
    "query.likelihood": likelihood.likelihood,
    "query.trends": trends.trends,
    "query.life_table": life_table.life_table,
    "query.baseline": life_table.baseline,
    "query.standardise": effects.standardise,
    "query.own_fit": by_site.own_fit,
    "query.leave_out": by_site.leave_out,
    "query.own_share": held_out.own_share,
    "train.held_out": held_out.held_out,
    "query.judge": judge.judge,
    "query.private": release,
    "query.local_start": paper.local_start,
    "train.proximal": paper.proximal,
    "query.scale": paper.scale,
    "train.paper_step": paper.paper_step,
    "query.check": consortium.check,
    "query.overlap": consortium.overlap,
    "query.census": table_one.census,
    "query.tabulate": table_one.tabulate,
    "query.moments": table_one.moments,
    "query.ranks": table_one.ranks,
    "query.cohort_overlap": table_one.overlap,
}


def answer(site: Site, request: Request) -> Reply:
    """The reply, before any policy or mask."""
    query = query_of(request)
    return HANDLERS[query.action](site, query)
