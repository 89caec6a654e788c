"""The path of penalties and its folds, and the penalty at which held-out loss is lowest."""

from dataclasses import dataclass

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.protocol.queries.path import FOLDS, NO_FOLD
from dissd.selection.quadratic import Quadratic
from dissd.strategy.net.descent import Descent, Goal
from dissd.support.errors import InputError
from dissd.support.types import Flags, Floats, Ints, Json

_PENALTIES = 18
_LEAST_SHARE = {"more rows than terms": 1e-4, "fewer": 1e-2}
"""The smallest penalty, as a share of that at which the first term enters."""
_BEYOND_THE_BEST = 2
"""So many smaller penalties are followed to the end, to show that the loss rises again."""
_FOLD_GAIN, _FINAL_GAIN, _TOLERABLE_GAIN = 0.1, 1e-4, 0.05
"""What another step may promise, in units of χ²: for a fold, the chosen fit, and after the last
round that is allowed."""
_MOST_ROUNDS = 25
_LEAST_FOLD = 5


@dataclass(frozen=True)
class Net:
    descent: Descent
    chosen: int
    followed: int
    """How many of the penalties were followed to the end."""
    dispersion: float
    is_settled: bool
    history: tuple[Json, ...]

    @property
    def beta(self) -> Floats:
        return np.asarray(self.descent.beta[self.chosen, 0])

    @property
    def fold_betas(self) -> Floats:
        return np.asarray(self.descent.beta[self.chosen, 1:])

    @property
    def penalty(self) -> float:
        return float(self.descent.penalties[self.chosen])

    @property
    def leverage(self) -> float:
        """A row's mean leverage h, by which its held-out residual is 1 / (1 - h) times its own."""
        fitted, whole = self.descent.psi_squares[self.chosen, 1:].sum(axis=0)
        return float(1 - np.sqrt(fitted / (FOLDS - 1) / max(whole - fitted, 1e-300)))

    def to_json(self) -> Json:
        descent, problem = self.descent, self.descent.goal.problem
        loss, se = (own[: self.followed] * problem.outcome_spread**2 for own in _held_out(descent))
        slopes = descent.beta[: self.followed, 0, problem.first_slope :]
        return {
            "l1_ratio": problem.options.l1_ratio,
            "folds": FOLDS,
            "penalties": descent.penalties[: self.followed].tolist(),
            "held_out_loss": loss.tolist(),
            "held_out_se": se.tolist(),
            "terms": np.count_nonzero(slopes, axis=1).tolist(),
            "chosen": self.penalty,
        }


def fit_path(goal: Goal, dispersion: float, known: Quadratic | None = None) -> Procedure[Net]:
    """`dispersion` turns twice a change in the summed loss into χ². `known` are earlier sums."""
    descent = yield from _start(goal, goal.problem.intercept_alone(), None)
    if known is not None:
        descent.learn(known)
    followed, chosen, history = _PENALTIES, _PENALTIES // 2, list[Json]()
    is_open, rounds = (
        np.ones(descent.gain.shape, bool),
        min(goal.problem.options.max_rounds, _MOST_ROUNDS),
    )
    for number in range(1, rounds + 1):
        descent.propose(_fits(is_open, chosen))
        wanted = np.full(is_open.shape, _FOLD_GAIN)
        wanted[chosen, 0] = _FINAL_GAIN
        is_open = 2 * descent.gain > wanted * dispersion
        is_open[followed:] = False
        history.append(_progress(descent, chosen, dispersion))
        if not is_open.any() or number == rounds:
            break
        fits = _fits(is_open, chosen)
        yield from descent.evaluate(fits, f"the elastic net: {len(fits[0])} fits to go")
        loss, se = _held_out(descent)
        chosen = int(loss[:followed].round(12).argmin())
        is_open[chosen, 0] = True
        # A penalty that clearly overfits is the slowest to fit, and is given up.
        fitted = descent.losses[:, 1:, 0].sum(axis=1)
        is_worse = (loss > loss[chosen] + se[chosen] / 4) & (fitted < fitted[chosen])
        too_small = np.flatnonzero(is_worse & (np.arange(_PENALTIES) >= chosen + _BEYOND_THE_BEST))
        if number > 2 and len(too_small):
            followed = min(followed, int(too_small[0]) + 1)
            is_open[followed:] = False
    is_settled = 2 * descent.gain[chosen, 0] <= _TOLERABLE_GAIN * dispersion
    return Net(descent, chosen, followed, dispersion, is_settled, tuple(history))


def fit_at(goal: Goal, penalty: float, start: Floats, dispersion: float) -> Procedure[Floats]:
    """The nets at one penalty without each fold, or without each of the goal's sites."""
    descent = yield from _start(goal, start, np.array([penalty]))
    is_open = np.ones(descent.gain.shape, bool)
    for _ in range(_MOST_ROUNDS):
        descent.propose(_fits(is_open, 0))
        if not (is_open := 2 * descent.gain > _TOLERABLE_GAIN * dispersion).any():
            return np.asarray(descent.beta[0, 1:])
        yield from descent.evaluate(_fits(is_open, 0), "the elastic net without each site")
    raise InputError("the elastic nets without each site did not converge")


def _start(goal: Goal, start: Floats, penalties: Floats | None) -> Procedure[Descent]:
    problem, folds = goal.problem, np.arange(NO_FOLD, len(goal.left_out or range(FOLDS)))
    terms, betas = np.flatnonzero(start), np.tile(start, (len(folds), 1))
    first = yield from goal.ask(
        terms, betas, folds, np.zeros((0, len(terms))), "starting the elastic net"
    )
    if penalties is None:
        if first.fold_rows.min() < (_LEAST_FOLD if problem.study.governed else 1) - 0.5:
            raise InputError(
                "the rows are too few for the elastic net's five folds; use --select sparse"
            )
        pulls = np.abs(first.gradients[0, problem.usable & ~problem.forced])
        largest = max(pulls.max(initial=0) / problem.rows / problem.options.l1_ratio, 1e-9)
        least = _LEAST_SHARE["more rows than terms" if problem.rows > len(pulls) else "fewer"]
        penalties = largest * np.geomspace(1, least, _PENALTIES)
    return Descent(goal, penalties, start, first)


def _fits(is_open: Flags, chosen: int) -> tuple[Ints, Ints]:
    """The open fits, led by the whole one at the chosen penalty."""
    others = is_open.copy()
    others[chosen, 0] = False
    penalties, folds = np.nonzero(others)
    return np.r_[chosen, penalties], np.r_[0, folds]


def _held_out(descent: Descent) -> tuple[Floats, Floats]:
    """At each penalty: a held-out row's mean loss, and its standard error between the folds.

    It is the loss of all rows less that of the fitted ones, which also holds for risk sets.
    """
    sizes = descent.rows[0] - descent.rows[1:]
    each = np.diff(descent.losses[:, 1:], axis=2)[:, :, 0] / sizes
    mean = each @ sizes / sizes.sum()
    return mean, np.sqrt((each - mean[:, None]) ** 2 @ sizes / sizes.sum() / (FOLDS - 1))


def _progress(descent: Descent, chosen: int, dispersion: float) -> Json:
    return {
        "loss": float(descent.losses[chosen, 0, 0] / descent.rows[0]),
        "moved": float(np.sqrt(max(2 * descent.gain[chosen, 0], 0.0) / dispersion)),
        "selected": int(np.count_nonzero(descent.beta[chosen, 0])),
        "working": len(descent.terms),
        "scale": None,
    }
