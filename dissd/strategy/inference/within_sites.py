"""Whether the sites share an intercept, and what the slopes are if each has its own.

Where case mix and baseline both differ, a shared intercept credits the terms with the difference.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from dissd.numerics.collinearity import dependent_terms
from dissd.numerics.wald import wald_row
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.intervals import IntervalTotals
from dissd.strategy.fitted import Fit
from dissd.strategy.inference import rubin
from dissd.strategy.inference.intervals import interval_query, with_prior
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice
from dissd.support.types import Floats, Ints, Json
from dissd.support.wording import listed

_LEVEL = 0.01
_MOVE = 0.5
"""A shift of so many standard errors takes a 95% interval down to 92%."""
_MOST_SHOWN = 40


def within_sites(problem: Problem, fit: Fit) -> Procedure[tuple[Json, list[Notice]]]:
    """One more exchange, if the sites' summed residuals differ beyond chance."""
    inference, directions = fit.inference, fit.directions
    if inference is None or directions is None or (test := inference.totals.baselines) is None:
        return {}, []
    totals, df = inference.totals, round(test[1]) - 1
    dispersion = problem.family.dispersion(totals.psi_squares / max(totals.weight, 1e-300))
    p_value = float(chdtrc(df, test[0] / dispersion)) if df > 0 else 1.0
    if p_value >= _LEVEL or problem.options.se == "cluster":
        return {}, []
    joint = inference.joint
    query = replace(interval_query(problem, fit, directions, joint), baselines="own", se="robust")
    answer = yield query.request("the estimates within sites", optional=True)
    if answer.refused:
        return {}, []
    within = query.read(answer)[0]
    within = with_prior(within, fit, directions, joint) if len(fit.prior.terms) else within
    estimate, se = _estimates(problem, fit, totals, within, joint)
    shared = inference.wald or inference
    moves = np.nan_to_num(np.abs(estimate - shared.estimate) / np.maximum(shared.se, 1e-300))
    # A term that is only imprecise within sites has not been shown to move.
    noise = np.sqrt(np.maximum(np.nan_to_num(se / np.maximum(shared.se, 1e-300)) ** 2 - 1, 0))
    moved = np.flatnonzero(problem.usable_slopes & (moves > np.maximum(_MOVE, noise)))
    moved = moved[np.argsort(-moves[moved].round(6), kind="stable")]
    rows = [
        {
            "name": problem.names[k],
            **wald_row(
                estimate[k] * problem.units[k],
                se[k] * problem.units[k],
                shared.df[k],
                problem.options.confidence,
            ),
        }
        for k in moved[:_MOST_SHOWN]
    ]
    text = (
        "The sites' baselines differ, and the shared intercept credits some of that to "
        f"{listed('term', [problem.names[k] for k in moved])}, by up to "
        f"{moves[moved].max(initial=0):.1f} standard errors. "
        "Compare the estimates within sites, and use --site-intercepts unless you mean to "
        "compare patients across sites."
    )
    return {"within_sites": {"p_value": p_value, "terms": rows}}, [
        Notice(Code.SITES_DIFFER, text)
    ] * bool(rows)


def _estimates(
    problem: Problem, fit: Fit, shared: IntervalTotals, within: IntervalTotals, joint: Ints
) -> tuple[Floats, Floats]:
    """One Newton step from the fit. A term that is constant within sites has NaN."""
    varies = problem.usable_slopes & (
        within.information / np.where(shared.information, shared.information, 1) > 1e-6
    )
    information = np.where(varies, within.information, np.nan)
    score = within.score if within.penalised_score is None else within.penalised_score
    between = (
        np.zeros((1, len(score))) if within.scores is None else rubin.deviations(within.scores)
    )
    estimate = fit.beta - score / information
    variance = (within.meat + (between**2).sum(axis=0)) / information**2
    at = np.flatnonzero(varies[joint])
    tied = dependent_terms(within.cross[np.ix_(at, at)]) if problem.select == "all" else {}
    # Such as the levels of a factor that is the site: together they are constant within it.
    unknown = joint[at[[k for term, parts in tied.items() for k in (term, *parts)]]]
    at = np.delete(at, list(tied))
    bread, terms = np.linalg.pinv(within.cross[np.ix_(at, at)]), joint[at]
    estimate[terms] = fit.beta[terms] - bread @ score[terms]
    meat = within.joint_meat[np.ix_(at, at)] + between[:, terms].T @ between[:, terms]
    variance[terms] = np.diag(bread @ meat @ bread.T)
    estimate[unknown] = np.nan
    return estimate, np.sqrt(np.maximum(variance, 0.0))
