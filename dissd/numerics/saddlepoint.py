"""Tests and intervals in one-parameter exponential families with few events, many at once.

Tail areas are mid-p values: the mean of two saddlepoint approximations (Barndorff-Nielsen's r*,
with Skovgaard's continuity correction), half an event to either side of what was seen. Estimates
carry Firth's penalty.
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from dissd.numerics.roots import bisect
from dissd.support.types import Flags, Floats, Ints

_REACH, _STEP = 16.0, 0.2
_GRID = np.linspace(-_REACH, _REACH, round(2 * _REACH / _STEP) + 1)


class Cumulants:
    """K(t) for each line, from K'' at a few shifts. K(0) and K'(0) are zero.

    K'' is the carriers' information, whose logarithm is nearly straight, plus a constant for the
    other rows.
    """

    def __init__(self, shifts: Floats, information: Floats, remainder: Floats) -> None:
        spline = CubicSpline(shifts, np.log(np.maximum(information, 1e-100)), 1, "natural")
        inside = np.clip(_GRID, shifts[0], shifts[-1])
        self._log_slopes = spline(inside, 1)
        self._logs = spline(inside) + np.clip(self._log_slopes, -5, 5) * (_GRID - inside)
        self.remainder = remainder
        second = self._second = np.exp(self._logs) + remainder[:, None]
        first = self._first = _integral((second[:, :-1] + second[:, 1:]) / 2)
        self._values = _integral(first[:, :-1] + _STEP * (second[:, :-1] / 3 + second[:, 1:] / 6))

    def take(self, lines: Ints) -> "Cumulants":
        part = copy.copy(self)
        vars(part).update({name: values[lines] for name, values in vars(self).items()})
        return part

    def at(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """K, K' and K'', which is straight between the points of a fine grid."""
        line, cell, into = self._cells(t)
        value, first, second = (a[line, cell] for a in (self._values, self._first, self._second))
        third = (self._second[line, cell + 1] - second) / _STEP
        return (
            value + into * (first + into * (second / 2 + into * third / 6)),
            first + into * (second + into * third / 2),
            second + into * third,
        )

    def log_information(self, t: Floats) -> tuple[Floats, Floats]:
        """The logarithm of the carriers' information, and its slope."""
        line, cell, into = self._cells(t)
        slope, following = self._log_slopes[line, cell], self._log_slopes[line, cell + 1]
        return self._logs[line, cell] + into * slope, slope + into / _STEP * (following - slope)

    def carriers_range(self) -> tuple[Floats, Floats]:
        """The least and the most that the carriers can add to K'."""
        rest = _REACH * self.remainder
        return self._first[:, 0] + rest, self._first[:, -1] - rest

    def _cells(self, t: Floats) -> tuple[Ints, Ints, Floats]:
        t = np.clip(t, -_REACH, _REACH)
        cell = np.minimum(((t + _REACH) / _STEP).astype(np.int64), len(_GRID) - 2)
        return np.arange(len(self.remainder)), cell, t - _GRID[cell]


def _integral(means: Floats) -> Floats:
    """From each cell's mean, outwards from zero, so that a far cell costs a near one no digits."""
    middle = means.shape[1] // 2
    left = -np.cumsum(means[:, middle - 1 :: -1], axis=1)[:, ::-1]
    right = np.cumsum(means[:, middle:], axis=1)
    return np.asarray(_STEP * np.hstack([left, np.zeros((len(means), 1)), right]))


