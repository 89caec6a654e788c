"""When each row was at risk, and which of a site's event times fall within that span."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dissd.support.types import Flags, Floats, Ints

_SAME_TIME = 1e-10
"""Times that differ by less than this share are tied, as 0.1 + 0.2 and 0.3 should be."""


@dataclass(frozen=True)
class FollowUp:
    """Each row is at risk after its `start`, up to and including its `stop`."""

    start: Floats
    """Minus infinity without delayed entry, so that an event at time zero counts."""
    stop: Floats
    cause: Ints
    """0 where the row is censored, 1 for the event, and more for the events that compete."""
    stratum: Ints
    ties: str
    lingers: bool = False
    """Whether a row stays at risk after a competing event, as in Fine and Gray's model."""

    @cached_property
    def event(self) -> Flags:
        return np.asarray(self.cause == 1)

    def of_rivals(self) -> "FollowUp":
        """With the competing events as the event, and the other way round."""
        return replace(self, cause=np.array([0, 2, 1])[np.minimum(self.cause, 2)], lingers=False)

    def followed(self, times: Floats, strata: Ints, weights: Floats | None) -> Floats:
        """Kaplan and Meier's chance not to be censored before each time, in its stratum.

        Censoring comes after any event at the same time.
        """
        weights, chances = np.ones(len(self.stop)) if weights is None else weights, 0.0 * times
        order, asked = np.argsort(self.stratum, kind="stable"), np.argsort(strata, kind="stable")
        bounds = np.arange(1, self.stratum.max(initial=0) + 1)
        for rows, at in zip(
            np.split(order, np.searchsorted(self.stratum[order], bounds)),
            np.split(asked, np.searchsorted(strata[asked], bounds)),
            strict=True,
        ):
            when, place = np.unique(self.stop[rows], return_inverse=True)
            leaving = np.bincount(place, weights[rows])
            lost = np.bincount(place, weights[rows] * (self.cause[rows] == 0))
            later = np.append(np.cumsum(leaving[:0:-1])[::-1], 0.0)
            curve = np.cumprod(np.append(1.0, 1 - lost / np.maximum(later + lost, 1e-300)))
            chances[at] = curve[np.searchsorted(when, times[at] * (1 - _SAME_TIME))]
        return chances

    @cached_property
    def spans(self) -> tuple[Ints, Ints, Ints]:
        """Each row's first risk set, the one after its last, and each risk set's stratum.

        There is a risk set for each distinct event time of each stratum, in that order.
        """
        times, at = np.unique(np.concatenate([self.start, self.stop]), return_inverse=True)
        ranks = np.cumsum(np.r_[0, ~are_tied(times[:-1], times[1:])])[at]
        start, stop = self.stratum * len(times) + ranks.reshape(2, -1)
        events = np.unique(stop[self.event])
        first, end = np.searchsorted(events, [start, stop], "right")
        return first, end, events // max(len(times), 1)

    @cached_property
    def last_sets(self) -> Ints:
        """After each row's last risk set, counting those in which it only lingers."""
        _, end, strata = self.spans
        of_stratum = np.searchsorted(strata, self.stratum, "right")
        return np.where(self.lingers & (self.cause > 1), of_stratum, end)

    @property
    def is_ever_at_risk(self) -> Flags:
        """The rows that are in some risk set. No other row bears on the partial likelihood."""
        return self.spans[0] < self.last_sets


def are_tied(earlier: Floats, later: Floats) -> Flags:
    return later - earlier <= _SAME_TIME * np.abs(later)
