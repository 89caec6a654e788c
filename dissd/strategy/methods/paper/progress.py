"""Whether the paper's fixed steps led anywhere, judged from the interval round."""

from collections.abc import Sequence

import numpy as np

from dissd.protocol.queries.intervals import IntervalTotals
from dissd.strategy.fitted import Fit
from dissd.strategy.methods.paper.forecast import forecast
from dissd.strategy.methods.paper.tuning import MANY_TERMS, spread_about_zero
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, coded
from dissd.support.wording import counted

_UNSETTLED, _FAR = 1.0, 3.0
"""In standard errors, how far an estimate lies from where the steps lead."""
_LEAST_COVERAGE = 0.93
"""The forecast runs high by a few points where coverage is near 90%, so it needs a margin."""
_SCATTERED = 2.0
"""The spread of the z-scores of the terms that were left out. It is 1 if they are zero."""
_UNSHRUNK = 0.95
_GROWTH, _JITTERY_GROWTH = 3.0, 20.0
"""From the first step to the last. A quantile's steps never settle, and vary by chance."""


def judged(problem: Problem, fit: Fit, lengths: Sequence[float], totals: IntervalTotals) -> Fit:
    """The fit, failed if steps of these lengths diverge, with a notice if its intervals fail."""
    inference, stuck = fit.inference, overshot(fit, "the steps did not shrink")
    assert inference is not None
    # A runaway fit inflates its own standard errors, so growth is judged without them first.
    growth = _JITTERY_GROWTH if fit.loss.is_smoothed else _GROWTH
    if lengths[-1] > growth * max(lengths[0], 1e-6 * float(np.linalg.norm(fit.path[0]))):
        return stuck

    ahead = np.where(problem.usable, inference.estimate - fit.beta, 0.0)
    scores = ahead / np.maximum(inference.se, 1e-300)
    left = float(np.max(np.abs(scores[fit.support]), initial=0.0))
    omitted = np.setdiff1d(np.flatnonzero(problem.usable), fit.support)
    scatter = spread_about_zero(scores[omitted]) if len(omitted) > MANY_TERMS / 2 else 1.0

    # A tuned τ follows the spread of all terms, so it hides a step that throws them all off.
    hidden = scatter > _SCATTERED and problem.options.threshold is None
    if hidden and np.linalg.norm(ahead) > _UNSHRUNK * lengths[0]:
        return stuck
    # With all terms kept, `ahead` is the way to the fixed point and not just one more step.
    move, undone = fit.path[-1] - fit.path[-2], 0.5 if problem.select == "all" else 1.0
    went_past = -ahead @ move > undone * (move @ move) > 0
    if left > _FAR and (went_past or (len(lengths) > 1 and lengths[-1] > _UNSHRUNK * lengths[0])):
        return stuck

    said = []
    after = f"After {counted(len(lengths), 'step')}"
    coverage, distance = forecast(problem, fit, totals)
    if distance > _UNSETTLED:
        said.append(
            f"{after} an estimate is still {distance:.1f} standard errors from where the steps "
            "lead, so intervals may be biased. Raise --steps, or use the default method."
        )
    elif coverage < _LEAST_COVERAGE:
        said.append(
            f"{after} a 95% interval may cover a real effect only about {int(100 * coverage)}% of "
            "the time, as the steps adjust terms for each other only in part. Give a larger pool "
            "that is like the sites, raise --steps, or use the default method."
        )
    if scatter > _SCATTERED:
        said.append(
            f"{after} the terms left out of the model scatter {scatter:.1f} times as widely as "
            "terms that are zero, so their intervals and p-values cannot be trusted. Raise "
            "--steps, lower --threshold, or use the default method."
        )
    return fit.noting(*coded(Code.UNFINISHED_STEPS, said))


def overshot(fit: Fit, how: str) -> Fit:
    return diverged(
        fit,
        f"{how}. Its step is undamped and assumes that the pool looks like all the sites. "
        "Give it a larger pool, or use the default method",
    )


def diverged(fit: Fit, why: str) -> Fit:
    return fit.failing(Code.DIVERGED, f"The paper's method diverged: {why}.")
