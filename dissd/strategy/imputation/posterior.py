"""One regression's turn: a Newton step for each imputation, then a draw from the posterior."""

from dataclasses import dataclass, replace

import numpy as np

from dissd.imputation.equations import Regression
from dissd.imputation.sums import RegressionSums
from dissd.support.types import Floats

_WEAK_PRIOR = 0.01
_PULLS = (0.25, 1000.0)
_USUAL_SITE_VARIANCE = 0.25
"""One more site of this variance steadies the estimate where there are few."""


@dataclass(frozen=True)
class Turn:
    regression: Regression
    """With the new draws."""
    estimates: Floats
    """The coefficients that they were drawn around."""
    effect_se: float
    """The standard error of the outcome's coefficient."""


def take_turn(
    old: Regression,
    sums: RegressionSums,
    prior: Floats | None,
    count: int,
    rng: np.random.Generator,
) -> Turn:
    """`prior` is the precision of each predictor's coefficient in a rung, or None for a number."""
    hessian, theta = sums.hessian, old.coefficients
    rows, labelled, site_squares, sites_seen, together, alone = np.maximum(sums.scalars, 1e-12)
    ridge = np.full(len(hessian), _WEAK_PRIOR)
    # A number's standardised coefficients are about 1 at most, however few rows show them.
    ridge[1:] = np.mean(old.noise**2) if prior is None else np.r_[prior, 1.0]
    # The outcome's form has no fixed scale, so its prior follows its spread.
    ridge[-1] *= max(hessian[-1, -1] / max(np.diag(hessian)[:-1].max(), 1e-12), 1e-8)
    root = np.linalg.inv(np.linalg.cholesky(hessian + np.diag(ridge)))
    gradients = sums.gradients + theta * ridge
    step = gradients @ root.T @ root
    inflation = max(together / alone, 1.0)
    if prior is None:
        before = sums.squares + theta**2 @ ridge
        gain = (step * gradients).sum(axis=1)
        # The Hessian is the chains' mean. A step that promises more than all is too long for one.
        step *= (before / np.maximum(gain, before + 1e-300))[:, None]
        left = np.maximum(before - gain, 1e-4 * before + 1e-12)
        df = max(rows - len(hessian), 3.0)
        noise = np.sqrt(left / df / rng.gamma(df / 2 / inflation, 2 * inflation / df, count))
    else:
        # A step moves the linear predictor by at most 1, in root mean square.
        size = np.sqrt(np.maximum(((step @ hessian) * step).sum(axis=1), 0) / (rows / 4))
        step, noise = step / np.maximum(size, 1.0)[:, None], np.ones(count)
    estimates = np.broadcast_to(theta - step, (count, len(hessian)))
    errors = np.sqrt(inflation) * noise[:, None] * (rng.standard_normal(estimates.shape) @ root)
    variance = float(np.mean(noise**2))
    pull = (sites_seen + 1) / (site_squares / variance + _USUAL_SITE_VARIANCE)
    stand_in, scatter = _stand_in(old.stand_in, hessian, labelled / rows)
    regression = replace(
        old,
        coefficients=estimates + errors,
        noise=noise,
        stand_in=stand_in,
        stand_in_variance=scatter / labelled,
        pull=float(np.clip(pull, *_PULLS)),
    )
    return Turn(regression, estimates, float(np.sqrt(inflation * variance * root[-1, -1] ** 2)))


def _stand_in(old: Floats, hessian: Floats, labelled_share: float) -> tuple[Floats, float]:
    """The outcome's regression on the predictors, and the squares that it leaves.

    Unlabelled rows enter the Hessian at the old regression, so only labelled ones move it.
    """
    predictors, cross = hessian[:-1, :-1], hessian[:-1, -1]
    gradient = cross - predictors @ old
    step = np.linalg.solve(predictors + np.diag(np.r_[1e-6, np.ones(len(old) - 1)]), gradient)
    step /= max(labelled_share, 0.6)
    left = hessian[-1, -1] - old @ (cross + gradient) - step @ gradient
    return old + step, max(float(left), 0.0)
