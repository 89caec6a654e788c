"""What stops a term, or the whole fit, from having an answer."""

import numpy as np

from dissd.numerics.collinearity import DEPENDENT, copies, dependent_terms
from dissd.strategy.methods.bandwidths import tied_share, zero_scale
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.sums import Sums
from dissd.strategy.problem import Problem
from dissd.support.errors import NoAnswerError
from dissd.support.types import Floats, Ints
from dissd.support.wording import listed, quoted


def rule_out_terms(problem: Problem, sums: Sums) -> None:
    """After the first round: copies, site-level terms and dependent forced terms."""
    reasons, names = problem.reasons, problem.names
    if problem.intercept == "site":
        for flat in np.flatnonzero(sums.diagonal <= 1e-20 * sums.weight):
            reasons.setdefault(int(flat), "it is constant within each site that informs the slopes")
    usable = np.flatnonzero(problem.usable)
    assert sums.fingerprint is not None
    for group in copies(sums.fingerprint[:, usable], 1e-10 * np.sqrt(problem.rows)):
        original, *others = sorted(usable[group].tolist(), key=lambda k: not problem.forced[k])
        for copy in others:
            reasons[copy] = f"it is a copy of '{names[original]}', which carries their joint effect"
    live = np.flatnonzero(problem.usable[sums.work])
    terms = sums.work[live]
    for term, parts in dependent_terms(sums.block[np.ix_(live, live)]).items():
        reasons[int(terms[term])] = combination_of(problem, terms[parts])


def combination_of(problem: Problem, terms: Ints) -> str:
    others = quoted(problem.names[k] for k in terms)
    return f"it is a linear combination of {others}, whose estimates carry its effect"


def solvable(problem: Problem, sums: Sums) -> Ints:
    """Positions in the working set of the terms that are independent of those before them."""
    live = np.flatnonzero(problem.usable[sums.work])
    return np.delete(live, list(dependent_terms(sums.block[np.ix_(live, live)])))


def rule_out_spanned(problem: Problem, whole: Submodel) -> None:
    """At the end: terms that those of the working set make up exactly."""
    diagonal = whole.sums.diagonal
    spanned = diagonal - (whole.loadings * whole.columns).sum(axis=0) <= 100 * DEPENDENT * diagonal
    spanned[whole.terms] = False
    for term in np.flatnonzero(spanned & problem.usable):
        parts = whole.terms[np.abs(whole.loadings[:, term]) > 1e-5]
        problem.reasons[int(term)] = combination_of(problem, parts)


def check_residuals(problem: Problem, sums: Sums) -> None:
    if problem.options.outcome_kind == "number" and sums.loss < 1e-26 * problem.rows:
        raise NoAnswerError(
            f"the outcome '{problem.design.outcome}' is an exact function of the terms, so there "
            "is no noise to measure; leave out the columns that it is computed from"
        )


def check_scale_is_not_collapsing(problem: Problem) -> None:
    """Under heavy ties the fit and the scale chase each other towards zero, and never settle."""
    scales = [entry["scale"] for entry in problem.history[20:]]
    if scales and scales[0] and scales[-1] < scales[0] / 2:
        raise zero_scale(problem)


def report_separation(problem: Problem, step: Floats) -> None:
    sizes = np.abs(step[problem.first_slope :])
    runaway = np.flatnonzero(sizes > 0.02 * sizes.max(initial=0))
    runaway = runaway[np.argsort(-sizes[runaway].round(6), kind="stable")] + problem.first_slope
    for term in runaway:
        problem.reasons[int(term)] = "its estimate runs to infinity (separation)"
    terms = listed("term", (problem.names[k] for k in runaway))
    problem.warnings.append(
        f"Separation: over all sites together, {terms}"
        f" can predict '{problem.design.outcome}' perfectly for some rows, so no finite estimate "
        "exists. Leave the term out, or merge its rare levels."
    )


def warn_of_ties(problem: Problem, sums: Sums, terms: int) -> None:
    if not problem.family.needs_continuous_outcome or sums.ladder is None:
        return
    if tied_share(sums.ladder, problem.rows, terms + problem.absorbed):
        problem.warnings.append(
            f"Many rows of '{problem.design.outcome}' are tied at the fitted quantile. Intervals "
            "assume a continuous outcome and may be far too narrow; consider another loss."
        )
