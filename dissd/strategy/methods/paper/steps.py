"""The paper's Algorithms 1 and 2: debias with Ω̂, threshold, and repeat a fixed number of times."""

import dataclasses

import numpy as np
from scipy.sparse import csr_array

from dissd.families import Loss
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.paper import PaperStep
from dissd.strategy.inference.intervals import infer
from dissd.strategy.methods.paper import tuning
from dissd.strategy.methods.paper.progress import made_progress
from dissd.strategy.methods.paper.start import starting_value
from dissd.strategy.prepare.pool import estimate_precision
from dissd.strategy.problem import Directions, Fit, Inference, Problem
from dissd.support.errors import InputError, RefusalError
from dissd.support.types import Floats, Ints

_EXPLODED = 1e6
"""How many times the first step a later one may be, before sums risk overflow."""


def fit_paper(problem: Problem, wanted: Ints) -> Procedure[tuple[Fit, Inference | None]]:
    options, slopes = problem.options, problem.usable_slopes
    omega = yield from estimate_precision(problem)
    if options.penalty is None:
        omega = _symmetric(omega)
    path = [(yield from starting_value(problem))]
    scale = 1.0 if options.bandwidth else (yield from tuning.residual_scale(problem, path[0]))
    tunes_threshold = problem.select == "sparse" and options.threshold is None and slopes.any()
    if options.threshold and problem.select == "all":
        problem.warnings.append(
            "--threshold had no effect, as all terms are kept. Add --select sparse."
        )
    problem.settings["thresholds"] = thresholds = []
    lengths: list[float] = []
    for number in range(1, options.steps + 1):
        beta, loss = path[-1], tuning.step_loss(problem, scale)
        gradient, curvature = yield from _step_sums(problem, loss, beta, number)
        if curvature <= 0:
            return _diverged(problem, loss, path, _no_curvature(problem)), None
        debiased = beta - omega @ gradient / curvature
        lengths.append(float(np.linalg.norm(debiased - beta)))
        if not lengths[-1] <= _EXPLODED * max(lengths[0], 1e-6 * float(np.linalg.norm(beta))):
            return _diverged(problem, loss, path, _overshot("the steps exploded")), None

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
        problem.history.append({"change": change, "selected": int(kept.sum())})
        scale = tuning.narrowed(scale, loss, curvature / problem.rows)

    support = np.flatnonzero(kept)
    directions = Directions(omega, support, np.zeros((len(support), problem.width)))
    fit = Fit("completed", loss, path[-1], support, directions, tuple(path))
    try:
        inference = yield from infer(problem, fit, wanted)
    except InputError as error:
        # So far from the fit, the rows that still count may be too few to tell the terms apart.
        if isinstance(error, RefusalError) or lengths[-1] <= lengths[0]:
            raise
        inference = None
    if inference is None or not made_progress(problem, fit, inference, lengths):
        return _diverged(problem, loss, path, _overshot("the steps did not shrink")), None
    return fit, dataclasses.replace(inference, estimate=debiased)


def _symmetric(omega: csr_array) -> csr_array:
    """Of each pair of mirrored entries the larger in size, since the penalty shrinks both."""
    mirrored = csr_array(omega.T)
    return csr_array(omega + (mirrored - omega).multiply(abs(mirrored) > abs(omega)))


def _step_sums(
    problem: Problem, loss: Loss, beta: Floats, number: int
) -> Procedure[tuple[Floats, float]]:
    """The gradient and Ĥ, each times the number of rows."""
    terms = np.flatnonzero(beta)
    query = PaperStep(**problem.frame, loss=loss, terms=terms, beta=beta[terms])
    label = f"step {number} of {problem.options.steps}: {len(terms)} in the model"
    totals = yield from query.ask(label)
    return totals.gradient, problem.rows if totals.h is None else float(totals.h)


def _overshot(how: str) -> str:
    return (
        f"{how}. Its step is undamped and assumes that the pool looks like all the sites. "
        "Give it a larger pool, or use the default method"
    )


def _no_curvature(problem: Problem) -> str:
    return (
        "Ĥ was not positive, as too few residuals lie near zero. "
        f"Set a wider --{problem.family.width_option or 'bandwidth'}, or use the default method"
    )


def _diverged(problem: Problem, loss: Loss, path: list[Floats], why: str) -> Fit:
    problem.warnings.append(f"The paper's method diverged: {why}.")
    return Fit("diverged", loss, path[-1], np.flatnonzero(path[-1]), path=tuple(path))
