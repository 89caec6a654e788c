"""A site's answer to `query.judge`: sums for the overall figures, and its own figures if asked."""

from dataclasses import replace

import numpy as np

from dissd.client.answers.objective.building import objective_of
from dissd.client.answers.validation.judged_rows import JudgedRows
from dissd.client.answers.validation.predictions import linear_predictor
from dissd.client.answers.validation.survival import up_to_horizon
from dissd.client.site import Site
from dissd.protocol import payload
from dissd.protocol.messages import Reply
from dissd.protocol.queries.validation.judge import Judge
from dissd.support.types import Floats
from dissd.validation.assessment import assess
from dissd.validation.sums import AS_PREDICTED, Probe, guarded


def judge(site: Site, query: Judge) -> Reply:
    rows = site.remember("judged", _model_key(site, query), lambda: _judged_rows(site, query))
    if rows is None:
        zeros = {name: np.zeros(shape) for name, shape in query.sums().items()}
        return Reply(zeros, row_weights={"slope": np.zeros(0)})
    sums = rows.sums(query.probe, 0 if query.masked else query.least_cell)
    return Reply(
        {name: value for name, value in vars(sums).items() if value is not None},
        own=_own_figures(rows, query) if query.wants_own else {},
        row_weights=rows.objective.at(query.line).row_weights,
    )


def _judged_rows(site: Site, query: Judge) -> JudgedRows | None:
    """None if the site has no model, or no rows that could show anything."""
    # A new site has no random intercept yet, and its rows are never completed from their outcome.
    plain = replace(query, terms=query.terms[:0], site_sd=None, imputation=None, offset_terms=None)
    objective, has_own = objective_of(site, plain), query.setting.within_sites
    if len(objective.rows.y) <= has_own or (eta := linear_predictor(site, query)) is None:
        return None
    block = np.column_stack([np.ones(len(eta)), eta])
    objective, follow_up = replace(objective, block=block), site.rows(query.design).follow_up
    absolute = up_to_horizon(site, query, objective, np.array(AS_PREDICTED))
    return JudgedRows(objective, query.outcome, has_own, follow_up, absolute)


def _own_figures(rows: JudgedRows, query: Judge) -> dict[str, Floats]:
    """They are worked out here from the rows, and so need no bins."""
    if (rows.patients[guarded(query.outcome)].sum(axis=1) < query.least_cell - 1e-9).any():
        return {}
    assessment = assess(query.setting, None)
    try:
        probe = next(assessment)
        while True:
            probe = assessment.send(rows.sums(probe))
    except StopIteration as finished:
        figures = finished.value[0]
    table = figures.table()
    known = np.isfinite(table)
    return {
        "counts": np.array([figures.sums["rows"], figures.sums["events"]]),
        "figures": np.array([np.where(known, table, 0.0), known]),
    }


def _model_key(site: Site, query: Judge) -> object:
    """Equal for the requests of one validation."""
    unprobed = replace(query, **vars(Probe(query.line[:0])), wants_own=False)
    design, settings, arrays = payload.encode(unprobed)
    return design, settings, {key: array.tobytes() for key, array in arrays.items()}, site.secret
