"""The loss for a study, with Huber's δ and the quantile bandwidths following the residual scale."""

import numpy as np
from scipy.special import ndtri

from dissd.families import Huber, Linear, Logistic, Loss, Poisson, Quantile
from dissd.families.huber import EFFICIENT_DELTA
from dissd.numerics.residual_scale import RUNGS, residual_scale
from dissd.strategy.problem import Problem
from dissd.support.errors import NoAnswerError
from dissd.support.types import Floats

_SMALLEST_SCALE = 1e-11
_PLAIN: dict[str, Loss] = {"linear": Linear(), "logistic": Logistic(), "poisson": Poisson()}


def quantile_level(problem: Problem) -> float:
    return problem.options.quantile or 0.5


def loss_at(problem: Problem, scale: float, terms: int, *, far: bool = False) -> Loss:
    """The loss at a residual scale, for a model of about `terms` terms."""
    options, unit = problem.options, problem.outcome_spread
    if options.loss in _PLAIN:
        return _PLAIN[options.loss]
    if options.loss == "huber":
        return Huber(options.delta / unit if options.delta else EFFICIENT_DELTA * scale)
    level, rows = quantile_level(problem), problem.rows
    z = float(ndtri(level))
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    # Enough rows must lie within each width to fix all the terms.
    crowding = 0.4 / density * terms / rows
    hall_sheather = (1.96**2 * 1.5 / (density * (2 * z**2 + 1) * rows)) ** (1 / 3)
    if problem.select == "all":
        narrow = min(0.06, 0.75 * rows ** (-1 / 3))
    elif options.method == "default":
        narrow = min(hall_sheather, 0.25)  # With one width for both, Newton's steps are exact.
    else:
        narrow = ((10 + np.log(problem.width)) / rows) ** 0.4
    bandwidth = float(scale * min(max(narrow, 2 * crowding), 0.5))
    if options.bandwidth:
        bandwidth = options.bandwidth / unit
    if far:
        bandwidth = max(bandwidth, scale / (2 + 2 * z**2))
    window = float(scale * min(max(hall_sheather, 10 * crowding), 0.8))
    return Quantile(level, bandwidth, max(window, bandwidth))


def measured_scale(problem: Problem, ladder: Floats, guess: float, terms: int) -> float:
    """The residual scale from the sites' ladder sums. A scale of zero has no intervals."""
    fitted = terms + problem.absorbed
    scale = residual_scale(ladder, guess, problem.rows, fitted, quantile_level(problem))
    if problem.options.bandwidth:
        return max(scale, problem.options.bandwidth / problem.outcome_spread)
    if scale < _SMALLEST_SCALE:
        raise zero_scale(problem)
    return scale


def zero_scale(problem: Problem) -> NoAnswerError:
    option = "--delta" if problem.options.loss == "huber" else "--bandwidth"
    return NoAnswerError(
        f"the residual scale of '{problem.design.outcome}' falls to zero: over all sites, too many "
        "rows are tied or fitted exactly. Use a loss that suits ties, such as poisson or "
        f"logistic, or set {option} yourself"
    )


def tied_share(ladder: Floats, rows: int, terms: int) -> float:
    """Roughly the share of rows whose residuals pile up at zero, beyond a smooth density."""
    narrow, broad = (ladder[np.searchsorted(RUNGS, rung)] for rung in (2.0**-4, 2.0**-1))
    excess = narrow - terms - 2 * broad / 8
    return float(excess / rows) if excess > 3 * np.sqrt(narrow) else 0.0


def record_widths(problem: Problem, loss: Loss) -> None:
    unit = problem.outcome_spread
    if isinstance(loss, Huber):
        problem.settings["delta"] = problem.options.delta or loss.delta * unit
    if isinstance(loss, Quantile):
        bandwidth = problem.options.bandwidth or loss.bandwidth * unit
        problem.settings |= {"quantile": loss.level, "bandwidth": bandwidth}
