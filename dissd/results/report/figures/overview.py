"""The plot of all terms: each one's estimate in standard errors, in the model's order."""

import math
from dataclasses import dataclass

from scipy.special import ndtri

from dissd.results.report import digits
from dissd.results.report.figures.axes import Axis, Tick
from dissd.results.report.figures.lettering import fitted, width_of
from dissd.results.report.findings import Findings

_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 872, 14, 274
_FONT = 11.5
_MOST_LABELS = 16
_LINEAR_WITHIN = 4.0
"""The axis is near linear up to this many standard errors, and logarithmic far beyond."""

Box = tuple[float, float, float, float]
"""Left, top, right and bottom."""


@dataclass(frozen=True)
class Dot:
    x: float
    y: float
    title: str
    significant: bool
    selected: bool


@dataclass(frozen=True)
class Label:
    x: float
    y: float
    text: str


@dataclass(frozen=True)
class Overview:
    across: Axis
    up: Axis
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    band: tuple[float, float]
    """Where a term without an effect falls, at the confidence level."""
    crowd: str
    """An SVG path of the terms that stand out in no way, which keeps thousands of them light."""
    crowd_size: float
    dots: list[Dot]
    labels: list[Label]


def of_terms(found: Findings) -> Overview | None:
    scores = {
        position: max(min(term["estimate"] / term["se"], 1e9), -1e9)
        for position, term in enumerate(found.slopes, 1)
        if term["estimate"] is not None and term["se"]
    }
    if not scores:
        return None
    critical = float(ndtri(1 - found.alpha / 2))
    heights = [_squeezed(z) for z in (*scores.values(), -1.5 * critical, 1.5 * critical)]
    margin = 0.012 * len(found.slopes)
    across = Axis(0.5 - margin, len(found.slopes) + 0.5 + margin, _LEFT, _RIGHT)
    up = Axis.around(min(heights), max(heights), _BOTTOM, _TOP)
    shown = {term["name"] for term in found.shown}
    crowd, dots = [], []
    for position in sorted(scores, key=lambda position: -abs(scores[position])):
        term = found.slopes[position - 1]
        x, y = across.place(position), up.place(_squeezed(scores[position]))
        if term["name"] in shown:
            marks = found.is_significant(term), found.is_sparse and term["selected"]
            dots.append(Dot(x, y, found.labels[term["name"]], *marks))
        else:
            crowd.append(f"M{x:g} {y:g}h0")
    return Overview(
        across=across,
        up=up,
        x_ticks=across.whole_ticks(12),
        y_ticks=_score_ticks(up),
        band=(up.place(_squeezed(critical)), up.place(_squeezed(-critical))),
        crowd="".join(crowd),
        crowd_size=4.0 if len(crowd) < 1000 else 2.6,
        dots=dots,
        labels=_labels(dots),
    )


def _squeezed(score: float) -> float:
    return math.asinh(score / _LINEAR_WITHIN)


def _score_ticks(up: Axis) -> list[Tick]:
    sizes = [2, 4, 6, *(lead * 10**power for power in range(1, 9) for lead in (1, 2, 5))]
    ticks = [Tick(up.place(0.0), "0")]
    for score in (sign * size for size in sizes for sign in (1, -1)):
        at = up.place(_squeezed(score))
        if up.low <= _squeezed(score) <= up.high and all(abs(at - t.at) > 16 for t in ticks):
            ticks.append(Tick(at, digits.typeset(f"{score:,}")))
    return ticks


def _labels(dots: list[Dot]) -> list[Label]:
    """Names for the strongest terms, each where it covers no other name and no dot."""
    taken: list[Box] = [(dot.x - 5, dot.y - 5, dot.x + 5, dot.y + 5) for dot in dots]
    labels = []
    for dot in dots[:_MOST_LABELS]:
        text = fitted(dot.title, _FONT, 230)
        width = width_of(text, _FONT)
        beside = [(dot.x + 9, dot.y), (dot.x - 9 - width, dot.y)]
        for x, y in [*beside, *((dot.x - width / 2, dot.y + shift) for shift in (-14, 14))]:
            box = (x, y - 6, x + width, y + 6)
            inside = box[0] > _LEFT and box[2] < _RIGHT and box[1] > 0 and box[3] < _BOTTOM
            if inside and not any(_overlap(box, other) for other in taken):
                taken.append(box)
                labels.append(Label(round(x, 1), round(y, 1), text))
                break
    return labels


def _overlap(a: Box, b: Box) -> bool:
    return a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]
