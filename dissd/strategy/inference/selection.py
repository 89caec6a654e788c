"""A second interval for each selected term, which allows for its having passed the threshold."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from dissd.numerics.selective import truncated_pivots
from dissd.strategy.fitted import Directions, Fit
from dissd.strategy.inference.rare_terms import Likelihoods
from dissd.strategy.problem import Problem

_LEAST_MARGIN = 0.1
"""In standard errors. At the very threshold, the interval would have no end."""


def with_selective_intervals(
    problem: Problem, fit: Fit, directions: Directions, rare: Likelihoods | None, threshold: float
) -> Fit:
    inference, confidence = fit.inference, problem.options.confidence
    assert inference is not None
    terms = np.array(
        [k for k in directions.margins if inference.se[k] > 0 and k not in fit.reasons], int
    )
    if not len(terms):
        return fit
    z, model_se = np.array([directions.margins[term] for term in terms]).T
    # Selection saw the sparse model's estimate, which holds this share of the debiased one's noise.
    share = np.clip(model_se / inference.se[terms], 0.1, 1.0)
    near = np.maximum((np.abs(z) - threshold) / share, _LEAST_MARGIN)
    inner, outer = truncated_pivots(near, near + 2 * threshold / share, confidence)
    pivots = np.where(z > 0, [inner, outer], [-outer, -inner])

    tail = (1 + confidence) / 2
    stretch = stdtrit(np.minimum(inference.df[terms], 1e9), tail) / ndtri(tail)
    bounds = np.zeros((2, problem.term_count))
    bounds[:, terms] = inference.estimate[terms] - pivots * stretch * inference.se[terms]
    if rare is not None and np.isin(terms, rare.terms).any():
        rare, every = rare.among(terms), np.zeros_like(bounds)
        every[:, terms] = pivots
        bounds[:, rare.terms] = [rare.bound(side[rare.terms]) for side in every]
    extras = dict(inference.extras)
    for term in terms.tolist():
        low, high = (bounds[:, term] * problem.units[term]).tolist()
        extras[term] = extras.get(term, {}) | {"selective_low": low, "selective_high": high}
    return replace(fit, inference=replace(inference, extras=extras))
