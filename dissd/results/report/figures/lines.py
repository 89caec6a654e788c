"""A small plot of lines and dots: the funnel plot and the decision curve."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from dissd.results.report.figures.axes import Axis, Tick

Point = tuple[float, float]


@dataclass(frozen=True)
class Line:
    label: str
    points: str
    dashes: str = ""
    is_main: bool = False


@dataclass(frozen=True)
class Dot:
    x: float
    y: float
    title: str
    label: str = ""


@dataclass(frozen=True)
class Lines:
    heading: str
    across: Axis
    up: Axis
    x_ticks: list[Tick]
    x_title: str
    y_title: str
    lines: list[Line]
    dots: list[Dot]


def path(across: Axis, up: Axis, points: Iterable[Point]) -> str:
    """The part of a line that lies within the plot."""
    found: list[Point] = []
    for (x, y), (next_x, next_y) in pairwise(points):
        ends = [min(max(height, up.low), up.high) for height in (y, next_y)]
        if ends[0] != ends[1] or ends[0] == y:
            run = (next_x - x) / (next_y - y) if next_y != y else 0.0
            found += [
                (x + (ends[0] - y) * run, ends[0]),
                (next_x + (ends[1] - next_y) * run, ends[1]),
            ]
    return " ".join(dict.fromkeys(f"{across.place(x)},{up.place(y)}" for x, y in found))
