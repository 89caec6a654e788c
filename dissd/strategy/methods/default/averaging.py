"""The final sparse model: an average over the models that the data cannot tell apart."""

import dataclasses

import numpy as np
from scipy.special import logit

from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.selection import prune, threshold
from dissd.strategy.problem import Problem
from dissd.support.types import Flags, Floats, Ints

_LEAST_GAIN = 1.0
"""A term is selected if leaving it out would move the fit by this many standard errors."""
_BLEND = 0.1
"""The weight of error in the coefficients, against error in the predictions."""
_GUESSED_Z = 4.0
"""The size of an effect before any has been seen, in standard errors."""
_GUESSED_TERMS = 4
"""How many terms' worth of belief says that a neighbour is like any other term."""


def averaged(problem: Problem, model: Submodel, whole: Submodel) -> tuple[Floats, Ints]:
    """The coefficients, and the selected terms."""
    # The rounds keep a term below the threshold where the loss overruled the quadratic model.
    certain = problem.forced.copy()
    certain[model.terms] |= model.z[model.terms] < threshold(problem.width)
    best, odds, slab = _likeliest(problem, model, whole)
    return _sparse_summary(whole, _posterior_mean(best, certain, odds, slab), certain)


def _prior(problem: Problem, model: Submodel) -> tuple[Floats, float]:
    """Each term's log odds of having an effect, and the variance of such an effect."""
    free = ~problem.forced[model.terms]
    terms, open_terms = model.terms[free], problem.usable & ~problem.forced
    # Effects come in correlated groups in some studies only, so that rate is learnt apart.
    near = model.sums.tied_to(model.positions[free]).any(axis=0) & open_terms
    rate = (len(terms) + 1) / (open_terms.sum() + 2)
    near_rate = (near[terms].sum() + _GUESSED_TERMS * rate) / (near.sum() + _GUESSED_TERMS)
    odds = np.where(open_terms, logit(np.where(near, max(near_rate, rate), rate)), -np.inf)
    squares = (model.beta[free] ** 2).sum() + _GUESSED_Z**2 * model.noise / model.sums.weight
    return odds, float(squares / (len(terms) + 1))


def _evidence(
    pull: Floats, information: Floats, noise: float, slab: float
) -> tuple[Floats, Floats]:
    """The log Bayes factor for adding one term, and the posterior mean of its coefficient."""
    effect = pull / (information + noise / slab)
    return (effect * pull / noise - np.log1p(slab * information / noise)) / 2, effect


def _likeliest(
    problem: Problem, model: Submodel, whole: Submodel
) -> tuple[Submodel, Floats, float]:
    """Add terms of the working set while that makes the model more probable."""
    while True:
        odds, slab = _prior(problem, model)
        gains = odds + _evidence(model.pull, model.unexplained, model.noise, slab)[0]
        gains[model.terms] = -np.inf
        best = int(gains[whole.terms].argmax())
        if gains[whole.terms[best]] <= 0:
            return model, odds, slab
        model = dataclasses.replace(
            model, positions=np.append(model.positions, whole.positions[best])
        )


def _posterior_mean(model: Submodel, certain: Flags, odds: Floats, slab: float) -> Floats:
    """Each term in turn is kept, dropped or swapped for any other; and one more may be added."""
    outsiders = odds.copy()
    outsiders[model.terms] = -np.inf
    added = _expected_effects(model.pull, model.unexplained, outsiders, model.noise, slab)
    mean = added.copy()
    mean[model.terms] += model.beta - model.loadings @ added
    for at in np.flatnonzero(~certain[model.terms]):
        # Without this term, each other one has more to explain and more of its own variation.
        term, variance = model.terms[at], model.inverse[at, at]
        shared = model.loadings[at] / variance
        rivals = outsiders.copy()
        rivals[term] = odds[term]
        pull = model.pull + shared * model.beta[at]
        information = model.unexplained + shared**2 * variance
        effects = _expected_effects(pull, information, rivals, model.noise, slab)
        mean += effects
        mean[model.terms] -= model.loadings @ effects
        mean[model.terms] += model.inverse[at] * (shared @ effects - model.beta[at] / variance)
    return mean


def _expected_effects(
    pull: Floats, information: Floats, odds: Floats, noise: float, slab: float
) -> Floats:
    """The posterior mean when at most one of the terms has an effect."""
    evidence, effect = _evidence(pull, information, noise, slab)
    evidence += odds
    top = max(float(evidence.max()), 0.0)
    weights = np.exp(evidence - top)
    return np.asarray(effect * weights / (weights.sum() + np.exp(-top)))


def _sparse_summary(whole: Submodel, mean: Floats, certain: Flags) -> tuple[Floats, Ints]:
    """The few terms that come closest to `mean`, in predictions and in coefficients."""
    terms, forced = whole.terms, certain[whole.terms]
    ridge = np.where(forced, 0.0, _BLEND * whole.sums.diagonal[terms])
    metric = whole.hessian + np.diag(ridge)
    target = whole.columns @ mean + ridge * mean[terms]
    kept = prune(metric, target, whole.noise, np.where(forced, 0.0, _LEAST_GAIN))
    beta = np.zeros_like(mean)
    beta[terms[kept]] = np.linalg.solve(metric[np.ix_(kept, kept)], target[kept])
    return beta, terms[kept]
