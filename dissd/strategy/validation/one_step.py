"""The totals from which each site works out the fit without itself. None is singled out."""

from dataclasses import replace

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.strategy.fitted import Fit
from dissd.strategy.methods.default import density
from dissd.strategy.methods.default.iterate import dispersion_of
from dissd.strategy.methods.default.quadratic import Submodel, allowing_for_gaps
from dissd.strategy.methods.default.sums import Sums, ask_sums
from dissd.strategy.problem import Problem
from dissd.strategy.validation.judging import check_consent, model_fields
from dissd.support.types import Json


def can_take_one_step(problem: Problem) -> bool:
    """Where rows are scarce the working set is itself a selection, in which the site had a part."""
    rows = problem.rows - problem.absorbed
    return problem.select == "all" or not density.is_scarce(problem, rows)


def study_totals(problem: Problem, fit: Fit) -> Procedure[Json]:
    """The fields of a `Judge`."""
    assert fit.working_set is not None
    terms = fit.working_set
    asking = ask_sums(
        problem,
        fit.model,
        terms,
        fit.beta,
        fit.beta,
        history=list(fit.history),
        use_majoriser=False,
        scale=None,
        known=None,
    )
    sums = yield from _if_allowed(asking)
    sums = sums.with_prior(fit.prior, fit.beta, fit.beta)
    fields = model_fields([fit.beta], [fit.imputation]) | fit.model.fields()
    fields |= {"terms": terms, "betas": fit.beta[None, terms]}
    fields |= {"study_gradient": sums.gradient[terms], "study_hessian": sums.block}
    if sums.totals.gradients is not None:
        fields["study_gradients"] = np.ascontiguousarray(sums.totals.gradients[:, : len(terms)])
    return fields | (_for_selection(problem, fit, sums) if problem.select == "sparse" else {})


def _if_allowed(exchange: Procedure[Sums]) -> Procedure[Sums]:
    """One exchange, whose refusal costs the validation and not the fit."""
    answer = yield replace(next(exchange), optional=True)
    check_consent(answer)
    try:
        exchange.send(answer)
    except StopIteration as finished:
        sums: Sums = finished.value
    return sums


def _for_selection(problem: Problem, fit: Fit, sums: Sums) -> Json:
    terms, dispersion = sums.working_set, dispersion_of(problem, sums, len(fit.support))
    if sums.totals.gradients is not None:
        model = Submodel(sums, np.flatnonzero(np.isin(terms, fit.support)), fit.beta, dispersion)
        sums = allowing_for_gaps(model, terms[:0])
    return {
        "study_scalars": np.array([dispersion, sums.weight, sums.effective_rows]),
        "study_inflation": sums.inflation[terms],
        "forced": np.flatnonzero(problem.forced),
        "unusable": np.flatnonzero(~problem.usable),
        "grouped": problem.hierarchy is not None,
    }
