"""A comparison's figures, as shapes on two axes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from dissd.results.compare import tables, wording
from dissd.results.report.captions import caption
from dissd.results.report.figures.axes import Axis, Tick
from dissd.results.report.figures.lettering import fitted
from dissd.support.types import Json
from dissd.support.wording import shorten

_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 750, 34, 270
_BLUE, _ORANGE, _GREY = "#155e9c", "#c2570c", "#8793a3"
_MOST_NAMED = 25

Point = tuple[float, float]


@dataclass(frozen=True)
class Shape:
    path: str
    colour: str
    style: str
    """`line`, `dashed`, `area`, `dots` or `rings`."""
    label: str = ""


@dataclass(frozen=True)
class Chart:
    across: Axis
    up: Axis
    x_title: str
    y_title: str
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    shapes: list[Shape] = field(default_factory=list)

    def add(self, points: Iterable[Point], colour: str, style: str, label: str = "") -> None:
        places = [f"{self.across.place(x)} {self.up.place(y)}" for x, y in points]
        if style in ("dots", "rings"):
            path = "".join(f"M{place}h0" for place in dict.fromkeys(places))
        else:
            path = "M" + "L".join(places)
        self.shapes.append(Shape(path, colour, style, shorten(label, 26)))


def _chart(x: Point, y: Point, x_title: str, y_title: str) -> Chart:
    across, up = Axis(*x, _LEFT, _RIGHT), Axis(*y, _BOTTOM, _TOP)
    return Chart(across, up, x_title, y_title, across.ticks(10), up.ticks(6))


def overlap(record: Json) -> Chart:
    shares = [[(one["n"] or 0) / arm["n"] for one in arm["preference"]] for arm in record["groups"]]
    top = 1.08 * max(map(max, shares)) or 1.0
    chart = _chart((0, 1), (0, top), "Preference score", "Share of the arm")
    for edge in (0.3, 0.7):
        chart.add([(edge, 0), (edge, top)], _GREY, "dashed")
    for arm, own, colour, style in zip(
        record["groups"], shares, (_BLUE, _ORANGE), ("dashed", "line"), strict=True
    ):
        steps = [((k + end) / len(own), share) for k, share in enumerate(own) for end in (0, 1)]
        chart.add([(0, 0), *steps, (1, 0)], colour, "area")
        chart.add(steps, colour, style, wording.arm_name(record, arm))
    return chart


def balance(record: Json) -> Chart | None:
    """A Love plot of the terms that differ most."""
    rows = tables.most_different(_shown(record), _MOST_NAMED)
    if not rows:
        return None
    limit = record["diagnostics"][0]["limit"]
    reach = 1.08 * max(limit, 0.05, *(abs(row[k]) for row in rows for k in ("before", "after")))
    across, up = Axis(0, reach, 230, _RIGHT), Axis(0, len(rows), _TOP, _TOP + 16 * len(rows))
    names = [
        Tick(up.place(k + 0.5), fitted(tables.term_name(record, row), 11.5, 215))
        for k, row in enumerate(rows)
    ]
    chart = Chart(across, up, "Absolute standardised difference", "", across.ticks(8), names)
    chart.add([(limit, 0), (limit, len(rows))], _GREY, "dashed")
    for key, colour, style in (("before", _ORANGE, "rings"), ("after", _BLUE, "dots")):
        points = [(abs(row[key]), k + 0.5) for k, row in enumerate(rows)]
        chart.add(points, colour, style, f"{key.capitalize()} weighting")
    return chart


def all_terms(record: Json) -> Chart | None:
    points = [(abs(row["before"]), abs(row["after"])) for row in _shown(record)]
    if len(points) <= _MOST_NAMED:
        return None
    limit = record["diagnostics"][0]["limit"]
    x, y = (1.08 * max(limit, 0.05, *own) for own in zip(*points, strict=True))
    chart = _chart((0, x), (0, y), "Absolute difference before weighting", "After weighting")
    chart.add([(0, limit), (x, limit)], _GREY, "dashed")
    chart.add(points, _BLUE, "dots")
    return chart


def controls(record: Json) -> Chart | None:
    """Each estimate against its error. Outside the funnel it differs from no effect."""
    if not (found := record.get("negative_controls")) or found["null"] is None:
        return None
    null, measure = found["null"], found["effects"][0]["measure"]
    points = [(e["estimate"] / e["unit"], e["se"] / e["unit"]) for e in found["effects"]]
    own = [e for e in record["effects"] if e["outcome"] == record["outcome"]]
    own = [
        e for e in own if e["estimator"] == "weighted" and e["measure"] == measure != "difference"
    ]
    marked = [(effect["estimate"], effect["se"]) for effect in own]
    top = 1.1 * max(se for _, se in points + marked)
    reach = max(
        2 * math.hypot(top, null["sd"]) + abs(null["mean"]), *(abs(x) for x, _ in points + marked)
    )
    name = wording.measure_name(record, measure) + ", in SDs" * (measure == "difference")
    chart = _chart((-1.05 * reach, 1.05 * reach), (0, top), name, "Standard error")
    if measure != "difference":
        chart.x_ticks[:] = chart.across.ratio_ticks(9)
    heights = [top * k / 20 for k in range(21)]
    sides = [
        [(null["mean"] + sign * 1.96 * math.hypot(se, null["sd"]), se) for se in heights]
        for sign in (-1, 1)
    ]
    chart.add([*sides[0], *sides[1][::-1]], _BLUE, "area", "95% of the empirical null")
    chart.add([(-1.96 * top, top), (0, 0), (1.96 * top, top)], _GREY, "dashed", "p = 0.05")
    chart.add(points, _BLUE, "dots", "Negative control")
    if marked:
        chart.add(marked, _ORANGE, "rings", caption(record, record["outcome"]))
    return chart


def curves(record: Json) -> Chart | None:
    if not (table := record.get("curves")):
        return None
    times, keys = table["times"], ("survival", "ci_low", "ci_high")
    lines = [
        [[(t, v) for t, v in zip(times, curve[k], strict=True) if v is not None] for k in keys]
        for curve in table["curves"]
    ]
    lowest = min(value for line in lines for points in line for _, value in points)
    span = 0.0 if lowest < 0.5 else lowest - 0.1 * (1 - lowest) - 1e-4, 1.0
    time = caption(record, record["time"])
    chart = _chart((times[0], times[-1]), span, time, "Weighted share without the event")
    for arm, (middle, low, high), colour, style in zip(
        record["groups"], lines, (_BLUE, _ORANGE), ("dashed", "line"), strict=False
    ):
        chart.add([middle[0], *low, *high[::-1]], colour, "area")
        chart.add(middle, colour, style, wording.arm_name(record, arm))
    return chart


def _shown(record: Json) -> list[Json]:
    return [row for row in record["balance"] if row["before"] is not None]
