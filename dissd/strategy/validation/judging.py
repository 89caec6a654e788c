"""Judging models at the sites: the requests, and the rows of the record's `validation`."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dissd.families import Loss
from dissd.protocol.messages import Answer, Procedure
from dissd.protocol.queries.validation.judge import Judge
from dissd.strategy.problem import Problem
from dissd.support.errors import FederationError, InputError, RefusalError
from dissd.support.types import AnyArray, Floats, Json
from dissd.validation.assessment import assess
from dissd.validation.between_sites import between_sites
from dissd.validation.decisions import THRESHOLDS
from dissd.validation.figures import ENDS, MEASURES, named
from dissd.validation.sums import Sums, guarded

_OWN_SHAPES = {"counts": (2,), "figures": (2, len(MEASURES), len(ENDS))}
_ALWAYS_NAMED = ("auc", "brier", "calibration_slope", "observed_over_expected")


def model_fields(betas: Sequence[Floats], imputations: Sequence[Json | None]) -> Json:
    """The fields of a `Judge`, from standardised coefficients and each model's imputation."""
    terms = np.flatnonzero(np.any(betas, axis=0))
    fields: Json = {"terms": terms, "betas": np.array(betas)[:, terms]}
    if any(stored := [(own or {}).get("equations", {}) for own in imputations]):
        fields["gap_structures"] = [own.get("structure", "") for own in stored]
        fields["gap_numbers"] = [np.array(own.get("numbers", [0]), np.float64) for own in stored]
    return fields


def judge(
    problem: Problem, loss: Loss, models: Json, noise_share: float = 0.0
) -> Procedure[list[Json]]:
    """The row for all sites, then one for each site that tells its own figures."""
    models = {**models, "loss": loss}
    query = Judge(
        **problem.frame,
        **models,
        outcome=problem.family.judged_as(
            is_binary=problem.has_binary_outcome, has_offset=_has_offset(problem)
        ),
        confidence=problem.options.confidence,
        least_cell=problem.least_cell,
        masked=problem.options.secure_sums,
        line=np.zeros(2),
    )
    setting = replace(
        query.setting,
        noise_share=noise_share,
        has_exact_groups=query.masked or query.least_cell <= 1,
    )
    if query.outcome == "binary" and setting.has_baseline:
        setting = replace(
            setting, cuts={risk: problem.family.null_intercept(risk, 0.0) for risk in THRESHOLDS}
        )
    assessment = assess(setting, problem.least_cell)
    first: Answer | None = None
    try:
        probe = next(assessment)
        while True:
            asked = replace(query, **vars(probe), wants_own=first is None)
            answer = yield from asked.ask("judging the predictions", optional=True)
            check_consent(answer)
            first, sums = first or answer, Sums(**answer.totals)
            _check_size(query, sums)
            probe = assessment.send(sums)
    except StopIteration as finished:
        figures, plots = finished.value
    assert first is not None
    overall = _row(query, None, figures.sums["rows"], figures.sums["events"], figures.table())
    own = [_own_row(query, site, told) for site, told in sorted(first.own.items()) if told]
    facts: Json = {"sites": round(figures.sums["sites"]), "own_baselines": not setting.has_baseline}
    overall, *own = (
        map(_without_ratio, [overall, *own]) if _is_net_of_offset(problem) else [overall, *own]
    )
    if spread := between_sites(own, query.confidence):
        facts["between_sites"] = spread
    return [overall | facts | plots, *own]


def check_consent(answer: Answer) -> None:
    """The error ends in a record, so it holds a reason only if that says nothing of the rows."""
    for site, reason in answer.refused.items():
        if re.search(r"policy\.(allow|budget|most_exchanges|approval)", reason):
            raise RefusalError(f"site '{site}': {reason}")
        logging.getLogger("dissd.progress").info(f"site '{site}' refused: {reason}")
        raise RefusalError("a site's policy")


def _check_size(query: Judge, sums: Sums) -> None:
    if sums["rows"] < 1.5:
        raise InputError("no site has rows on which the predictions can be judged")
    if sums.scalars[guarded(query.outcome)].min() < query.least_cell - 1e-6:
        raise RefusalError(
            f"the rows to be judged have fewer than the {query.least_cell} patients, with the "
            "event or without, that the sites' policies require (policy.least_cell)"
        )


def _has_offset(problem: Problem) -> bool:
    return bool(problem.design.plan.formula.offsets)


def _is_net_of_offset(problem: Problem) -> bool:
    return not problem.family.has_link and _has_offset(problem)


def _without_ratio(row: Json) -> Json:
    return row | {f"observed_over_expected{end}": None for end in ENDS}


def _own_row(query: Judge, site: str, told: Mapping[str, AnyArray]) -> Json:
    if {name: value.shape for name, value in told.items()} != _OWN_SHAPES:
        raise FederationError(f"site '{site}' sent malformed figures of its own")
    (rows, events), (values, known) = np.abs(told["counts"]), told["figures"]
    return _row(query, site, rows, events, np.where(known > 0, values, np.nan))


def _row(query: Judge, site: str | None, rows: float, events: float, table: Floats) -> Json:
    row: Json = {"site": site, "n": round(rows)}
    row["events"] = None if query.outcome == "number" else round(events)
    for name, values in zip(MEASURES, table, strict=True):
        if name in _ALWAYS_NAMED or np.isfinite(values[0]):
            row |= named(tuple(name + end for end in ENDS), values)
    return row
