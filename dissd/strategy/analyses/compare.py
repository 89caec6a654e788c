"""A comparison of two treatments, as one sequence of requests."""

from dataclasses import replace
from typing import Any

import numpy as np

from dissd import __version__
from dissd.families.family import Widths
from dissd.families.logistic import Logistic
from dissd.protocol.messages import Procedure
from dissd.protocol.queries import compare as queries
from dissd.protocol.queries.cells import Cells
from dissd.protocol.queries.columns import Learn
from dissd.protocol.queries.imputation import Gaps, SharedRows
from dissd.protocol.queries.path import Path
from dissd.protocol.queries.scaling import Describe
from dissd.protocol.queries.step import Step
from dissd.protocol.queries.survival import LifeTable
from dissd.protocol.queries.unlike import Unlike
from dissd.protocol.query import Query
from dissd.results.compare.record import FORMAT, KIND
from dissd.strategy.analyses.compare_rows import unlearned_design
from dissd.strategy.analyses.preview import Preview
from dissd.strategy.compare import diagnostics
from dissd.strategy.compare.agreement import Agreement, agree
from dissd.strategy.compare.arms import (
    count_arms,
    describe_arms,
    effective_sizes,
    near_treatments,
    weighted_means,
)
from dissd.strategy.compare.baseline_table import baseline_table, confounders, without_lone_values
from dissd.strategy.compare.choices import Choices
from dissd.strategy.compare.controls import Controls, estimate_controls
from dissd.strategy.compare.effects import Estimation
from dissd.strategy.compare.models import Fitted, outcome_model
from dissd.strategy.compare.outcome import estimate_outcome
from dissd.strategy.compare.propensity import propensity_model
from dissd.strategy.compare.propensity_problem import PropensityProblem
from dissd.strategy.compare.scale import Scale
from dissd.strategy.methods.method import Planned
from dissd.strategy.prepare.scaling import describe
from dissd.strategy.prepare.unlike import unlike_in_model
from dissd.strategy.problem import Problem
from dissd.strategy.study import Study
from dissd.support.errors import InputError
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import Json
from dissd.support.wording import listed, sentence

_MANY_LOST = 0.2


def compare(study: Study) -> Procedure[Json]:
    """Weight the arms, check them, and only then ask about the outcome in each."""
    choices = Choices.of(study.inputs)
    agreed = yield from agree(choices, study.codebook)
    problem = described = yield from _described(study, choices, agreed)
    within, said = choices.site_intercepts, _notices(study, agreed, problem)
    arms, remarks = yield from count_arms(problem, agreed.control_texts, within_sites=within)
    said += remarks

    outcome, known = None, np.zeros(0, np.int64)
    if problem.gaps and problem.gaps.columns:  # Imputations must agree with the outcome model.
        outcome = yield from outcome_model(problem, known)
        known, said = outcome.terms, [*said, *outcome.notices]
    treatment = PropensityProblem.of(
        problem, arms, outcome.equations if outcome else None, within_sites=within
    )
    baseline = yield from describe_arms(treatment)
    restating, remarks = near_treatments(treatment, baseline)
    treatment, said = replace(treatment, reasons={**treatment.reasons, **restating}), said + remarks
    model = yield from propensity_model(treatment, baseline, choices.estimand, known)
    fields: Json = treatment.of_outcome | {"estimand": choices.estimand}
    fields |= {"terms": model.terms, "betas": model.betas, "lowering": model.lowering}
    query = queries.Balance(**fields, treated_log_odds=treatment.null_intercept)
    weighted = yield from query.ask("checking the balance")
    assert weighted.histogram is not None

    sizes, terms = effective_sizes(weighted)[0], confounders(treatment, described)
    balance = baseline_table(treatment, terms, baseline, weighted_means(weighted)[0])
    is_timed = problem.family.has_follow_up
    scale = Scale.of(problem, arms.outcomes[0], is_timed=is_timed)
    checks = [
        diagnostics.balance(choices, np.array([row["after"] for row in balance]), arms.rows),
        diagnostics.equipoise(choices, weighted.histogram, arms.rows),
        diagnostics.detectable_ratio(choices, sizes, scale.relative_sd),
    ]
    controls, more = Controls([], None, []), {}
    if agreed.controls:
        controls = yield from estimate_controls(problem, agreed.controls, arms, fields, model)
        null = controls.null
        error = null.expected_error * scale.log_ratio_per_unit if null else None
        checks.append(diagnostics.systematic_error(choices, error))
        more["negative_controls"] = {"effects": controls.effects, "null": null and vars(null)}
    said += [*_of_propensity(model), *controls.notices]

    levels = problem.design.plan.entries[problem.design.columns[0]].levels
    by_arm = [
        {"level": level, "n": round(rows), "effective_n": float(size)}
        | {"preference": [{"from": k / len(own), "n": round(n)} for k, n in enumerate(own)]}
        for level, rows, size, own in zip(levels, arms.rows, sizes, weighted.histogram, strict=True)
    ]
    has_passed = all(check["passed"] for check in checks)
    if has_passed or choices.unblind:
        if not is_timed and outcome is None:
            outcome = yield from outcome_model(problem.ruling_out(restating), model.terms)
        estimation = Estimation(fields, model, None if is_timed else outcome, [])
        found, events, remarks = yield from estimate_outcome(
            problem, estimation, arms.rows, scale, controls
        )
        more |= found | {"effects": found["effects"] + controls.effects}
        more |= {"outcome_model": outcome.account} if outcome and not is_timed else {}
        by_arm, said = [a | b for a, b in zip(by_arm, events, strict=True)], said + remarks
    said += coded(Code.COLUMNS, (yield from unlike_in_model(described)))
    return (
        _frame(study, choices, problem, round(arms.rows.sum()), said)
        | {"groups": by_arm, "propensity_model": model.account}
        | {"balance": without_lone_values(balance, problem, arms.apart)}
        | {"diagnostics": checks, "blinded": not (has_passed or choices.unblind), "effects": []}
        | more
    )


