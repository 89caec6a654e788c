"""A site's sums for the intervals: its rows projected on one direction for each term."""

from dataclasses import replace

import numpy as np

from dissd.client.answers.imputation.completed import Mean
from dissd.client.answers.objective.building import objectives_of
from dissd.client.answers.objective.objective import Objective
from dissd.client.answers.proxy.variances import with_label_noise
from dissd.client.site import Site
from dissd.protocol.messages import Reply
from dissd.protocol.queries.intervals import Intervals


def intervals(site: Site, query: Intervals) -> Reply:
    """For each direction v, with u = x·v: Σψu, Σw u x and the variance of the first."""
    if query.predictor is not None:
        objective = next(objectives_of(site, query))
        return with_label_noise(site, query, objective, _of_one_table(objective, query))
    replies = [_of_one_table(objective, query) for objective in objectives_of(site, query)]
    return _pooled(replies) if query.equations else replies[0]


def _of_one_table(objective: Objective, query: Intervals) -> Reply:
    if query.baselines == "own":
        if not _has_own_intercept(objective, query):
            zeros = {
                name: np.zeros(shape) for name, shape in query.sums().items() if name != "scores"
            }
            return Reply(zeros, row_weights={"slope": np.zeros(0)})
        return replace(
            objective.alone(objective.loss, has_intercept=True).interval_sums(query), own={}
        )
    reply = objective.interval_sums(query)
    if query.baselines == "shared":
        return reply
    psi, weight = (reply.row_weights[kind].sum() for kind in ("slope", "curvature"))
    test = np.array([psi**2 / weight, 1.0]) if weight > 0 else np.zeros(2)
    return replace(reply, sums={**reply.sums, "baselines": test})


def _has_own_intercept(objective: Objective, query: Intervals) -> bool:
    """Corrected outcomes may stray from the outcome's range, and so may their weighted mean."""
    y, weights = objective.rows.y, objective.rows.weights
    if query.predictor is not None and len(y):
        y = np.array([np.average(y, weights=weights)])
    return objective.loss.has_finite_intercept(y)


def _pooled(replies: list[Reply]) -> Reply:
    """The means over the imputations, and each one's score for Rubin's rules."""
    sums, own, weights = Mean(), Mean(), Mean()
    for reply in replies:
        sums.add(reply.sums)
        own.add(reply.own)
        weights.add(reply.row_weights)
    key = "penalised_score" if "penalised_score" in replies[0].sums else "score"
    scores, intercept = np.array([reply.sums[key] for reply in replies]), own.value
    if intercept:
        shifts, weight, _ = np.array([reply.own["intercept"] for reply in replies]).T
        intercept["intercept"][2] += (1 + 1 / len(shifts)) * np.var(shifts, ddof=1) * weight[0] ** 2
    return Reply(sums.value | {"scores": scores}, own=intercept, row_weights=weights.value)
