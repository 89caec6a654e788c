"""Each row's parts in the estimators. Every estimate is a function of their totals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from dissd.client.answers.compare.outcomes import Outcome
from dissd.client.answers.compare.weights import Weights, fitted
from dissd.client.answers.objective.objective import Local
from dissd.client.answers.predicted import of_own_fold, predicted
from dissd.client.answers.rows import Scaled
from dissd.client.site import Site
from dissd.numerics.risk_sets import PartialLikelihood, RiskSets
from dissd.protocol.queries.compare import LOG_HAZARD_RATIOS, PLAIN_PARTS, OfOutcomes
from dissd.support.types import Floats

_LEAST_WEIGHT = 1e-30
"""A weight that was lowered to zero could leave a risk set empty."""


@dataclass(frozen=True)
class Predictions:
    """The outcome model in a site's rows."""

    fit: Local
    means: Floats
    """Arms by rows: the expected outcome, had the row been in that arm."""
    slopes: Floats
    """Their derivatives in the linear predictor."""
    moves: Floats
    """How far the standardised treatment lies from the row's own, in each arm."""

    @classmethod
    def of(
        cls, site: Site, query: OfOutcomes[Any], rows: Scaled, arm: Floats
    ) -> "Predictions | None":
        terms, betas, loss = query.outcome_terms, query.outcome_betas, query.loss
        if betas is None:
            return None
        eta = predicted(site, query, rows.x, terms, betas)
        fit = fitted(rows, loss, eta, own_intercept=query.intercept == "site")
        moves = (np.arange(2.0)[:, None] - arm) / query.scaling[1, 0]
        effects = betas @ (terms == query.treatment)
        each = fit.eta + moves * fit.curvature.any() * of_own_fold(site, query, effects)
        nothing = np.zeros_like(each)
        # ψ is the mean less the outcome.
        return cls(fit, loss.psi(each, nothing), loss.exact_curvature(each, nothing), moves)


@dataclass(frozen=True)
class RowParts:
    """Parts by rows."""

    values: Floats
    by_propensity: Floats
    """Their derivatives in the propensity model's linear predictor."""
    by_outcome: Floats | None = None
    """Those in the outcome model's, for each arm."""


def of_means(y: Floats, size: Floats, weights: Weights, model: Predictions | None) -> RowParts:
    """`size` is 1, or for a rate each row's time at risk."""
    members, by_arm, target = weights.members, weights.by_arm, weights.target
    weighted = np.vstack([by_arm * y, by_arm * size])
    values = [members * y, members * size, weighted]
    slopes = [np.zeros_like(weighted), weighted * weights.growth]
    if model is None:
        return RowParts(np.vstack(values), np.vstack(slopes))
    residuals, tilt = by_arm * (y - model.means), weights.target_slope
    values += [target * model.means, residuals, target * size]
    slopes += [tilt * model.means, residuals * weights.growth, tilt * size]
    by_outcome = np.zeros((2, *np.vstack(values).shape))
    for arm in range(2):
        by_outcome[arm, PLAIN_PARTS + arm] = target * model.slopes[arm]
        by_outcome[arm, PLAIN_PARTS + 2 + arm] = -by_arm[arm] * model.slopes[arm]
    return RowParts(np.vstack(values), np.vstack(slopes), by_outcome)


def of_hazards(outcome: Outcome, weights: Weights, log_ratios: Floats) -> RowParts:
    """Each row's influence on the treatment's Cox score, without weights and with them."""
    values, sets = np.zeros((2, len(outcome.y))), outcome.risk_sets
    if sets is not None and len(sets.events) and weights.members.any():
        arm, lifted = weights.arm[outcome.known], weights.values[outcome.known] + _LEAST_WEIGHT
        for own, ratio, each in zip(values, log_ratios, (None, lifted), strict=True):
            likelihood = PartialLikelihood.at(sets, ratio * arm, each)
            own[outcome.known] = -likelihood.residuals(arm[:, None])[0][:, 0]
    return RowParts(values, values * np.outer([0, 1], weights.growth))


def cox_scores(sets: RiskSets, by_arm: Floats) -> Floats:
    """The treatment's score at each of the `LOG_HAZARD_RATIOS`, given arms by rows of weights."""
    if not len(sets.events):
        return np.zeros(len(LOG_HAZARD_RATIOS))
    untreated, treated = np.log(np.maximum(sets.totals(by_arm.T), 1e-300)).T
    shared = sets.tied_mean(by_arm.sum(axis=0)[sets.events, None])[:, 0]
    expected = expit(np.add.outer(LOG_HAZARD_RATIOS, treated - untreated)) @ shared
    return np.asarray(by_arm[1, sets.events].sum() - expected)
