"""Each spline or polynomial as one curve, with its band and its test."""

import statistics
from dataclasses import dataclass

from dissd.results.report import digits
from dissd.results.report.figures.axes import Axis, Tick
from dissd.results.report.figures.lettering import fitted
from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table, stated_test
from dissd.support.types import Json

_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 412, 28, 214
_MOST_PLOTS = 24
_LISTED_VALUES = 8
_NO_BAND = (
    "A curve without a band is the sparse model's, which holds only some of its terms. --select "
    "grouped or --keep gives the band and the test."
)


@dataclass(frozen=True)
class Plot:
    heading: str
    across: Axis
    up: Axis
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    x_title: str
    y_title: str
    line: str
    band: str
    reference: tuple[float, float]
    caption: str


def section(found: Findings) -> Section | None:
    if not (curves := found.record.get("curves")):
        return None
    notes = [
        f"Each curve is against a value near the mean, with a pointwise {found.level} band, and is "
        "averaged over any interactions. Its test is of any effect, and is not adjusted"
        + (" for multiplicity or selection." if found.is_sparse else " for multiplicity.")
    ]
    if any("test" not in curve for curve in curves):
        notes.append(_NO_BAND)
    heads = ["Curve", found.ratio or "Estimate", f"{found.level} CI", "df", "p"]
    table = Table(heads, [row for curve in curves for row in _rows(found, curve)], notes)
    plots = filter(None, (_plot(found, curve) for curve in curves[:_MOST_PLOTS]))
    methods = ["Each spline or polynomial is shown as one curve, with a joint Wald test."]
    return Section("splines", "Curves", [table], "splines.html", {"plots": list(plots)}, methods)


def _rows(found: Findings, curve: Json) -> list[Row]:
    test, points = curve.get("test"), curve["points"]
    cells = ["", "", str(test["df"]), digits.p_value(test["p_value"])] if test else []
    label = f"{found.caption(curve['argument'])}, against {curve['reference']:g}"
    rows = [Row(label, cells, (test or {}).get("reason", ""), strong=True)]
    if (across := _across(points)) is not None:
        marked = {across.place(point["value"]): point for point in points}
        for point in filter(None, (marked.get(tick.at) for tick in across.ticks(_LISTED_VALUES))):
            numbers = found.effect(point)
            if point["value"] == curve["reference"]:
                numbers = ("1" if found.ratio else "0", "reference")
            reason = point.get("reason", "")
            rows.append(Row(f"{point['value']:g}", [*numbers, "", ""], reason, indented=True))
    return rows


def _across(points: list[Json]) -> Axis | None:
    low, high = (points[0]["value"], points[-1]["value"]) if points else (0, 0)
    return Axis(low, high, _LEFT, _RIGHT) if 1e-300 < high - low < 1e300 else None


def _plot(found: Findings, curve: Json) -> Plot | None:
    points = [point for point in curve["points"] if point["estimate"] is not None]
    points = [point for point in points if abs(point["estimate"]) < 1e300]
    if (across := _across(points)) is None:
        return None
    banded = [p for p in points if None not in (p["ci_low"], p["ci_high"])]
    up = Axis.around(*_span(points, banded), _BOTTOM, _TOP)

    def path(chosen: list[Json], key: str) -> str:
        return " ".join(f"{across.place(p['value'])},{up.place(p[key])}" for p in chosen)

    name, test = found.caption(curve["argument"]), curve.get("test")
    return Plot(
        heading=fitted(found.caption(curve["argument"], with_unit=False), 13.5, _RIGHT),
        across=across,
        up=up,
        x_ticks=across.ticks(6),
        y_ticks=up.ratio_ticks(7) if found.ratio else up.ticks(6),
        x_title=fitted(name, 11.5, _RIGHT - _LEFT),
        y_title=f"{found.ratio}, on a log scale" if found.ratio else "Difference",
        line=path(points, "estimate"),
        band=f"{path(banded, 'ci_low')} {path(banded[::-1], 'ci_high')}" if test else "",
        reference=(across.place(curve["reference"]), up.place(0.0)),
        caption=f"Against {curve['reference']:g}"
        + (f"; {stated_test(test)}." if test else "; the sparse model's curve."),
    )


def _span(points: list[Json], banded: list[Json]) -> tuple[float, float]:
    """The whole curve. The band is cut at the ends, or it would flatten the rest."""
    estimates = [0.0, *(point["estimate"] for point in points)]
    low, high = min(estimates), max(estimates)
    if not banded:
        return low, high
    reach = 1.5 * statistics.median(abs(p["ci_high"] - p["ci_low"]) for p in banded)
    ends = [*estimates, *(p[key] for p in banded for key in ("ci_low", "ci_high"))]
    return max(min(ends), low - reach), min(max(ends), high + reach)
