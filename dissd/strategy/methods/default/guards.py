"""What stops a term, or the whole fit, from having an answer."""

from dataclasses import replace

import numpy as np

from dissd.numerics.collinearity import DEPENDENT, copies, dependent_terms
from dissd.strategy.fitted import Fit
from dissd.strategy.methods.bandwidths import zero_scale
from dissd.strategy.methods.default import tuning
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.sums import Sums
from dissd.strategy.problem import Problem
from dissd.support.errors import InputError, NoAnswerError
from dissd.support.notices import Code, Notice
from dissd.support.types import Floats, Ints, Json
from dissd.support.wording import listed, quoted

_ROUNDING = 1e-13
"""What is left of a term's sum of squares once the sites' means are taken from it."""


def rule_out_terms(problem: Problem, sums: Sums) -> Problem:
    """After the first round: copies, site-level terms and dependent forced terms."""
    reasons, names = dict(problem.reasons), problem.names
    if problem.intercept == "site":
        unit = "site" if problem.family.has_intercept else "risk set"
        for flat in np.flatnonzero(sums.diagonal <= _ROUNDING * sums.weight):
            reasons.setdefault(
                int(flat), f"it is constant within each {unit} that informs the slopes"
            )
    usable = np.flatnonzero(problem.ruling_out(reasons).usable)
    assert sums.fingerprint is not None
    for group in copies(sums.fingerprint[:, usable], 1e-10 * np.sqrt(problem.rows)):
        original, *others = sorted(usable[group].tolist(), key=lambda k: not problem.forced[k])
        for copy in others:
            reasons[copy] = f"it is a copy of '{names[original]}', which carries their joint effect"
    live = np.flatnonzero(problem.ruling_out(reasons).usable[sums.working_set])
    terms = sums.working_set[live]
    for term, parts in dependent_terms(sums.block[np.ix_(live, live)]).items():
        reasons[int(terms[term])] = combination_of(problem, terms[parts])
    return problem.ruling_out(reasons)


def combination_of(problem: Problem, terms: Ints) -> str:
    others = quoted(problem.names[k] for k in terms)
    return f"it is a linear combination of {others}, whose estimates carry its effect"


def solvable(problem: Problem, sums: Sums) -> Ints:
    """Positions in the working set of the terms that are independent of those before them."""
    live = np.flatnonzero(problem.usable[sums.working_set])
    return np.delete(live, list(dependent_terms(sums.block[np.ix_(live, live)])))


def rule_out_spanned(problem: Problem, working_model: Submodel) -> Problem:
    """At the end: terms that those of the working set make up exactly."""
    diagonal = working_model.sums.diagonal
    spanned = (
        diagonal - (working_model.loadings * working_model.columns).sum(axis=0)
        <= 100 * DEPENDENT * diagonal
    )
    spanned[working_model.terms] = False
    reasons = {}
    for term in np.flatnonzero(spanned & problem.usable):
        parts = working_model.terms[np.abs(working_model.loadings[:, term]) > 1e-5]
        reasons[int(term)] = combination_of(problem, parts)
    return problem.ruling_out(reasons)


def check_residuals(problem: Problem, sums: Sums) -> None:
    if not problem.family.has_link and sums.loss < 1e-26 * problem.rows:
        raise NoAnswerError(
            f"the outcome '{problem.design.outcome}' is an exact function of the terms, so there "
            "is no noise to measure; leave out the columns that it is computed from"
        )


def check_scale_is_not_collapsing(problem: Problem, history: list[Json]) -> None:
    """Under heavy ties the fit and the scale chase each other towards zero, and never settle."""
    scales = [entry["scale"] for entry in history[20:]]
    if scales and scales[0] and scales[-1] < scales[0] / 2:
        raise zero_scale(problem)


def runaway_terms(problem: Problem, step: Floats) -> Ints:
    """Under separation, the slopes that still moved in the last step, the fastest first."""
    sizes = np.abs(step[problem.first_slope :])
    runaway = np.flatnonzero(sizes > 0.02 * sizes.max(initial=0))
    return runaway[np.argsort(-sizes[runaway].round(6), kind="stable")] + problem.first_slope


def stuck_terms(problem: Problem, beta: Floats, history: list[Json]) -> Ints:
    """The terms that have run so far under a link that no step lowers the loss any more."""
    refused = [entry["moved"] is None for entry in history[-tuning.REFUSED_STEPS :]]
    is_stuck = problem.family.has_link and all(refused)
    slopes = np.abs(beta[problem.first_slope :]) * is_stuck
    return np.flatnonzero(slopes > tuning.RUNAWAY_SLOPE) + problem.first_slope


def check_sites_have_rows(problem: Problem) -> None:
    """Only a count's own variance can tell a random intercept from one row's noise."""
    is_single = problem.rows <= problem.informative_sites and problem.options.random_intercepts
    if is_single and not problem.family.may_be_overdispersed:
        raise InputError(
            "each site has one row, so a site's intercept cannot be told from that row's noise; "
            "leave --random-intercepts out, or check the site column"
        )


def separated(problem: Problem, fit: Fit, runaway: Ints) -> Fit:
    reasons = dict.fromkeys(runaway.tolist(), "its estimate runs to infinity (separation)")
    terms = listed("term", (problem.names[k] for k in runaway))
    return replace(fit, reasons={**fit.reasons, **reasons}).failing(
        Code.SEPARATED,
        f"Separation: over all sites together, {terms} can predict '{problem.design.outcome}' "
        "perfectly, so no finite estimate exists. Leave out any term that restates the outcome"
        + (
            ", or use --firth." if problem.family.has_intercept else ", such as a copy of the time."
        ),
    )


def separation_notice(problem: Problem, terms: Ints) -> Notice:
    names = listed("term", [problem.names[term] for term in np.sort(terms)])
    return Notice(
        Code.PENALISED,
        f"Separation: {names} can predict '{problem.design.outcome}' perfectly for some rows, so "
        "the usual estimate is infinite. The one shown is penalised, and its interval comes from "
        "the likelihood; on one side only the penalty bounds it.",
    )
