"""A whole analysis, as one sequence of requests."""

import dataclasses

from dissd.protocol.messages import Procedure
from dissd.results.record import VALID
from dissd.strategy.analyses.fit_record import result_record
from dissd.strategy.inference.by_site import compare_sites
from dissd.strategy.inference.hypotheses import Hypotheses
from dissd.strategy.inference.intervals import infer
from dissd.strategy.methods.bandwidths import resolved_widths
from dissd.strategy.methods.default.rounds import fit_default
from dissd.strategy.methods.paper.steps import fit_paper
from dissd.strategy.prepare.columns import agree_on_design
from dissd.strategy.prepare.describe import describe
from dissd.strategy.study import Study
from dissd.support.types import Json


def analyse(study: Study) -> Procedure[Json]:
    """Agree on the terms, standardise, fit, debias, and return the result's record.

    The requests depend on the study and on the answers so far, and on nothing else.
    """
    options, design = study.options, study.design
    options.check_master(study.sites)
    study = dataclasses.replace(study, master=options.master or study.master)
    notices: list[str] = []
    if design is None:
        design, notices = yield from agree_on_design(options, study.codebook)
    problem = yield from describe(study, design)
    problem.warnings[:0] = [*study.notices, *notices]
    hypotheses = Hypotheses.asked_of(problem)

    inference = None
    if options.method == "paper":
        fit, inference = yield from fit_paper(problem, hypotheses.terms)
    else:
        fit = yield from fit_default(problem)
        if fit.status in VALID:
            inference = yield from infer(problem, fit, hypotheses.terms)
    problem.settings |= resolved_widths(problem, fit.loss)

    extras: Json = {}
    if inference is not None:
        extras = hypotheses.evaluate(problem, inference)
        if options.by_site:
            extras |= yield from compare_sites(problem, fit)
    return result_record(problem, fit, inference) | extras
