"""Cox's partial likelihood and its derivatives, by running sums over the sorted event times.

Each event has a risk set of its own. Under Efron's rule for m tied events, those m rows count in
the first one's with all their weight, in the second's with (m - 1) / m of it, and so on.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from dissd.support.types import Flags, Floats, Ints

_LEAST_LOG_RISK = -200.0
"""Relative to a stratum's highest. It keeps every risk set's total, and its cube, above zero."""


@dataclass(frozen=True)
class Lingering:
    """Fine and Gray's rows, which stay at risk after a competing event.

    Each counts by its chance to have been followed since then. That is a factor for the time over
    one for the row, so running sums serve here too.
    """

    end: Ints
    """After each row's last risk set."""
    followed_to_exit: Floats
    """For each row."""
    followed: Floats
    """For each event time."""


class RiskSets:
    """Row i is at risk at the event times from `first[i]` to before `end[i]`."""

    def __init__(
        self,
        first: Ints,
        end: Ints,
        strata: Ints,
        event: Flags,
        *,
        efron: bool,
        lingering: Lingering | None = None,
    ) -> None:
        """`strata` has the stratum of each event time."""
        self.rows = np.flatnonzero(first < (lingering.end if lingering else end))
        self.stratum, followed = strata[first[self.rows]], np.flatnonzero(first < end)
        first, last = first[followed], end[followed] - 1
        edges = np.flatnonzero(np.diff(strata, prepend=-1, append=-1)).tolist()
        self._strata = [slice(a, b) for a, b in pairwise(edges)]

        self.events = np.flatnonzero(event)[np.argsort(end[event], kind="stable")]
        """The rows with an event, in the order of their times."""
        self.time = end[self.events] - 1
        self.tied = np.bincount(self.time, minlength=len(strata))
        earlier = np.arange(len(self.time)) - np.searchsorted(self.time, self.time)
        self.gone = efron * earlier / self.tied[self.time]
        """For each event, the share of its tied rows that has left its risk set."""

        shape, is_late = (len(strata), len(event)), ~np.isin(first, edges)
        self.edges = np.array(edges, np.int64)
        """Where each stratum's event times begin, and the last one's end."""
        self.last: Ints | None = None
        """Each row's last event time or -1, unless some row enters late or lingers."""
        if not (lingering or is_late.any()):
            self.last = np.full(len(event), -1)
            self.last[followed] = last
        self._steps = _marks(last, followed, shape)
        self._steps -= _marks(first[is_late] - 1, followed[is_late], shape)
        self._lingering = None
        if lingering:
            rows = np.flatnonzero(end < lingering.end)
            starts = csr_array((1 / lingering.followed_to_exit[rows], (end[rows], rows)), shape)
            self._lingering = starts, lingering.followed[:, None]
        self.failing = _marks(self.time, self.events, shape)
        """Event times by rows."""
        self.by_time = _marks(self.time, np.arange(len(self.time)), (len(strata), len(self.time)))
        """Event times by events."""

    def totals(self, columns: Floats) -> Floats:
        """Rows by k columns, summed over each event's risk set."""
        at_risk = self._running(self._steps @ columns, -1)
        if self._lingering:
            starts, followed = self._lingering
            at_risk += followed * self._running(starts @ columns, 1)
        totals = at_risk[self.time]
        if self.gone.any():
            totals -= self.gone[:, None] * (self.failing @ columns)[self.time]
        return np.asarray(totals)

    def accumulated(self, values: Floats) -> Floats:
        """The transpose of `totals`: events by k values, summed over each row's risk sets."""
        totals = self._steps.T @ self._running(self.by_time @ values, 1)
        if self._lingering:
            starts, followed = self._lingering
            totals += starts.T @ self._running(followed * (self.by_time @ values), -1)
        if self.gone.any():
            totals[self.events] -= (self.by_time @ (self.gone[:, None] * values))[self.time]
        return np.asarray(totals)

    def _running(self, values: Floats, direction: int) -> Floats:
        """Running sums over each stratum's event times, forwards or backwards, in place."""
        for stratum in self._strata:
            np.cumsum(values[stratum][::direction], axis=0, out=values[stratum][::direction])
        return values

    def tied_mean(self, values: Floats) -> Floats:
        """For each event, the mean of k values over the events that are tied with it."""
        return np.asarray((self.by_time @ values / self.tied[:, None])[self.time])


