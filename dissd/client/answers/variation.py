"""A site's part in how far the sites' levels differ."""

from dataclasses import replace

import numpy as np

from dissd.client.answers.imputation.completed import Mean
from dissd.client.answers.objective.building import objectives_of
from dissd.client.answers.objective.objective import Objective
from dissd.client.answers.objective.random_intercept import RandomIntercept
from dissd.client.answers.validation.survival import up_to_horizon
from dissd.client.site import Site
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.variation import Level, OwnLevel, SiteSpread, SpreadTotals
from dissd.support.types import Floats


def site_spread(site: Site, query: SiteSpread) -> Reply:
    """With imputation, the means over the imputations."""
    sums, weights = Mean(), Mean()
    for objective in objectives_of(site, query):
        if not isinstance(objective, RandomIntercept):
            raise MalformedError("its model has no random intercepts")
        found, x = [], objective.block
        for local in (replace(objective, sd=sd).at(query.beta) for sd in query.spreads.tolist()):
            own = local.extras["value"], local.psi @ x, local.hessian_times(x) @ x
            found.append((*own, local.extras["effects_seen"] ** 2, local.psi, local.curvature))
        *parts, psi, curvature = map(np.array, zip(*found, strict=True))
        sums.add(SpreadTotals(*parts).to_sums())
        weights.add({"slope": psi, "curvature": curvature})
    return Reply(sums.value, row_weights=weights.value)


def own_level(site: Site, query: OwnLevel) -> Reply:
    level, weights = Mean(), Mean()
    for objective in objectives_of(site, query):
        if not len(objective.rows.y):
            return Reply()
        own, expected = _level(site, query, objective)
        level.add(own.to_sums())
        weights.add({"curvature": expected})
    return Reply(own=level.value, row_weights=weights.value)


def _level(site: Site, query: OwnLevel, objective: Objective) -> tuple[Level, Floats]:
    """With each row's weight in the sum of predictions."""
    y, loss = objective.rows.y, objective.loss
    if absolute := up_to_horizon(site, query, objective, query.beta):
        expected = absolute.expected.sum()
        return Level(len(y), absolute.observed.sum(), expected, expected), absolute.expected
    if not isinstance(objective, RandomIntercept):
        raise MalformedError("its model has neither random intercepts nor a baseline hazard")
    means, variances = loss.moments(eta := objective.predictor(query.beta))
    effect = objective.sd * objective.posterior(eta).mean
    return Level(
        len(y), y.sum(), means.sum(), objective.dispersion * variances.sum(), effect
    ), loss.curvature(eta, y)
