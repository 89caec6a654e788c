"""Plots of the fit's history: the size of each step, and the size of the model."""

import math
from dataclasses import dataclass

from dissd.results.report.figures.axes import Axis, Tick
from dissd.results.report.findings import Findings

_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 420, 30, 160
_LEAST_STEP = 1e-6
_STEPS = {
    "moved": "Size of the step, in standard errors",
    "change": "Size of the step, on the standardised scale",
}


@dataclass(frozen=True)
class Curve:
    heading: str
    across: Axis
    up: Axis
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    points: list[tuple[float, float]]


def curves(found: Findings) -> list[Curve]:
    """A round that recorded no value, such as one that shortened a step, has no point."""
    history = found.record.get("history", [])
    across = Axis(0.6, len(history) + 0.4, _LEFT, _RIGHT)

    def values(key: str) -> dict[int, float]:
        return {k: entry[key] for k, entry in enumerate(history, 1) if entry.get(key) is not None}

    def curve(heading: str, heights: dict[int, float], up: Axis, ticks: list[Tick]) -> Curve:
        points = [(across.place(k), up.place(height)) for k, height in heights.items()]
        return Curve(heading, across, up, across.whole_ticks(10), ticks, points)

    plots = []
    for key, heading in _STEPS.items():
        if logs := {k: math.log(max(size, _LEAST_STEP)) for k, size in values(key).items()}:
            up = Axis.around(min(logs.values()) - 0.5, max(logs.values()) + 0.5, _BOTTOM, _TOP)
            plots.append(curve(heading, logs, up, up.ratio_ticks(5)))
    if sizes := values("selected"):
        up = Axis(0, 1.1 * max(*sizes.values(), 1), _BOTTOM, _TOP)
        ticks = [Tick(up.place(0), "0"), *up.whole_ticks(4)]
        plots.append(curve("Terms in the model, with any intercept", sizes, up, ticks))
    return plots