@dataclass(frozen=True)
class Lines:
    """Each line's log likelihood is (score · t - K(t)) / dispersion."""

    cumulants: Cumulants
    score: Floats
    span: Floats
    """What one event adds to the score, at a dispersion of 1."""
    dispersion: Floats

    def take(self, lines: Ints) -> "Lines":
        parts = (values[lines] for values in (self.score, self.span, self.dispersion))
        return Lines(self.cumulants.take(lines), *parts)

    @cached_property
    def estimate(self) -> Floats:
        """The maximum of Firth's penalised likelihood."""

        def slope(t: Floats) -> Floats:
            penalty = self.dispersion * self.cumulants.log_information(t)[1] / 2
            return self.cumulants.at(t)[1] - self.score - penalty

        return bisect(slope, *self._bracket)

    @property
    def information(self) -> Floats:
        """At the estimate, before the dispersion."""
        return self.cumulants.at(self.estimate)[2]

    def pivot(self, t: Floats) -> Floats:
        """How many standard errors the data lie above each t: the normal score of the mid-p."""
        t = np.clip(t, -_REACH, _REACH)
        there = self.cumulants.at(t)[0]
        sides = zip(self._sides, self._at_saddlepoints, strict=True)
        roots = [self._signed_root(t, there, *side) for side in sides]
        above, below = (sum(ndtr(sign * root) for root in roots) / 2 for sign in (-1, 1))
        return np.asarray(
            np.where(
                above < 0.5, -ndtri(np.maximum(above, 1e-300)), ndtri(np.maximum(below, 1e-300))
            )
        )

    def bound(self, pivot: Floats) -> Floats:
        """The t with that pivot.

        Without events a mid-p has no lower bound, and the penalised likelihood gives it instead.
        """
        exact = bisect(lambda t: pivot - self.pivot(t), *self._bracket)
        is_open = np.where(pivot > 0, self._sides[0][2], self._sides[1][2])
        if not is_open.any():
            return exact
        top = self._penalised(self.estimate)

        def excess(t: Floats) -> Floats:
            root = np.sqrt(np.maximum(2 * (top - self._penalised(t)), 0.0))
            return np.asarray(pivot + np.sign(t - self.estimate) * root)

        return np.where(is_open, bisect(excess, *self._bracket), exact)

    @cached_property
    def _sides(self) -> list[tuple[Floats, Floats, Flags]]:
        """Half an event fewer, then more: the score, its saddlepoint, and whether it cannot be."""
        least, most = self.cumulants.carriers_range()
        fewer, more = (self.score + sign * self.span * self.dispersion / 2 for sign in (-1, 1))
        is_moved = self.cumulants.at(0 * least)[2] > 2 * self.cumulants.remainder
        return [
            (fewer, self._saddlepoint(fewer), is_moved & (fewer <= least)),
            (more, self._saddlepoint(more), is_moved & (more >= most)),
        ]

    def _saddlepoint(self, score: Floats) -> Floats:
        return bisect(lambda t: self.cumulants.at(t)[1] - score, *self._bracket)

    @cached_property
    def _at_saddlepoints(self) -> list[tuple[Floats, Floats, Floats]]:
        return [self.cumulants.at(saddle) for _, saddle, _ in self._sides]

    def _signed_root(
        self, t: Floats, there: Floats, side: tuple[Floats, Floats, Flags], at: tuple[Floats, ...]
    ) -> Floats:
        """`there` is K(t), and `at` holds K, K' and K'' at the side's saddlepoint."""
        (score, saddle, is_impossible), (value, _, information) = side, at
        gap = saddle - t
        deviance = 2 * (gap * score - value + there) / self.dispersion
        root = np.sqrt(np.maximum(deviance, 1e-300))
        wald = 2 / self.span * np.sinh(self.span * np.abs(gap) / 2)
        wald = np.maximum(wald * np.sqrt(information / self.dispersion), 1e-300)
        adjusted = np.sign(gap) * (root + np.where(root > 1e-4, np.log(wald / root) / root, 0.0))
        return np.where(is_impossible, np.sign(score - self.score) * np.inf, adjusted)

    def _penalised(self, t: Floats) -> Floats:
        likelihood = (self.score * t - self.cumulants.at(t)[0]) / self.dispersion
        return likelihood + self.cumulants.log_information(t)[0] / 2

    @property
    def _bracket(self) -> tuple[Floats, Floats]:
        return np.full(len(self.score), -_REACH), np.full(len(self.score), _REACH)
