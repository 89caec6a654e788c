"""How often the paper's intervals would cover a real effect, given how well Ω̂ fits the sites.

The normality theorems need the remainder (I − Ω̂H/Ĥ)(β − β*) to vanish, where H is the Hessian of
all rows. The interval round measures Ω̂H on the selected terms, so the remainder can be sized.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dissd.protocol.queries.intervals import IntervalTotals
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.support.types import Floats

_Z = float(ndtri(0.975))
_DROPPED, _MOST_DROPPED = 1.5, 2.0
"""Dropped effects for each selected one: where those average 2τ, and at most."""


class Forecast(NamedTuple):
    coverage: float
    """The coverage of a 95% interval, on average over the effects."""
    distance: float
    """In standard errors, the furthest that a selected term lies from the steps' fixed point."""


def forecast(problem: Problem, fit: Fit, totals: IntervalTotals) -> Forecast:
    inference, support = fit.inference, fit.support
    assert inference is not None
    se = np.maximum(inference.se, 1e-100)
    at = np.searchsorted(inference.joint, support)
    cross, meat = totals.cross[np.ix_(at, at)], totals.joint_meat[np.ix_(at, at)]
    try:
        bread = np.linalg.inv(cross)
    except np.linalg.LinAlgError:  # The steps have no single fixed point.
        return Forecast(coverage=0.0, distance=0.0)

    # The fixed point is one Newton step away.
    bias = bread @ totals.score[support] / se[support]
    distance = float(np.max(np.abs(bias), initial=0.0))
    slopes, droppable = problem.usable_slopes[support], problem.usable & ~problem.forced
    threshold, omitted = fit.settings["thresholds"][-1], droppable & (fit.beta == 0)
    dropped = _dropped(fit.beta[droppable & ~omitted], threshold) if omitted.any() else 0.0
    if not slopes.any():
        # Any effect was dropped, and is off by the share of itself that a step does not restore.
        lost = (1 - totals.information[omitted] / totals.weight) * threshold / se[omitted]
        return Forecast(_coverage(np.zeros(len(lost)), 1 + dropped * lost**2), distance)

    variance = np.ones(len(support))
    if problem.select == "sparse":
        # At the fixed point the terms' errors mix, which these standard errors leave out.
        mixed = np.diag(bread @ meat @ bread.T) * np.diag(cross) ** 2
        variance = mixed / np.maximum(np.diag(meat), 1e-300)
        # A dropped effect, as large as τ, leaks into the estimates as a selected one would.
        remainder = (np.eye(len(support)) - cross / totals.weight)[:, slopes]
        variance += dropped * (remainder**2).sum(axis=1) * (threshold / se[support]) ** 2
    return Forecast(_coverage(bias[slopes], variance[slopes]), distance)


def _dropped(selected: Floats, threshold: float) -> float:
    """A guess at the effects below τ for each one above it: the nearer those are, the more."""
    margin = float(np.abs(selected).mean()) - threshold if len(selected) else 0.0
    return min(_DROPPED * (threshold / margin) ** 2, _MOST_DROPPED) if margin > 0 else _MOST_DROPPED


def _coverage(bias: Floats, variance: Floats) -> float:
    """The coverage of 95% intervals whose standardised errors have these means and variances."""
    spread = np.sqrt(np.maximum(variance, 1e-100))
    covered = ndtr((_Z - bias) / spread) - ndtr((-_Z - bias) / spread)
    return float(covered.mean()) if len(covered) else 0.95
