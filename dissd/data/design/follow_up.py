"""When each row was at risk, and which of a site's event times fall within that span."""

from dataclasses import dataclass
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
    event: Flags
    stratum: Ints
    ties: str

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

    @property
    def is_ever_at_risk(self) -> Flags:
        """The rows that are in some risk set. No other row bears on the partial likelihood."""
        first, end, _ = self.spans
        return first < end


def are_tied(earlier: Floats, later: Floats) -> Flags:
    return later - earlier <= _SAME_TIME * np.abs(later)
