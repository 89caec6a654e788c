"""The paper's Algorithms 1 and 2: debias with Ω̂, threshold, and repeat a fixed number of times."""

import numpy as np
from scipy.sparse import csr_array

from dissd.families import Loss
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.paper import PaperStep
from dissd.strategy.fitted import Fit
from dissd.strategy.methods.paper import tuning
from dissd.strategy.methods.paper.progress import diverged, overshot
from dissd.strategy.model import Model
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Ints, Json

_EXPLODED = 1e6
"""How many times the first step a later one may be, before sums risk overflow."""


def run_steps(
    problem: Problem, omega: csr_array, start: Floats
) -> Procedure[tuple[Fit, Floats, list[float]]]:
    """The fit, its last estimate before thresholding, and the length of each step."""
    options, slopes, path = problem.options, problem.usable_slopes, [start]
    scale = 1.0 if options.bandwidth else (yield from tuning.residual_scale(problem, start))
    tunes_threshold = problem.select == "sparse" and options.threshold is None and slopes.any()
    thresholds: list[float] = []
    lengths: list[float] = []
    history: list[Json] = []

    def fit_so_far(support: Ints) -> Fit:
        return Fit(
            status="completed",
            model=Model(loss),
            beta=path[-1],
            support=support,
            settings={"thresholds": thresholds},
            history=tuple(history),
            path=tuple(path),
        )

    for number in range(1, options.steps + 1):
        beta, loss = path[-1], tuning.step_loss(problem, scale)
        gradient, curvature = yield from _step_sums(problem, loss, beta, history)
        if curvature <= 0:
            return diverged(fit_so_far(np.flatnonzero(beta)), _no_curvature(problem)), beta, lengths
        debiased = beta - omega @ gradient / curvature
        lengths.append(float(np.linalg.norm(debiased - beta)))
        if not lengths[-1] <= _EXPLODED * max(lengths[0], 1e-6 * float(np.linalg.norm(beta))):
            return overshot(fit_so_far(np.flatnonzero(beta)), "the steps exploded"), beta, lengths

        threshold = options.threshold or 0.0
        if tunes_threshold:
            if slopes.sum() > tuning.MANY_TERMS:
                spread = tuning.spread_about_zero(debiased[slopes])
            else:
                if number.bit_count() == 1:  # At steps 1, 2, 4, 8, ..., as the noise soon settles.
                    noise = yield from tuning.gradient_noise(problem, loss, beta)
                spread = np.sqrt(noise * np.median(omega.diagonal()[slopes])) / curvature
            threshold = tuning.threshold_at(number, int(slopes.sum()), spread)
        kept = (problem.forced | (np.abs(debiased) >= threshold)) & problem.usable
        path.append(np.where(kept, debiased, 0.0))
        thresholds.append(threshold)
        change = float(np.linalg.norm(path[-1] - beta))
        history.append({"change": change, "selected": int(kept.sum())})
        scale = tuning.narrowed(scale, loss, curvature / problem.rows)
    return fit_so_far(np.flatnonzero(kept)), debiased, lengths


def _step_sums(
    problem: Problem, loss: Loss, beta: Floats, history: list[Json]
) -> Procedure[tuple[Floats, float]]:
    """The gradient and Ĥ, each times the number of rows."""
    terms = np.flatnonzero(beta)
    query = PaperStep(**problem.frame, loss=loss, terms=terms, beta=beta[terms])
    label = f"step {len(history) + 1} of {problem.options.steps}: {len(terms)} in the model"
    totals = yield from query.ask(label, snapshot=problem.snapshot(beta, history))
    return totals.gradient, problem.rows if totals.h is None else float(totals.h)


def _no_curvature(problem: Problem) -> str:
    return (
        "Ĥ was not positive, as too few residuals lie near zero. "
        f"Set a wider --{problem.family.width_option or 'bandwidth'}, or use the default method"
    )
