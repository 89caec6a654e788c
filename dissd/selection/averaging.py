"""The final sparse model: an average over the models that the data cannot tell apart."""

import dataclasses

import numpy as np
from scipy.special import logit

from dissd.selection import tuning
from dissd.selection.pruning import prune, threshold
from dissd.selection.quadratic import Submodel
from dissd.support.types import Flags, Floats, Ints


def averaged(
    forced: Flags, usable: Flags, model: Submodel, working_model: Submodel
) -> tuple[Floats, Ints]:
    """The coefficients, and the selected terms."""
    # The rounds keep a term below the threshold where the loss overruled the quadratic model.
    certain = forced.copy()
    certain[model.terms] |= model.z[model.terms] < threshold(len(forced))
    best, odds, slab = _likeliest(forced, usable, model, working_model)
    return _sparse_summary(working_model, _posterior_mean(best, certain, odds, slab), certain)


def _prior(forced: Flags, usable: Flags, model: Submodel) -> tuple[Floats, float]:
    """Each term's log odds of having an effect, and the variance of such an effect."""
    free = ~forced[model.terms]
    terms, open_terms = model.terms[free], usable & ~forced
    # Effects come in correlated groups in some studies only, so that rate is learnt apart.
    near = model.sums.correlated_with(model.positions[free]).any(axis=0) & open_terms
    rate = (len(terms) + 1) / (open_terms.sum() + 2)
    near_rate = (near[terms].sum() + tuning.PRIOR_TERMS * rate) / (near.sum() + tuning.PRIOR_TERMS)
    odds = np.where(open_terms, logit(np.where(near, max(near_rate, rate), rate)), -np.inf)
    squares = (
        model.beta[free] ** 2
    ).sum() + tuning.PRIOR_EFFECT**2 * model.dispersion / model.sums.weight
    return odds, float(squares / (len(terms) + 1))


def _evidence(
    neg_gradient: Floats, information: Floats, dispersion: Floats, slab: float
) -> tuple[Floats, Floats]:
    """The log Bayes factor for adding one term, and the posterior mean of its coefficient."""
    effect = neg_gradient / (information + dispersion / slab)
    return (
        effect * neg_gradient / dispersion - np.log1p(slab * information / dispersion)
    ) / 2, effect


def _likeliest(
    forced: Flags, usable: Flags, model: Submodel, working_model: Submodel
) -> tuple[Submodel, Floats, float]:
    """Add terms of the working set while that makes the model more probable."""
    while True:
        odds, slab = _prior(forced, usable, model)
        gains = odds + _evidence(model.neg_gradient, model.unexplained, model.dispersions, slab)[0]
        gains[model.terms] = -np.inf
        best = int(gains[working_model.terms].argmax())
        if gains[working_model.terms[best]] <= 0:
            return model, odds, slab
        model = dataclasses.replace(
            model, positions=np.append(model.positions, working_model.positions[best])
        )


def _posterior_mean(model: Submodel, certain: Flags, odds: Floats, slab: float) -> Floats:
    """Each term in turn is kept, dropped or swapped for any other; and one more may be added."""
    outsiders = odds.copy()
    outsiders[model.terms] = -np.inf
    added = _expected_effects(
        model.neg_gradient, model.unexplained, outsiders, model.dispersions, slab
    )
    mean = added.copy()
    mean[model.terms] += model.beta - model.loadings @ added
    for at in np.flatnonzero(~certain[model.terms]):
        # Without this term, each other one has more to explain and more of its own variation.
        term, variance = model.terms[at], model.inverse[at, at]
        shared = model.loadings[at] / variance
        rivals = outsiders.copy()
        rivals[term] = odds[term]
        neg_gradient = model.neg_gradient + shared * model.beta[at]
        information = model.unexplained + shared**2 * variance
        effects = _expected_effects(neg_gradient, information, rivals, model.dispersions, slab)
        mean += effects
        mean[model.terms] -= model.loadings @ effects
        mean[model.terms] += model.inverse[at] * (shared @ effects - model.beta[at] / variance)
    return mean


def _expected_effects(
    neg_gradient: Floats, information: Floats, odds: Floats, dispersion: Floats, slab: float
) -> Floats:
    """The posterior mean when at most one of the terms has an effect."""
    evidence, effect = _evidence(neg_gradient, information, dispersion, slab)
    evidence += odds
    top = max(float(evidence.max()), 0.0)
    weights = np.exp(evidence - top)
    return np.asarray(effect * weights / (weights.sum() + np.exp(-top)))


def _sparse_summary(working_model: Submodel, mean: Floats, certain: Flags) -> tuple[Floats, Ints]:
    """The few terms that come closest to `mean`, in predictions and in coefficients."""
    terms, forced = working_model.terms, certain[working_model.terms]
    ridge = np.where(forced, 0.0, tuning.COEFFICIENT_WEIGHT * working_model.sums.diagonal[terms])
    metric = working_model.hessian + np.diag(ridge)
    target = working_model.columns @ mean + ridge * mean[terms]
    kept = prune(
        metric, target, working_model.dispersions[terms], np.where(forced, 0.0, tuning.LEAST_SHIFT)
    )
    beta = np.zeros_like(mean)
    beta[terms[kept]] = np.linalg.solve(metric[np.ix_(kept, kept)], target[kept])
    return beta, terms[kept]
