"""A propensity model's predictions as weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from dissd.client.answers.objective.objective import Local, Objective, OwnIntercept
from dissd.client.answers.predicted import arm_of, predictors
from dissd.client.answers.rows import Scaled
from dissd.client.site import Site
from dissd.families.logistic import Logistic
from dissd.families.loss import Loss
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries.compare import Weighted
from dissd.support.types import Floats

_SUREST = 30.0
"""The linear predictor of a row whose arm or outcome is as good as certain."""


@dataclass(frozen=True)
class Weights:
    arm: Floats
    members: Floats
    """Arms by rows: 1 for a row that is compared in that arm."""
    fit: Local
    """The propensity model in these rows."""
    values: Floats
    growth: Floats
    """The derivative of a weight's logarithm in its row's linear predictor."""
    target: Floats
    """Each row's part in the population that the estimand is about."""
    target_slope: Floats

    @property
    def by_arm(self) -> Floats:
        return self.members * self.values

    @property
    def stated(self) -> dict[str, Floats]:
        """For `Reply.row_weights`. In units of their median, two weightings that differ in a few
        rows and by a factor differ in just those rows."""
        return {
            name: own / np.median(own[own > 0]) if own.any() else own
            for name, own in zip(("untreated", "treated"), self.by_arm, strict=True)
        }


def members_of(arm: Floats, *, within_sites: bool) -> Floats:
    """Where sites have intercepts, one with a single arm has nobody to compare."""
    members = np.array([1 - arm, arm])
    return np.asarray(members * (members.any(axis=1).all() or not within_sites))


def fitted(rows: Scaled, loss: Loss, eta: Floats, *, own_intercept: bool) -> Local:
    """A model in these rows, given its linear predictor without the site's own intercept."""
    if own_intercept and not loss.has_finite_intercept(rows.y):
        nothing = np.zeros(len(eta))
        return Local(eta=_SUREST * (2 * rows.y - 1), psi=nothing, curvature=nothing)
    kind = OwnIntercept if own_intercept else Objective
    return kind(rows, loss, eta[:, None]).at(np.ones(1))


def weightings(site: Site, query: Weighted[Any], rows: Scaled) -> list[Weights]:
    """One for each of the request's propensity models."""
    if rows.weights is not None or query.propensity or not len(query.betas):
        raise MalformedError("its model does not suit a comparison")
    arm, within = arm_of(site.rows(query.design)), query.intercept == "site"
    members = members_of(arm, within_sites=within)

    def at(eta: Floats) -> Weights:
        fit = fitted(Scaled(rows.x, arm), Logistic(), eta, own_intercept=within)
        return _weights(query.estimand, arm, members, fit)

    found = list(map(at, predictors(rows.x, query.terms, query.betas).T))
    if query.lowering is None:
        return found
    if query.lowering.shape != (len(found), 2):
        raise MalformedError("its lowering is not that of its models")
    flat = at(np.zeros(len(arm))).by_arm
    return [
        replace(own, values=np.maximum(own.values - amounts @ flat, 0.0))
        for own, amounts in zip(found, query.lowering, strict=True)
    ]


def _weights(estimand: str, arm: Floats, members: Floats, fit: Local) -> Weights:
    eta, used = np.clip(fit.eta, -_SUREST, _SUREST), members.sum(axis=0)
    against = np.exp(eta * (1 - 2 * arm))  # The odds against a row's own arm.
    e, flat = expit(eta), np.zeros(len(arm))
    if estimand == "overlap":
        values, growth = against / (1 + against), 1 - arm - e
        target, slope = values**2, 2 * values**2 * growth
    elif estimand == "ate":
        values, growth, target, slope = 1 + against, e - arm, flat + 1, flat
    elif estimand == "att":
        values, growth, target, slope = arm + (1 - arm) * against, 1 - arm, arm, flat
    else:
        values, growth, target, slope = flat + 1, flat, flat + 1, flat
    return Weights(arm, members, fit, values * used, growth, target * used, slope * used)
