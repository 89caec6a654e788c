"""What the report says of a Cox model's curves, and of its proportional hazards."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from dissd.results.report import digits
from dissd.results.report.figures.axes import Axis, Tick
from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table, stated_test
from dissd.support.types import Json
from dissd.support.wording import counted, shorten

_LEFT, _RIGHT, _TOP, _BOTTOM = 190, 730, 14, 280
_LEAST_TICK_GAP = 62
_MOST_TESTS = 50
_COLOURS = ("#155e9c", "#c2570c", "#1b7f5c", "#8a3f9e", "#a8222e", "#5b6675")
_DASHES = ("", "7 3", "2 3", "9 3 2 3", "12 4")


@dataclass(frozen=True)
class Line:
    label: str
    colour: str
    dashes: str
    points: str
    band: str
    at_risk: list[Tick]


@dataclass(frozen=True)
class Plot:
    heading: str
    y_title: str
    across: Axis
    up: Axis
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    x_title: str
    at_risk_title: str
    lines: list[Line]


def curves(found: Findings) -> Section | None:
    survival = found.record.get("survival", {})
    if not (table := survival.get("kaplan_meier") or survival.get("cumulative_incidence")):
        return None
    across = Axis(table["times"][0], table["times"][-1], _LEFT, _RIGHT)
    marked, causes = (
        _marked(table["times"], across),
        dict.fromkeys(c.get("cause") for c in table["curves"]),
    )
    parts = {"plots": [_plot(found, table, cause, across, marked) for cause in causes]}
    landmarks = {k for k, time in enumerate(table["times"]) if time in found.settings["time_grid"]}
    tables = [_estimates(found, table, sorted(landmarks) or marked[1:]), _summaries(found, table)]
    heading = "Survival" if "kaplan_meier" in survival else "Cumulative incidence"
    return Section(
        "survival", heading, tables, "survival.html", parts, list(_curve_methods(found, table))
    )


def proportional_hazards(found: Findings) -> Section | None:
    if not (tests := found.record.get("survival", {}).get("proportional_hazards")):
        return None
    grouped = {column for test in tests for column in test.get("columns", ())}
    tests = [test for test in tests if test["term"] not in grouped]
    notes = [
        "Each tests whether a log hazard ratio changes in proportion to time. Where one does, the "
        "estimate is an average over the follow-up; consider strata(...). No p-value is adjusted."
    ]
    if len(tests) > _MOST_TESTS:
        notes.append(f"Not shown: {counted(len(tests) - _MOST_TESTS, 'term')} with larger p.")
        tests = sorted(
            tests, key=lambda t: (t["term"] is not None, t["p_value"] is None, t["p_value"])
        )
    rows = [
        Row(
            _tested(found, test["term"]),
            []
            if test["statistic"] is None
            else [f"{test['statistic']:,.2f}", str(test["df"]), digits.p_value(test["p_value"])],
            test.get("reason", ""),
            strong=test["term"] is None,
        )
        for test in tests[:_MOST_TESTS]
    ]
    table = Table(["Proportional hazards", "χ²", "df", "p"], rows, notes)
    method = "Proportional hazards were assessed by Grambsch and Therneau's score test, in time."
    return Section("proportional", "Proportional hazards", [table], methods=[method])


def _tested(found: Findings, term: str | None) -> str:
    if term is None:
        return "All these terms"
    return found.labels.get(term) or found.factor_label(term)


def _marked(times: list[float], across: Axis) -> list[int]:
    """The times that get a tick and numbers at risk. Even steps are best, if the grid has them."""
    for second in times[1:]:
        steps = int((times[-1] - times[0]) / (second - times[0]) + 1e-9)
        wanted = [times[0] + k * (second - times[0]) for k in range(steps + 1)]
        at = [k for k, time in enumerate(times) if any(math.isclose(time, w) for w in wanted)]
        if across.place(second) - _LEFT >= _LEAST_TICK_GAP and len(at) == len(wanted) > 4:
            return at
    at = [0]
    for k, time in enumerate(times):
        if across.place(time) - across.place(times[at[-1]]) >= _LEAST_TICK_GAP:
            at.append(k)
    return at


def _plot(found: Findings, table: Json, cause: str | None, across: Axis, marked: list[int]) -> Plot:
    times, own = table["times"], [curve for curve in table["curves"] if curve.get("cause") == cause]
    key, start = ("survival", 1.0) if cause is None else ("incidence", 0.0)
    values = [
        v for c in own for v in (start, *c[key], *c["ci_low"], *c["ci_high"]) if v is not None
    ]
    up = Axis(0.0, min(1.05 * max(values), 1.0) or 1.0, _BOTTOM, _TOP)
    if cause is None:
        up = Axis(
            0.0 if min(values) < 0.6 else math.floor(min(values) * 10 - 0.1) / 10, 1, _BOTTOM, _TOP
        )

    def points(heights: list[float | None]) -> list[str]:
        known = ((t, h) for t, h in zip(times, heights, strict=True) if h is not None)
        return [f"{across.place(time)},{up.place(height)}" for time, height in known]

    lines = [
        Line(
            shorten(", ".join(curve["levels"]) or "All patients", 20),
            _COLOURS[k % len(_COLOURS)],
            _DASHES[k % len(_DASHES)],
            " ".join(points(curve[key])),
            " ".join(points([start, *curve["ci_high"][1:]]) + points(curve["ci_low"])[::-1]),
            [Tick(across.place(times[at]), f"{curve['at_risk'][at]:,}") for at in marked],
        )
        for k, curve in enumerate(own)
    ]
    ticks = [Tick(across.place(times[at]), f"{times[at]:,.10g}") for at in marked]
    by = " and ".join(map(found.caption, table["by"]))
    title = shorten(f"At risk{by and ', by ' + by}", 90)
    heading = (
        "Kaplan-Meier curves"
        if cause is None
        else f"Cumulative incidence of {_cause(found, cause)}"
    )
    y_title = (
        "Share without the event"
        if cause is None
        else shorten(f"Share with {_cause(found, cause)}", 44)
    )
    return Plot(heading, y_title, across, up, ticks, up.ticks(6), _time_name(found), title, lines)


def _estimates(found: Findings, table: Json, marked: list[int]) -> Table:
    rows, key = [], "incidence" if found.model.design.plan.competing else "survival"
    for curve in table["curves"]:
        rows.append(Row(_label(found, table, curve), [], strong=True))
        for at in marked:
            share, low, high = (curve[name][at] for name in (key, "ci_low", "ci_high"))
            if share is not None:
                cells = [f"{curve[name][at]:,}" for name in ("at_risk", "events")]
                cells += [f"{share:.1%}", "" if None in (low, high) else f"{low:.1%} to {high:.1%}"]
                rows.append(Row(f"{table['times'][at]:,.10g}", cells, indented=True))
    what = f"weighted {key}" if found.settings.get("weights") else key
    heads = [_time_name(found), "At risk", "Events so far", what.capitalize(), f"{found.level} CI"]
    notes = [
        f"{_estimator(found)} estimates for all sites together, not adjusted for the model's terms."
    ]
    if weights := found.settings.get("weights"):
        notes[0] = (
            f"{_estimator(found)} estimates for all sites together, weighted by '{weights}' and "
            "otherwise not adjusted. The counts beside them are of rows, without weights."
        )
    if found.record["survival"].get("censors_other_causes"):
        notes.append("They count any competing events as censored, and so overstate the risk.")
    notes.append(
        f"The time at risk adds up to {digits.number(found.record['survival']['time_at_risk'])}."
    )
    gaps = found.record.get("imputation", {}).get("columns", ())
    if lacking := [column["gaps"] for column in gaps if column["name"] in table["by"]]:
        left_out = "the rows" if None in lacking else counted(sum(lacking), "row")
        notes.append(f"They leave out {left_out} whose group was imputed.")
    if origin := table["times"][0]:
        notes.append(
            f"They are for patients without an event by {origin:,.10g}, as too few entered earlier."
        )
    if found.settings.get("cluster"):
        notes.append(
            "They omit rows that start after an event of their cluster, and have no interval."
        )
    if set(found.settings["time_grid"]) - set(table["times"]):
        notes.append("Times outside the follow-up, or with too few patients to show, are left out.")
    return Table(heads, rows, notes)


def _summaries(found: Findings, table: Json) -> Table:
    """The medians and restricted means, and the log-rank test."""
    rows, notes, curves = [], [], [curve for curve in table["curves"] if "survival" in curve]
    horizon = f"up to {table.get('horizon', 0):,.10g}"
    for curve in curves:
        own = [_median(curve["median"])] if "median" in curve else []
        for key, label in (
            ("restricted_mean", f"Mean survival {horizon}"),
            ("restricted_mean_difference", "Less the first group's"),
        ):
            if row := curve.get(key):
                cells = [*found.effect(row, as_ratio=False), digits.p_value(row.get("p_value"))]
                own.append(Row(label, cells, indented=True))
        rows += [Row(_label(found, table, curve), [], strong=True), *own] if own else []
    if rows:
        notes.append("These are interpolated between the curve's times, and so are approximate.")
    if any("median" not in curve for curve in curves) or (curves and "horizon" not in table):
        notes.append(
            "A median or a mean is left out where the curve's times are too few to tell it."
        )
    if test := found.record["survival"].get("log_rank"):
        of = " of the event's cause-specific hazards" * bool(found.settings.get("competing"))
        notes.append(
            f"Log-rank test{of}, within sites: χ² = {test['statistic']:.2f}, {stated_test(test)}."
        )
    return Table(["Summary", _time_name(found), f"{found.level} CI", "p"], rows, notes)


def _median(median: Json) -> Row:
    estimate, low, high = (
        digits.number(median[key]) or "not reached" for key in ("estimate", "ci_low", "ci_high")
    )
    return Row(
        "Median survival",
        [estimate, "" if median["ci_low"] is None else f"{low} to {high}", ""],
        indented=True,
    )


def _label(found: Findings, table: Json, curve: Json) -> str:
    pairs = zip(map(found.caption, table["by"]), curve["levels"], strict=True)
    group = ", ".join(f"{column}: {level}" for column, level in pairs) or "All patients"
    return f"{_cause(found, curve['cause'])}; {group}" if "cause" in curve else group


def _cause(found: Findings, cause: str) -> str:
    return f"{found.caption(found.model.design.outcome)} = {cause}"


def _estimator(found: Findings) -> str:
    return "Aalen-Johansen" if found.model.design.plan.competing else "Kaplan-Meier"


def _time_name(found: Findings) -> str:
    return found.caption(found.model.design.plan.formula.times[-1].name)


def _curve_methods(found: Findings, table: Json) -> Iterator[str]:
    variance = (
        "variances by the delta method"
        if found.model.design.plan.competing
        else "Greenwood's variance"
    )
    errors = "" if found.settings.get("cluster") else f", with {variance}"
    counts = "weighted counts" if found.settings.get("weights") else "counts"
    yield (
        f"{_estimator(found)} curves were computed by the life-table method{errors}, from "
        f"{counts} in intervals of time that were summed over the sites."
    )
    if "horizon" in table or any("median" in curve for curve in table["curves"]):
        yield "Medians and restricted means take the hazard to be constant within each interval."
    if "log_rank" in found.record["survival"]:
        yield "The groups were compared by the log-rank test, stratified by site."
    if "rivals" in found.record["survival"].get("baseline", {}):
        yield "Predicted risks also rest on a second such model, of all competing events together."