def _described(study: Study, choices: Choices, agreed: Agreement) -> Procedure[Problem]:
    options = choices.options(study.options)
    problem = yield from describe(replace(study, options=options), agreed.design)
    name = agreed.design.columns[0]
    if len(problem.design.plan.entries[name].levels) < 2:
        raise InputError(f"every complete row is in one arm of '{name}'; check that column")
    if problem.gaps and name in problem.gaps.columns:
        raise InputError(
            f"the treatment '{name}' has gaps, and a treatment is never imputed; remove those "
            "rows, or leave --impute out"
        )
    return problem


def _notices(study: Study, agreed: Agreement, problem: Problem) -> list[Notice]:
    """Those of a fit that hold here too. Counts stand in the record, where the gate sees them."""
    said = [*coded(Code.READING, study.notices), *coded(Code.COLUMNS, agreed.notices)]
    said += [n for n in problem.notices if n.code not in (Code.LOST_ROWS, Code.IDLE_SITE)]
    if sum(problem.accounting["dropped"].values()) > _MANY_LOST * problem.accounting["rows"]:
        text = "Over a fifth of the rows have gaps, and were left out. --impute 20 uses most."
        said.append(Notice(Code.COLUMNS, text))
    if rare := [problem.names[k] for k, why in problem.reasons.items() if "policies" in why]:
        text = f"Too few patients differ in {listed('term', rare)} to adjust for or to show."
        said.append(Notice(Code.NO_ESTIMATE, text))
    return said


def _of_propensity(model: Fitted) -> list[Notice]:
    said = []
    if model.penalised:
        text = f"One arm has all or nearly all of {listed('term', model.penalised)}."
        said.append(Notice(Code.PENALISED, f"{text} A prior keeps the propensity model finite."))
    if model.account.get("limited_by_policy"):
        text = "The sites' policies kept terms out of the propensity model (policy.working_share)."
        said.append(Notice(Code.FULL_WORKING_SET, text))
    return said


def _frame(study: Study, choices: Choices, problem: Problem, n: int, said: list[Notice]) -> Json:
    counts, design, book = problem.accounting, problem.design, problem.study.codebook
    notices = [{"code": notice.code.value, "text": sentence(notice.text)} for notice in said]
    settings = {"estimand": choices.estimand, "confidence": choices.model.confidence}
    settings |= {"site_intercepts": choices.site_intercepts} | choices.to_json()
    return {
        "format": FORMAT,
        "kind": KIND,
        "status": "completed",
        "version": __version__,
        "loss": choices.model.loss,
        "outcome": design.outcome,
        "event": design.event,
        "is_rate": bool(design.plan.formula.offsets),
        "time": design.plan.formula.times[-1].name if design.plan.formula.times else None,
        "treatment": design.columns[0],
        "n": n,
        "left_out": {
            "of": counts["rows"],
            "without_outcome": counts["rows_unlabelled"],
            "gaps": dict(counts["dropped"]),
            "one_arm": counts["rows_used"] - n,
        },
        "imputed": list(problem.gaps.columns) if problem.gaps else [],
        "least_cell": problem.least_cell,
        "captions": book.captions([*design.columns, design.outcome]) if book else {},
        "notices": notices,
        "warnings": [notice["text"] for notice in notices],
        "settings": settings | {"secure_sums": study.options.secure_sums} | study.settings,
        "sites": [{"name": name} for name in sorted(study.sites)],
    }


def preview(study: Study) -> Procedure[Preview]:
    choices = Choices.of(study.inputs)
    agreed = yield from agree(choices, study.codebook, unlearned_design)
    design, controls, options = agreed.design, agreed.control_texts, choices.model
    text, loss = design.text, options.family.loss(Widths())
    summary = [
        f"It compares the two arms of '{design.columns[0]}' in '{design.outcome}', with weights "
        f"from a model of the treatment on {listed('column', design.columns[1:], 30)}."
    ]
    if controls:
        names = [control.outcome for control in agreed.controls]
        summary.append(f"It also compares them in {listed('negative control', names, 60)}.")
    first: list[Query[Any]] = [
        Describe.of(design),
        queries.Arms(design=text, controls=controls, within_sites=choices.site_intercepts),
    ]
    later: list[Query[Any]] = [
        *[Learn.outline(design=text, part="moments")] * bool(design.plan.transforms),
        *(kind.outline(design=text) for kind in (Gaps, SharedRows) if options.impute),
        Cells.outline(design=text),
        Unlike.outline(design=text),
        *(k.outline(design=text, loss=one) for k in (Step, Path) for one in (Logistic(), loss)),
        queries.Balance.outline(design=text, loss=loss),
        *(
            kind.outline(design=text, loss=loss, controls=controls)
            for kind in (queries.Parts, queries.Scores)
        ),
    ]
    if options.family.has_follow_up:
        later += [LifeTable.outline(design=text), queries.Curves.outline(design=text, loss=loss)]
    # Only what needs no study-wide value can be put to a site's policy beforehand.
    is_ready = not (design.plan.transforms or options.impute)
    planned = [Planned(query, "stops" if is_ready else "costs") for query in first]
    return Preview(summary, [*planned, *(Planned(query, "costs") for query in later)], design)
