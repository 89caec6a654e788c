"""The interval for the standard deviation of random intercepts, from its restricted likelihood.

Feldman and Cousins's cut-offs keep its level near zero, where the usual one is too wide. Real
counts have heavier tails than their model, so they keep the usual one and any overdispersion.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from dissd.numerics.roots import bisect
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.variation import SiteSpread
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Json

_STEPS = np.array([-9, -6, -4, -2.7, -1.7, -0.8, 0, 0.8, 1.7, 2.7, 4, 6, 9, 13])
"""The spreads to try, in the rough standard errors of equal sites."""
_LEAST, _LARGEST = 1e-6, 6.0
_FAR_FROM_ZERO = 10.0


def spread_interval(problem: Problem, fit: Fit) -> Procedure[Json]:
    """Keys for the record. There are none if a site refuses."""
    assert fit.model.random is not None
    assert fit.inference is not None
    random, totals, sites = fit.model.random, fit.inference.totals, problem.informative_sites
    estimate = random.sd * math.sqrt(random.dispersion)
    dispersion, is_count = random.dispersion, problem.family.may_be_overdispersed
    if is_count:
        dispersion = max(totals.psi_squares / totals.weight, 1.0)
    noise = dispersion * sites / totals.weight  # The variance of a usual site's own intercept.
    variances = (estimate**2 + noise) * np.exp(_STEPS * math.sqrt(2 / (sites + 1))) - noise
    tried = np.sqrt(np.clip(np.r_[0.0, variances], _LEAST**2, max(_LARGEST, 3 * estimate) ** 2))
    scale, at = np.unique(np.log(tried**2 + noise).round(9), return_index=True)
    query = SiteSpread(
        **problem.frame,
        **replace(fit.model, random=replace(random, dispersion=dispersion)).fields(),
        terms=fit.support,
        beta=fit.beta[fit.support],
        spreads=tried[at] / math.sqrt(dispersion),
    )
    if (sums := (yield from query.ask("the spread between sites", optional=True))) is None:
        return {}
    steps = np.linalg.pinv(sums.hessian, hermitian=True) @ sums.gradient[:, :, None]
    deviance = (2 * sums.loss - (steps[:, :, 0] * sums.gradient).sum(axis=1)) / dispersion
    deviance += np.linalg.slogdet(sums.hessian)[1]
    if not np.isfinite(deviance).all():
        return {}
    distance = np.sqrt(sums.seen_squares / 2) + _FAR_FROM_ZERO * is_count
    low, high = _accepted(scale, deviance, distance, problem.options.confidence)

    def spread(place: float) -> float:
        return math.sqrt(max(math.exp(place) - noise, 0.0)) if place > scale[0] else 0.0

    unit = problem.outcome_spread
    return {
        "ci_low": unit * min(spread(low), estimate),
        "ci_high": unit * max(spread(high), estimate) if high < scale[-1] else None,
    }


def _accepted(
    scale: Floats, deviance: Floats, distance: Floats, level: float
) -> tuple[float, float]:
    """The ends on the scale. `distance` is that of each variance from zero, in standard errors."""
    from scipy.interpolate import CubicSpline

    places = np.linspace(scale[0], scale[-1], 4000)
    curve = CubicSpline(scale, deviance)(places)
    cut_offs = _cut_offs(np.maximum(np.interp(places, scale, distance), 1e-9), level)
    inside = places[curve - curve.min() <= cut_offs]
    return float(inside[0]), float(inside[-1])


def _cut_offs(distance: Floats, level: float) -> Floats:
    """Quantiles of the likelihood ratio for a normal mean that cannot be negative."""

    def excess(cut_off: Floats) -> Floats:
        reach = np.sqrt(cut_off)
        below = np.where(distance > reach, reach, (distance**2 + cut_off) / (2 * distance))
        return np.asarray(ndtr(reach) - ndtr(-below) - level)

    return bisect(excess, 0 * distance, 0 * distance + 100)
