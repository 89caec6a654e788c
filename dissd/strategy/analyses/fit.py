"""A regression, as one sequence of requests."""

import dataclasses

from dissd.protocol.messages import Procedure
from dissd.strategy.analyses.fit_record import result_record, with_notices
from dissd.strategy.analyses.level_events import level_events
from dissd.strategy.analyses.net_record import with_net
from dissd.strategy.analyses.private_fit import fit_privately
from dissd.strategy.effects.record import effects_record
from dissd.strategy.imputation.targets import set_apart, without_totals
from dissd.strategy.inference.by_site import compare_sites
from dissd.strategy.inference.hypotheses import Hypotheses
from dissd.strategy.inference.within_sites import within_sites
from dissd.strategy.methods.registry import METHODS
from dissd.strategy.prepare.columns import agree_on_design
from dissd.strategy.prepare.scaling import describe
from dissd.strategy.prepare.unlike import unlike_in_model
from dissd.strategy.proxy.procedure import fit_with_unlabelled
from dissd.strategy.proxy.record import with_proxy
from dissd.strategy.study import Study
from dissd.strategy.survival.no_terms import without_terms
from dissd.strategy.survival.record import survival_record
from dissd.strategy.validation import held_out
from dissd.strategy.variation.record import variation_record
from dissd.support.notices import Code, coded
from dissd.support.types import Json


def fit_model(study: Study) -> Procedure[Json]:
    """Agree on the terms, standardise, fit, debias, and return the result's record.

    The requests depend on the study and on the answers so far, and on nothing else.
    """
    options, design = study.options, study.design
    if options.method == "private":  # It shares no request with the others, not even a count.
        return (yield from fit_privately(study))
    options.check_master(study.sites)
    study = dataclasses.replace(study, master=options.master or study.master)
    notices = coded(Code.READING, study.notices)
    if design is None:
        design, said = yield from agree_on_design(options, study.codebook)
        notices += coded(Code.COLUMNS, said)
    problem = yield from describe(study, design)
    problem = described = yield from set_apart(without_totals(problem))
    if options.validate:
        held_out.check_sites(problem)
    hypotheses = Hypotheses.asked_of(problem)

    method = METHODS[options.method]
    fit = (
        (yield from fit_with_unlabelled(method, problem, hypotheses.terms))
        if problem.names
        else without_terms(problem)
    )
    if fit.problem is not None and fit.problem.select != problem.select:
        problem = described = dataclasses.replace(
            problem, select=fit.problem.select, forced=fit.problem.forced
        )
    problem = problem.ruling_out(fit.reasons)
    notices += [
        *problem.notices,
        *coded(Code.IDLE_OPTION, method.idle_options(problem)),
        *fit.notices,
    ]
    extras: Json = {}
    if fit.inference is not None:
        extras, leading = yield from within_sites(problem, fit)
        extras, notices = extras | hypotheses.evaluate(problem, fit), leading + notices
        if problem.follow_up is not None:
            survival, remarks = yield from survival_record(problem, fit)
            extras |= survival
            notices += remarks
        extras |= yield from variation_record(
            problem, fit.labelled_only or fit, extras.get("survival", {})
        )
        if options.by_site:
            comparison, remarks = yield from compare_sites(problem, fit)
            extras |= comparison
            notices += remarks
    record = result_record(problem, fit, notices) | extras
    if fit.net is not None:
        record = with_net(record, problem, fit)
    record = with_proxy(record, problem, fit, lambda alone: result_record(problem, alone, []))
    record |= yield from effects_record(problem, fit, record["terms"])
    if options.validate and fit.inference is not None:  # Last, as it may use up the exchanges.
        validation, remarks = yield from held_out.hold_out_sites(described, fit)
        record = with_notices(record, remarks) | validation
        record |= yield from level_events(problem)
    return with_notices(record, coded(Code.COLUMNS, (yield from unlike_in_model(described))))
