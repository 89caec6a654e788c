"""A site's sums for the intervals: its rows projected on one direction for each term."""

import numpy as np

from dissd.client.answers.imputation.completed import Mean
from dissd.client.answers.objective.building import objectives_of
from dissd.client.site import Site
from dissd.protocol.messages import Reply
from dissd.protocol.queries.intervals import Intervals


def intervals(site: Site, query: Intervals) -> Reply:
    """For each direction v, with u = x·v: Σψu, Σw u x and the variance of the first."""
    replies = [objective.interval_sums(query) for objective in objectives_of(site, query)]
    return _pooled(replies) if query.equations else replies[0]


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
