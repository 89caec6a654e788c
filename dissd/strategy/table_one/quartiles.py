"""Quartiles by bisection on counts, which stops before it reaches any one patient.

The search starts between Cantelli's bounds, so it never looks into the tails. It halves an interval
only while that holds a crowd. So a quartile is exact where many patients share its value, and is
otherwise interpolated in an interval of about √n patients, which is less than its sampling error.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dissd.data.design.table_one import Cohort
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.table_one import Ranks
from dissd.strategy.prepare.fit_transforms import roundest
from dissd.strategy.table_one.groups import Recording
from dissd.support.types import Floats

_SHARES = np.array([0.25, 0.5, 0.75])
_MOST_PASSES = 30
_NARROW = 1e-4
"""A crowd within this share of both its value and the SD counts as tied."""
_UNLIMITED_PARTS = 256
"""With no limit on cells, an interval is cut into many parts until the value itself is found."""


@dataclass(frozen=True)
class Quartile:
    value: float
    nearest: float
    """The nearer of the two order statistics, which tells nothing of the number of rows."""
    low: float
    """The quartile of the pooled rows lies from `low` to `high`."""
    high: float


@dataclass(frozen=True)
class _Interval:
    low: float
    high: float
    before: int
    """The rows below it."""
    rows: int
    is_final: bool = False
    is_stuck: bool = False
    """Whether the last cut took no row from it."""


class Search:
    """Brackets the order statistics on either side of each quartile of one cell."""

    def __init__(self, rows: int, mean: float, sd: float, recording: Recording, least: int) -> None:
        self._sd, self._least, self._decimals = sd, least, recording.decimals
        self._step = 0.0 if self._decimals is None else 10.0**-self._decimals
        self._crowd = 1 if least == 1 else max(2 * least, math.sqrt(rows))
        self._places = (rows - 1) * _SHARES
        ranks = sorted({*map(math.floor, self._places), *map(math.ceil, self._places)})
        low = high = float(f"{mean:.15g}")
        if sd:
            reach = 1.001 * sd * math.sqrt((rows - 1 - ranks[0]) / (ranks[0] + 1))
            # Round ends make the same cuts on every runtime, and tell nothing of the mean's digits.
            digits = self._digits_for(reach)
            low, high = (round(mean + side * (reach + 10.0**-digits), digits) for side in (-1, 1))
        low = low if recording.has_negatives else max(low, 0.0)
        self._intervals = dict.fromkeys(ranks, _Interval(low, high, 0, rows))
        self._cuts: dict[_Interval, list[float]] = {}

    def cuts(self) -> list[float]:
        """The values below which the rows are to be counted next. None are left at the end."""
        unsettled = filter(self._is_open, dict.fromkeys(self._intervals.values()))
        self._cuts = {interval: self._cuts_of(interval) for interval in unsettled}
        return [cut + self._step / 2 for cuts in self._cuts.values() for cut in cuts]

    def narrow(self, counts: Floats) -> None:
        answers = iter(map(round, counts))
        for whole, cuts in self._cuts.items():
            below = [whole.before, *(next(answers) for _ in cuts), whole.before + whole.rows]
            lows, highs = [whole.low, *map(self._above, cuts)], [*cuts, whole.high]
            for rank in [rank for rank, own in self._intervals.items() if own == whole]:
                k = next(k for k in range(len(lows)) if below[k + 1] > rank)
                rows = below[k + 1] - below[k]
                part = _Interval(lows[k], highs[k], below[k], rows, is_stuck=rows == whole.rows)
                is_few = rows < self._least
                self._intervals[rank] = replace(whole, is_final=True) if is_few else part

    def quartiles(self) -> list[Quartile] | None:
        """As NumPy and R define them by default. None if the search has not ended."""
        if any(map(self._is_open, self._intervals.values())):
            return None
        found = []
        for place in self._places.tolist():
            first, last = math.floor(place), math.ceil(place)
            low, high = self._value(first), self._value(last)
            ends = [self._intervals[rank] for rank in (first, last)]
            value = low + (high - low) * (place - first)
            found.append(
                Quartile(
                    value,
                    self._value(round(place)),
                    min(e.low for e in ends),
                    max(e.high for e in ends),
                )
            )
        return found

    def _is_tie(self, interval: _Interval) -> bool:
        width = _NARROW * min(abs(interval.high), self._sd) if self._least > 1 else 0
        return interval.high - interval.low <= width

    def _is_open(self, interval: _Interval) -> bool:
        return interval.rows >= self._crowd and not (interval.is_final or self._is_tie(interval))

    def _cuts_of(self, interval: _Interval) -> list[float]:
        low, high = interval.low, interval.high
        parts = _UNLIMITED_PARTS if self._least == 1 else 2
        cuts = np.linspace(low, high, parts + 1)[:-1] if parts > 2 else np.array([(low + high) / 2])
        if not self._step and interval.is_stuck and low <= 0 <= high:
            # Halving would never arrive at a crowd of exact zeros.
            return [0.0 if high > 0 else math.nextafter(0.0, -1.0)]
        if self._decimals is not None:
            cuts = np.maximum((cuts - self._step / 4).round(self._decimals), low)
        return sorted({cut if cut < high else low for cut in cuts.tolist()})

    def _above(self, cut: float) -> float:
        """The next value that the column can hold."""
        following = cut if self._decimals is None else round(cut + self._step, self._decimals)
        return max(following, math.nextafter(cut, math.inf))

    def _value(self, rank: int) -> float:
        own = self._intervals[rank]
        if self._is_tie(own):
            return roundest(own.low, own.high)
        width = own.high - own.low + self._step
        value = own.low - self._step / 2 + width * (rank - own.before + 0.5) / own.rows
        return min(max(round(value, self._digits_for(width)), own.low), own.high)

    def _digits_for(self, width: float) -> int:
        """The decimals that show two digits of a width, or else all that the column has."""
        digits = 1 - math.floor(math.log10(width))
        return digits if self._decimals is None else min(digits, self._decimals)


def search_all(cohort: Cohort, searches: Mapping[tuple[int, int], Search]) -> Procedure[bool]:
    """Run the searches side by side. Returns whether some site pooled its values."""
    is_pooled = False
    for _ in range(_MOST_PASSES):
        cuts = {cell: own for cell, search in searches.items() if (own := search.cuts())}
        if not cuts:
            break
        query = Ranks(cohort=cohort.text, cells=list(map(list, cuts)), cuts=list(cuts.values()))
        counts, is_pooled = yield from query.ask("finding the quartiles")
        for cell, below in zip(cuts, counts, strict=True):
            searches[cell].narrow(below)
    return is_pooled
