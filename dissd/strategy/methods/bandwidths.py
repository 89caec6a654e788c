"""The loss for a study, with Huber's δ and the quantile bandwidths following the residual scale."""

import numpy as np

from dissd.families import Loss, Widths
from dissd.numerics.residual_scale import RUNGS, residual_scale
from dissd.strategy.problem import Problem
from dissd.support.errors import NoAnswerError
from dissd.support.types import Floats, Json

_SMALLEST_SCALE = 1e-11


def quantile_level(problem: Problem) -> float:
    return problem.options.quantile or 0.5


def widths_at(problem: Problem, scale: float, terms: int, *, far: bool = False) -> Widths:
    options, option = problem.options, problem.family.width_option
    given = getattr(options, option) if option else None
    is_paper = options.method == "paper"
    return Widths(
        scale=scale,
        given=given / problem.outcome_spread if given else None,
        level=quantile_level(problem),
        rows=problem.rows,
        fitted=terms,
        candidates=problem.term_count,
        purpose="all" if problem.select == "all" else "paper" if is_paper else "sparse",
        is_far=far,
    )


def loss_at(problem: Problem, scale: float, terms: int, *, far: bool = False) -> Loss:
    """The loss at a residual scale, for a model of about `terms` terms."""
    return problem.family.loss(widths_at(problem, scale, terms, far=far))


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
    return NoAnswerError(
        f"the residual scale of '{problem.design.outcome}' falls to zero: over all sites, too many "
        "rows are tied or fitted exactly. Use a loss that suits ties, such as poisson or "
        f"logistic, or set --{problem.family.width_option} yourself"
    )


def tied_share(ladder: Floats, rows: int, terms: int) -> float:
    """Roughly the share of rows whose residuals pile up at zero, beyond a smooth density."""
    narrow, broad = (ladder[np.searchsorted(RUNGS, rung)] for rung in (2.0**-4, 2.0**-1))
    excess = narrow - terms - 2 * broad / 8
    return float(excess / rows) if excess > 3 * np.sqrt(narrow) else 0.0


def resolved_widths(problem: Problem, loss: Loss) -> Json:
    """The widths that a fit ended with, in the outcome's units. The user's own stay as typed."""
    found = problem.family.settings(loss, problem.outcome_spread)
    return {name: getattr(problem.options, name) or value for name, value in found.items()}
