"""When a private fit has no answer, and what its reader must know when it has."""

import math
from collections.abc import Iterator

import numpy as np

from dissd.strategy.methods.private.newton import Solution
from dissd.strategy.methods.private.sparse import ROOM, Screened
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice
from dissd.support.types import Flags, Floats

_HIDDEN = "the privacy noise hides it, as it is too rare or too close to other terms"
_UNSETTLED = "its estimate was still moving, as happens when few of its rows have one outcome"
_LONGEST_LAST_STEP = 3.0
_MISMATCH_LEVEL = 1e-4
"""Strict, since the tested terms were chosen by the same totals, which makes p too small."""
_SKEW_IN_DEVIATIONS = 3.0


def failure(solution: Solution, screened: Screened | None) -> Notice | None:
    if screened and screened.mismatch < _MISMATCH_LEVEL:
        return Notice(
            Code.POOL_MISMATCH,
            "the pool's correlations are not the sites', so effects may hide and intervals fail. "
            "Give a pool of patients like theirs, or name fewer terms and use --select all",
        )
    if screened and screened.is_crowded:
        return Notice(
            Code.POOL_MISMATCH,
            f"more terms stood out than the {ROOM} that a private fit has room for: the model is "
            "not sparse, or the pool's correlations are not the sites'. Name fewer terms and use "
            "--select all",
        )
    if not solution.last_step <= _LONGEST_LAST_STEP:
        return Notice(
            Code.DIVERGED,
            f"the last of the private fit's steps was still {solution.last_step:.1f} standard "
            "errors long. Look for terms that nearly separate the outcome, an outcome with many "
            "ties, or a pool or ranges far from the sites' values",
        )
    if solution.is_hidden.all():
        return Notice(Code.DIVERGED, "the privacy noise hides every term; see `dissd forecast`")
    return None


def withheld(problem: Problem, solution: Solution, is_binary: Flags) -> dict[int, str]:
    """The terms whose interval would not hold, each with the reason."""
    terms, reasons = solution.terms, {}
    if problem.family.loss_type.has_link:
        reported = np.vstack([problem.origin[terms], np.eye(len(terms))[1:]])
        before, last = (reported @ solution.moves).T
        # Noise undoes its own steps, so only one that goes on in the same direction counts.
        onward = np.abs(last) * (before * last > 0)
        # A Newton step that moves the log odds by m misses by about m / 2 of its length.
        moved = onward * np.r_[0.0, np.where(is_binary, 1 / problem.scaling[1, :-1], 1.0)][terms]
        moved[0] = moved.max()
        se = np.sqrt(np.diag(reported @ solution.covariance @ reported.T))
        is_moving = onward * moved / 2 > se
        reasons = dict.fromkeys(terms[is_moving].tolist(), _UNSETTLED)
    return reasons | dict.fromkeys(terms[solution.is_hidden].tolist(), _HIDDEN)


def notices(problem: Problem, solution: Solution) -> Iterator[Notice]:
    if solution.is_shaky:
        yield Notice(
            Code.TOO_LITTLE_INFORMATION,
            "Along some combination of terms the rows hold less information than the privacy "
            "noise, so intervals may be too narrow. Merge rare levels, or use fewer terms.",
        )
    if problem.select == "sparse" and np.median(solution.noise_share) > 0.5:
        yield Notice(
            Code.POOL,
            "The noise is most of the variance, so the checks of the pool may have missed that its "
            "correlations are not the sites'. If they are not, effects hide and intervals fail.",
        )
    if solution.tails is not None and _are_uneven(solution.tails, solution.tail_noise):
        yield Notice(
            Code.CUT_RESIDUALS,
            f"A private linear fit cuts residuals beyond ±{solution.cap:.3g}, and these are "
            "skewed. That biases the intercept, and any term with which their spread changes, so "
            "the intervals may miss the least-squares coefficients. Transform "
            f"'{problem.design.outcome}', or read the fit as a Huber regression.",
        )


def _are_uneven(tails: Floats, noise: float) -> bool:
    below, above = tails[:2].sum(), tails[2:].sum()
    deviation = math.sqrt(max(below + above, 0) + len(tails) * noise)
    return bool(abs(above - below) > _SKEW_IN_DEVIATIONS * deviation)