@dataclass(frozen=True)
class PartialLikelihood:
    """At one linear predictor. Its sums are of the loss, which is minus its logarithm."""

    sets: RiskSets
    risk: Floats
    """Each row's weight times exp(η), up to a factor for each stratum."""
    total: Floats
    """The risk in each event's risk set."""
    event_weights: Floats
    set_weights: Floats
    """The mean weight of the events that are tied with each."""
    values: Floats
    """Each event's part in the loss."""

    @classmethod
    def at(cls, sets: RiskSets, eta: Floats, weights: Floats | None) -> Self:
        weights = np.ones(len(eta)) if weights is None else weights
        top = np.full(sets.stratum.max(initial=0) + 1, -np.inf)
        np.maximum.at(top, sets.stratum, eta[sets.rows])
        log_risk = np.full(len(eta), -np.inf)
        log_risk[sets.rows] = eta[sets.rows] - top[sets.stratum]
        risk = np.zeros(len(eta))
        risk[sets.rows] = np.exp(np.maximum(log_risk[sets.rows], _LEAST_LOG_RISK))
        risk *= weights
        # Taking late entrants away may round a total to below the events that it must hold.
        least = (1 - sets.gone) * (sets.failing @ risk)[sets.time]
        total = np.maximum(sets.totals(risk[:, None])[:, 0], least)
        own = weights[sets.events]
        shared = sets.tied_mean(own[:, None])[:, 0]
        values = shared * np.log(total) - own * log_risk[sets.events]
        return cls(sets, risk, total, own, shared, values)

    def times(self, factors: Floats) -> "PartialLikelihood":
        """With each event's part multiplied by a factor, which tied events must share."""
        own, shared = self.event_weights * factors, self.set_weights * factors
        return replace(self, event_weights=own, set_weights=shared, values=self.values * factors)

    @cached_property
    def expected(self) -> Floats:
        """Each row's expected events: its risk times the baseline hazard of its span."""
        return self._spread(np.ones((len(self.total), 1)))[:, 0]

    @cached_property
    def psi(self) -> Floats:
        """Minus the martingale residuals."""
        psi = self.expected.copy()
        psi[self.sets.events] -= self.event_weights
        return psi

    @cached_property
    def baseline_leverage(self) -> Floats:
        """Each row's mean share p of its risk sets, in each of which it has variance p (1 - p)."""
        powers = self._spread(self.total[:, None] ** -np.arange(3.0))
        first, second, third = (powers * self.risk[:, None] ** np.arange(3)).T
        variance = np.where(first - second > 1e-9 * first, first - second, np.inf)
        return np.asarray(np.clip((second - third) / variance, 0.0, 1.0))

    def means(self, columns: Floats) -> Floats:
        """In each event's risk set."""
        return self.sets.totals(columns * self.risk[:, None]) / self.total[:, None]

    def hessian_times(self, columns: Floats) -> Floats:
        """The Hessian in the rows' predictors, times rows by k columns."""
        return self.expected[:, None] * columns - self._spread(self.means(columns))

    def information(self, columns: Floats) -> Floats:
        """The Hessian's diagonal for these columns."""
        return self.expected @ columns**2 - self.set_weights @ self.means(columns) ** 2

    def residuals(self, columns: Floats) -> tuple[Floats, Floats]:
        """Each row's influence on the gradient (minus its score residual), and `hessian_times`."""
        means, events = self.means(columns), self.sets.events
        product = self.expected[:, None] * columns - self._spread(means)
        influence = product.copy()
        schoenfeld = columns[events] - self.sets.tied_mean(means)
        influence[events] -= self.event_weights[:, None] * schoenfeld
        return influence, product

    def residuals_back(self, values: Floats) -> Floats:
        """The transpose of the map from columns to influences, times rows by k values."""
        events = self.sets.events
        own = self.event_weights[:, None] * values[events]
        shares = self.sets.accumulated(self.sets.tied_mean(own) / self.total[:, None])
        found = self.hessian_times(values) + shares * self.risk[:, None]
        found[events] -= own
        return found

    def _spread(self, values: Floats) -> Floats:
        """Each event's values, shared out over its risk set in proportion to risk."""
        hazards = self.set_weights / self.total
        return self.sets.accumulated(values * hazards[:, None]) * self.risk[:, None]


def _marks(rows: Ints, columns: Ints, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
