"""Grambsch and Therneau's score test: does a term's effect change in proportion to time?"""

import numpy as np
from scipy.special import chdtrc

from dissd.protocol.messages import Procedure
from dissd.protocol.queries.survival import Trends, TrendTotals
from dissd.strategy.fitted import Fit
from dissd.strategy.inference import rubin
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Ints, Json

_LEAST_EVENTS = 5
"""On a term's rare side. With fewer, the score is too far from normal, and only the options
that ask for the textbook's numbers give a test."""
_NO_TEST = {"statistic": None, "df": 1, "p_value": None}


def proportional_hazards(problem: Problem, fit: Fit) -> Procedure[list[Json] | None]:
    """A test for each term, for each factor or spline, then for all. None if a site refuses."""
    assert problem.follow_up is not None
    if not len(terms := np.sort(fit.support)):
        return []
    query = Trends(
        **problem.frame,
        **fit.model.fields(),
        terms=terms,
        beta=fit.beta[terms],
        time_centre=problem.follow_up.mean,
        time_spread=problem.follow_up.sd or 1.0,
    )
    if (totals := (yield from query.ask("testing proportional hazards", optional=True))) is None:
        return None
    score, variance = _efficient_score(totals, len(terms))
    information = np.diag(totals.information)[: len(terms)]
    reasons = [
        _reason(problem, term, own, left)
        for term, own, left in zip(terms, information, np.diag(variance), strict=True)
    ]
    tests = [
        {"term": problem.names[term]}
        | ({**_NO_TEST, "reason": why} if why else _test(score, variance, np.array([at])))
        for at, (term, why) in enumerate(zip(terms, reasons, strict=True))
    ]
    tested = np.flatnonzero([not why for why in reasons])
    for name, group in problem.design.groups.items():
        if len(group) > 1 and len(at := tested[np.isin(terms[tested], group)]):
            columns = [problem.names[term] for term in np.intersect1d(terms, group)]
            tests.append({"term": name, "columns": columns} | _test(score, variance, at))
    return tests + ([{"term": None} | _test(score, variance, tested)] if len(tested) else [])


def _efficient_score(totals: TrendTotals, count: int) -> tuple[Floats, Floats]:
    """The trends' score and its variance, less what fitting the coefficients takes up."""
    information = totals.information
    loadings = information[count:, :count] @ np.linalg.pinv(information[:count, :count])
    net = np.hstack([-loadings, np.eye(count)])
    variance = net @ (information if totals.meat is None else totals.meat) @ net.T
    scores = totals.scores @ net.T
    between = rubin.deviations(scores)
    return scores.mean(axis=0), variance + between.T @ between


def _reason(problem: Problem, term: int, information: float, variance: float) -> str:
    # A 0/1 term's information is about the events that are expected on its rare side.
    on_rare_side = information * problem.scaling[1, term] ** 2
    events = on_rare_side if problem.is_zero_one(term) else problem.events or 0
    if events < _LEAST_EVENTS and problem.options.se not in ("hc0", "model"):
        return "too few events bear on it"
    return "" if variance > 1e-9 * information else "the events that bear on it share one time"


def _test(score: Floats, variance: Floats, at: Ints) -> Json:
    scale = np.sqrt(np.diag(variance)[at])
    correlation = variance[np.ix_(at, at)] / np.outer(scale, scale)
    solution, _, df, _ = np.linalg.lstsq(correlation, score[at] / scale, rcond=1e-10)
    statistic = max(float(solution @ (score[at] / scale)), 0.0)
    return {"statistic": statistic, "df": int(df), "p_value": float(chdtrc(df, statistic))}
