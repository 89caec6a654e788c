"""Every request that a site answers: the rules that admit it, its handler, and its filters.

This is the table for a hospital's auditor. Rules run in order before any sum is formed, and each
may refuse. Filters run in order on the reply. Beside them, `GovernedSite` applies to every request
its signature, the budgets, any approval, and `least_spread` to the weights that the reply states.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from dissd.client.answers import (
    by_site,
    consortium,
    effects,
    intervals,
    level_events,
    likelihood,
    paper,
    path,
    precision,
    scaling,
    step,
    unlike,
    variation,
    weighted_table,
)
from dissd.client.answers import cells as cell_counts
from dissd.client.answers import codes as coded
from dissd.client.answers import columns as names
from dissd.client.answers import table_one as tables
from dissd.client.answers.compare import balance, curves
from dissd.client.answers.compare import effects as arm_effects
from dissd.client.answers.imputation import observed
from dissd.client.answers.private import release
from dissd.client.answers.proxy import labelled, predict
from dissd.client.answers.proxy import step as corrected
from dissd.client.answers.survival import life_table, trends
from dissd.client.answers.validation import held_out, judge
from dissd.client.governance.rules import (
    cells,
    codes,
    columns,
    compare,
    imputation,
    own_counts,
    permissions,
    proxy,
    rows,
    study_limits,
    table_one,
    working_set,
)
from dissd.client.governance.rules.context import Context
from dissd.client.governance.rules.weighted_table import spread_cells
from dissd.client.site import Site
from dissd.protocol import queries as q
from dissd.protocol.messages import Reply, Request
from dissd.protocol.query import Query

Q = TypeVar("Q", bound=Query[Any])


@dataclass(frozen=True)
class Entry(Generic[Q]):
    query: type[Q]
    admit: tuple[Callable[[Context, Q], None], ...]
    answer: Callable[[Site, Q], Reply]
    release: tuple[Callable[[Context, Q, Reply], Reply], ...]


# Rules, by what a request is about.
_ALWAYS = (permissions.secure_sums, permissions.allow)
_TABLE = (*_ALWAYS, rows.of_table)
_NAMED = (*_ALWAYS, columns.of_models)
_CASES = (*_NAMED, imputation.gaps, rows.of_cases)
_MODEL = (*_NAMED, imputation.gaps, rows.labelled, cells.of_model)
_FIT = (*_MODEL, imputation.regressions, own_counts.of_rivals, proxy.of_predictions)
_HESSIAN = (*_FIT, working_set.within_share)
_COHORT = (*_ALWAYS, columns.of_cohorts, columns.of_models, rows.of_cohort)

# Filters.
_SUMS = (permissions.sums_only,)
_WEIGHTED = (rows.states_weights, *_SUMS)
_WITH_OWN = (*_WEIGHTED, rows.own_needs_rows)
_MARKED = (study_limits.marks, *_SUMS)
_COMPARED = (study_limits.least_difference, *_MARKED)

_ENTRIES: tuple[Entry[Any], ...] = (
    # Agreeing on a model
    Entry(q.Columns, _TABLE, names.columns, _SUMS),
    Entry(q.Levels, (*_TABLE, columns.level_names), names.levels, _SUMS),
    Entry(q.CodeCounts, (*_TABLE, codes.counts), coded.code_counts, (codes.only_common, *_SUMS)),
    Entry(q.CodeNames, _TABLE, coded.code_names, (codes.only_common, *_SUMS)),
    Entry(q.Learn, _CASES, names.learn, _SUMS),
    Entry(q.Gaps, _CASES, observed.gaps, _SUMS),
    Entry(q.Describe, _MODEL, scaling.describe, (study_limits.marks_with_size, *_SUMS)),
    Entry(q.Cells, _MODEL, cell_counts.cells, _SUMS),
    Entry(q.SharedRows, _MODEL, observed.shared, _SUMS),
    # The default method
    Entry(
        q.Precision,
        (*_NAMED, imputation.gaps, rows.of_pool, cells.of_model),
        precision.precision,
        _SUMS,
    ),
    Entry(q.Step, _HESSIAN, step.step, _WEIGHTED),
    Entry(q.Path, (*_HESSIAN, rows.of_folds), path.path, _WEIGHTED),
    Entry(q.Intervals, _HESSIAN, intervals.intervals, _WITH_OWN),
    Entry(q.Likelihood, _FIT, likelihood.likelihood, _WEIGHTED),
    # Unlabelled rows and proxies
    Entry(q.Labelled, (*_MODEL, proxy.of_parts), labelled.labelled, _MARKED),
    Entry(q.Predict, (*_MODEL, proxy.of_parts, proxy.within_share), predict.predict, _WEIGHTED),
    Entry(q.Corrected, _HESSIAN, corrected.step, _WITH_OWN),
    # Survival and effects
    Entry(q.Trends, _HESSIAN, trends.trends, _WEIGHTED),
    Entry(q.LifeTable, (*_MODEL, cells.of_grid), life_table.life_table, _SUMS),
    Entry(q.Baseline, (*_FIT, cells.of_grid), life_table.baseline, _WEIGHTED),
    Entry(q.Standardise, _HESSIAN, effects.standardise, _WEIGHTED),
    # Comparing the sites, and validation
    Entry(q.OwnFit, _HESSIAN, by_site.own_fit, (*_WEIGHTED, own_counts.large_arms)),
    Entry(q.LeaveOut, _HESSIAN, by_site.leave_out, _WEIGHTED),
    Entry(q.SiteSpread, _HESSIAN, variation.site_spread, _WEIGHTED),
    Entry(q.OwnLevel, _FIT, variation.own_level, (*_WITH_OWN, own_counts.large_level)),
    Entry(q.LevelEvents, (*_MODEL, own_counts.of_level_events), level_events.level_events, _SUMS),
    Entry(q.OwnShare, _MODEL, held_out.own_share, _SUMS),
    Entry(q.HeldOut, (*_HESSIAN, imputation.regressions_of_steps), held_out.held_out, _WEIGHTED),
    Entry(q.Judge, (*_ALWAYS, cells.of_bins, *_FIT), judge.judge, _WITH_OWN),
    # Comparing two treatments
    Entry(q.Arms, (*_MODEL, compare.outcomes), balance.arms, _SUMS),
    Entry(q.Balance, _HESSIAN, balance.balance, (compare.merged_bins, *_WEIGHTED)),
    Entry(q.Parts, (*_HESSIAN, compare.outcomes), arm_effects.parts, _WEIGHTED),
    Entry(q.Scores, (*_HESSIAN, compare.outcomes), arm_effects.scores, _WEIGHTED),
    Entry(q.Curves, (*_HESSIAN, cells.of_grid), curves.curves, _WEIGHTED),
    # Differential privacy
    Entry(q.Private, (permissions.never_exactly,), release.release, _SUMS),
    # The paper's method
    Entry(q.LocalStart, _FIT, paper.local_start, _WEIGHTED),
    Entry(q.Proximal, _FIT, paper.proximal, _WEIGHTED),
    Entry(q.Scale, _FIT, paper.scale, _WEIGHTED),
    Entry(q.PaperStep, _FIT, paper.paper_step, _WEIGHTED),
    # Before a study's analyses
    Entry(q.Check, (*_TABLE, columns.of_codebook), consortium.check, _MARKED),
    Entry(q.Overlap, (*_NAMED, rows.of_cases), consortium.overlap, _COMPARED),
    # Table 1
    Entry(
        q.Census, (*_COHORT, table_one.cells), tables.census, (table_one.guarded_groups, *_MARKED)
    ),
    Entry(q.Tabulate, (*_COHORT, table_one.cells_with_codes), tables.tabulate, _SUMS),
    Entry(q.Moments, (*_COHORT, table_one.cells), tables.moments, _SUMS),
    Entry(
        q.Ranks,
        (*_COHORT, table_one.few_cuts, table_one.cells),
        tables.ranks,
        (table_one.pooled_values, *_SUMS),
    ),
    Entry(
        q.WeightedTable,
        (*_COHORT, table_one.cells),
        weighted_table.weighted_table,
        (spread_cells, *_WEIGHTED),
    ),
    Entry(q.CohortOverlap, (*_COHORT, table_one.cells), tables.overlap, _COMPARED),
    # After an analysis. The reply is empty, or names the columns that are unlike the study's.
    Entry(q.Unlike, _MODEL, unlike.unlike, ()),
    Entry(q.CohortUnlike, (*_COHORT, table_one.cells), unlike.cohort_unlike, ()),
)

CATALOGUE = {entry.query.action: entry for entry in _ENTRIES}


def answer(site: Site, request: Request) -> Reply:
    """The reply, before any policy or mask."""
    query = q.query_of(request)
    return CATALOGUE[query.action].answer(site, query)
