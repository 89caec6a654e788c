"""The validation of a stored model at other sites, as one sequence of requests."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dissd import __version__
from dissd.families import Widths
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.scaling import Describe, DescribeTotals
from dissd.protocol.queries.unlike import Unlike
from dissd.protocol.queries.validation.judge import Judge
from dissd.results.validation import FORMAT, KIND
from dissd.strategy.analyses.preview import Preview
from dissd.strategy.methods.bandwidths import loss_at
from dissd.strategy.methods.method import Planned
from dissd.strategy.prepare.scaling import described
from dissd.strategy.prepare.unlike import unlike_in_model
from dissd.strategy.problem import Problem
from dissd.strategy.study import Study
from dissd.strategy.validation.judging import judge, model_fields
from dissd.strategy.validation.stored_model import StoredModel
from dissd.support.errors import InputError
from dissd.support.types import Floats, Json
from dissd.support.wording import counted, listed, sentence


def validate_model(study: Study) -> Procedure[Json]:
    """Count the rows under the fit's own design, and judge its predictions."""
    model = StoredModel.from_json(study.inputs)
    study = replace(study, options=model.judged_with(study.options))
    query = _description(model, study)
    totals, infos = yield from query.ask("counting rows")
    problem = described(study, model.design, totals, infos)
    said = [*study.notices, *_gaps(query, totals, problem), *_cautions(model, totals, problem)]

    loss = loss_at(problem, model.scale / problem.outcome_spread if model.scale else 1.0, 2)
    fields = model_fields([_standardised(model, problem)], [model.imputation])
    rows = yield from judge(problem, loss, fields | model.baseline_fields(problem))
    if model.baseline:
        rows[0]["horizon"] = model.baseline["at"] or model.baseline["times"][-1]
        if model.baseline["at"] and rows[0]["brier"] is None:
            said.append(
                f"There is no Brier score, as no site followed its patients up to --at "
                f"{model.baseline['at']:g}; choose an earlier time."
            )
    said += yield from unlike_in_model(problem)
    return {
        "format": FORMAT,
        "kind": KIND,
        "status": "completed",
        "version": __version__,
        "loss": study.options.loss,
        "outcome": model.design.outcome,
        "n": rows[0]["n"],
        "model": model.origin | {"terms": int(np.count_nonzero(model.slopes))},
        "validation": rows,
        "warnings": list(map(sentence, said)),
        "settings": model.options | {"secure_sums": study.options.secure_sums} | study.settings,
        "accounting": problem.accounting,
        **({"least_cell": problem.least_cell} if problem.least_cell > 1 else {}),
        "sites": [{"name": name} for name in sorted(study.sites)],
    }


def preview(study: Study) -> Procedure[Preview]:
    yield from ()
    model = StoredModel.from_json(study.inputs)
    design, family = model.design, model.judged_with(study.options).family
    summary = [
        f"It judges a stored {family.adjective} model of '{design.outcome}', and fits nothing.",
        f"It uses {listed('column', [*design.columns, *design.plan.sampling_columns], 30)}.",
    ]
    judging = Judge.outline(design=design.text, loss=family.loss(Widths()))
    last = [Planned(judging, "costs"), Planned(Unlike.outline(design=design.text), "costs")]
    return Preview(summary, [Planned(_description(model, study)), *last], design)


def _description(model: StoredModel, study: Study) -> Describe:
    incomplete = [name for name in model.needed_columns if name in model.design.plan.imputable]
    return Describe.of(
        model.design,
        incomplete=incomplete or None,
        governed=study.governed,
    )


def _standardised(model: StoredModel, problem: Problem) -> Floats:
    """The inverse of `Problem.coefficients`."""
    beta = np.r_[np.zeros(problem.first_slope), model.slopes] / problem.units
    level = (model.intercept - problem.scaling[0, -1]) / problem.outcome_spread
    beta[: problem.first_slope] = level - problem.origin @ beta
    return np.asarray(beta)


def _gaps(query: Describe, totals: DescribeTotals, problem: Problem) -> Iterator[str]:
    if dropped := problem.accounting["dropped"]:
        # Under a limit on cells, only the gate may tell a count.
        rows = "the rows" if problem.least_cell > 1 else counted(sum(dropped.values()), "row")
        yield (
            f"The validation leaves out {rows} with a gap, or a "
            f"level that the fit lacked, in {listed('column', dropped)}."
        )
    if totals.shared_gaps is None or not query.incomplete:
        return
    gaps = dict(zip(query.incomplete, np.diag(totals.shared_gaps).round(), strict=True))
    if empty := [name for name, count in gaps.items() if count == problem.rows]:
        raise InputError(
            f"no row has a value in {listed('column', empty)}, which the model needs; check the "
            "name, or add it"
        )
    if patchy := [name for name, count in gaps.items() if count]:
        yield f"Gaps in {listed('column', patchy)} were imputed, as `dissd predict` would."


def _cautions(model: StoredModel, totals: DescribeTotals, problem: Problem) -> Iterator[str]:
    yield from model.cautions
    if known := sorted(set(model.origin["sites"]).intersection(problem.study.sites)):
        yield (
            f"The fit also had {listed('site', known)}. If these are the rows that it was fitted "
            "to, the figures flatter it; `dissd fit --validate` holds each site out."
        )
    if totals.sites_with_repeats:
        yield (
            "An identifier marks several rows. If they are one patient's, the intervals are too "
            "narrow; name it with --cluster."
        )
