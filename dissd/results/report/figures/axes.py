"""Axes: where a value lies on a plot, and which values get a tick."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from dissd.results.report import digits

_LOG_10 = math.log(10)
_LARGEST_DECADE = 300


@dataclass(frozen=True)
class Tick:
    at: float
    label: str


@dataclass(frozen=True)
class Axis:
    """Maps the values from `low` to `high` on to the positions from `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def around(cls, low: float, high: float, start: float, end: float) -> "Axis":
        """With a margin, and with some length even if the values are equal."""
        margin = 0.06 * (high - low) or abs(low) or 1.0
        return cls(low - margin, high + margin, start, end)

    def place(self, value: float) -> float:
        """A value beyond the axis stops at its end."""
        share = min(max((value - self.low) / (self.high - self.low), 0.0), 1.0)
        return round(self.start + share * (self.end - self.start), 1)

    def ticks(self, most: int) -> list[Tick]:
        values, step = _round_values(self.low, self.high, most)
        return [Tick(self.place(value), _label(value, step)) for value in values]

    def whole_ticks(self, most: int) -> list[Tick]:
        values, _ = _round_values(self.low, self.high, most)
        return [Tick(self.place(v), f"{v:,.0f}") for v in values if v >= 1 and v == round(v)]

    def ratio_ticks(self, most: int) -> list[Tick]:
        """For an axis of logarithms: round ratios."""
        if max(-self.low, self.high) > _LARGEST_DECADE * _LOG_10 or self.high - self.low < 1e-5:
            return [Tick(tick.at, f"exp({tick.label})") for tick in self.ticks(most - 2)]
        if self.high - self.low < math.log(4):
            values, step = _round_values(math.exp(self.low), math.exp(self.high), min(most, 8))
            return [Tick(self.place(math.log(v)), _label(v, step)) for v in values]
        ratios = next(found for found in self._round_ratios() if len(found) <= most)
        return [Tick(self.place(math.log(ratio)), _label(ratio, ratio)) for ratio in ratios]

    def _round_ratios(self) -> Iterator[list[float]]:
        """Ever sparser choices."""
        decades = range(math.floor(self.low / _LOG_10), math.ceil(self.high / _LOG_10) + 1)
        strides = [((1,), stride) for stride in (1, 2, 5, 10, 20, 50, 100, 200, 1000)]
        for leads, stride in [((1, 2, 5), 1), ((1, 3), 1), *strides]:
            ratios = (lead * 10.0**k for k in decades if k % stride == 0 for lead in leads)
            yield [ratio for ratio in ratios if self.low <= math.log(ratio) <= self.high]


def _round_values(low: float, high: float, most: int) -> tuple[list[float], float]:
    least_step = (high - low) / most
    unit = 10.0 ** math.floor(math.log10(least_step))
    step = next(lead * unit for lead in (1, 2, 5, 10, 20) if lead * unit >= least_step)
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)], step


def _label(value: float, step: float) -> str:
    if value and not 1e-4 <= abs(value) < 1e6:
        mantissa, exponent = f"{value:.3e}".split("e")
        return digits.typeset(f"{float(mantissa):g}e{int(exponent)}")
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0) if value else 0
    return digits.typeset(f"{value:,.{decimals}f}")
