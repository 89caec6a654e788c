"""How the terms were chosen and adjusted: the net's curve, a kept term's balance, and the sites."""

import math

from dissd.results.report import digits
from dissd.results.report.figures.axes import Axis
from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table
from dissd.support.types import Json


def within_sites(found: Findings) -> Section | None:
    """It leads the output, since it says that the usual table may mislead."""
    if not (rows := found.record.get("within_sites", {}).get("terms")):
        return None
    shared = {term["name"]: term for term in found.slopes}
    lines = [
        Row(found.label(row["name"]), [*_cells(found, shared[row["name"]]), *_cells(found, row)])
        for row in rows
    ]
    note = (
        "The sites' baselines differ, and that moves these estimates. Those within sites are one "
        "Newton step from this fit; --site-intercepts gives them exactly."
    )
    table = Table(
        ["Moved by the sites", "Shared intercept", "p", "Within sites", "p"], lines, [note]
    )
    methods = ["The sites' baselines differed, so estimates within sites are also reported."]
    return Section("within-sites", "The sites differ", [table], methods=methods)


def cross_validation(found: Findings) -> Section | None:
    if not (net := found.record.get("elastic_net")):
        return None
    at = net["penalties"].index(net["chosen"])
    note = (
        f"The elastic net's penalty of {digits.number(net['chosen'])} had the lowest held-out "
        f"loss of {len(net['penalties'])}, over {net['folds']} folds, and keeps "
        f"{net['terms'][at]:,} terms."
    )
    methods = [
        f"The model was an elastic net with an ℓ1 ratio of {net['l1_ratio']:g}, on standardised "
        f"terms, whose penalty was chosen by {net['folds']}-fold cross-validation."
    ]
    tables, parts = [Table([], [], [note])], _curve(net, at)
    return Section("elastic-net", "Cross-validation", tables, "selection.html", parts, methods)


def balance(found: Findings) -> Section | None:
    if not (terms := [term for term in found.slopes if "imbalance" in term]):
        return None
    rows = [Row(found.label(term["name"]), [f"{term['imbalance']:.3f}"]) for term in terms]
    note = "The largest correlation with any other term that is left after the adjustment."
    methods = ["Each kept term was adjusted for all candidate terms, selected or not."]
    table = Table(["Kept term", "Imbalance"], rows, [note])
    return Section("balance", "Adjustment for every term", [table], methods=methods)


def _cells(found: Findings, row: Json) -> list[str]:
    if row["se"] is None:
        return ["", ""]
    write = digits.ratios if found.ratio else digits.together
    estimate, low, high = write([row[key] for key in ("estimate", "ci_low", "ci_high")], row["se"])
    return [f"{estimate} ({low} to {high})", digits.p_value(row["p_value"])]


def _curve(net: Json, chosen: int) -> Json:
    logs = [math.log(penalty) for penalty in net["penalties"]]
    pairs = zip(net["held_out_loss"], net["held_out_se"], strict=True)
    spans = [(loss, loss - se, loss + se) for loss, se in pairs]
    across = Axis.around(min(logs) - 0.2, max(logs) + 0.2, 64, 420)
    up = Axis.around(min(map(min, spans)), max(map(max, spans)) + 1e-12, 200, 30)
    points = [
        (across.place(log), *map(up.place, span)) for log, span in zip(logs, spans, strict=True)
    ]
    return {"across": across, "up": up, "points": points, "chosen": points[chosen]}
