"""The calibration plot: what was observed in each group of rows, against what was predicted."""

from collections.abc import Sequence
from dataclasses import dataclass

from dissd.results.report.figures.axes import Axis, Tick
from dissd.support.types import Json

_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 400, 12, 342


@dataclass(frozen=True)
class Dot:
    x: float
    y: float
    low: float
    high: float
    title: str


@dataclass(frozen=True)
class Calibration:
    quantity: str
    across: Axis
    up: Axis
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    dots: list[Dot]


def plot(points: Sequence[Json], quantity: str, *, from_zero: bool) -> Calibration | None:
    """Both axes have one scale, so that perfect calibration is the diagonal."""
    points = [point for point in points if None not in (point["expected"], point["observed"])]
    if not points:
        return None
    values = [v for point in points for key, v in point.items() if key != "n" and v is not None]
    across = Axis.around(0.0 if from_zero else min(values), max(values), _LEFT, _RIGHT)
    across = Axis(0.0, across.high, _LEFT, _RIGHT) if from_zero else across
    up = Axis(across.low, across.high, _BOTTOM, _TOP)
    dots = []
    for point in points:
        expected, observed = point["expected"], point["observed"]
        ends = (point[key] for key in ("observed_low", "observed_high"))
        low, high = (up.place(observed if end is None else end) for end in ends)
        title = f"{point['n']:,} rows: predicted {expected:.3g}, observed {observed:.3g}"
        dots.append(Dot(across.place(expected), up.place(observed), low, high, title))
    return Calibration(quantity, across, up, across.ticks(6), up.ticks(6), dots)
