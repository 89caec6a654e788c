"""A validation's decision curve, and its accuracy at each threshold."""

from dissd.results.report import digits
from dissd.results.report.figures.axes import Axis
from dissd.results.report.figures.lines import Line, Lines, path
from dissd.results.report.tables import Row, Table
from dissd.support.types import Json

_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 850, 12, 260
_SHARES = {"sensitivity": "Sensitivity", "specificity": "Specificity", "ppv": "PPV", "npv": "NPV"}


def table(overall: Json) -> Table:
    rows = [
        Row(
            digits.percent(own["threshold"]),
            [
                *(f"{own[key]:.1%}" for key in _SHARES),
                *(f"{own[key]:z.4f}" for key in ("model", "treat_all")),
            ],
        )
        for own in overall.get("net_benefit", ())
    ]
    note = (
        "Patients are treated if their predicted risk passes the threshold. Net benefit is true "
        "positives for each patient, less false ones weighted by the threshold's odds. A threshold "
        "is left out if it would set too few patients apart."
    )
    return Table(
        ["Threshold", *_SHARES.values(), "Net benefit", "Treating all"], rows, [note] * bool(rows)
    )


def plot(overall: Json) -> Lines | None:
    rows = overall.get("net_benefit", ())
    top = max((own[key] for own in rows for key in ("model", "treat_all")), default=0.0)
    if len(rows) < 2 or top <= 0 or (end := max(own["threshold"] for own in rows)) <= 0:
        return None
    across, up = Axis(0.0, 100 * end, _LEFT, _RIGHT), Axis(-0.15 * top, 1.1 * top, _BOTTOM, _TOP)
    model, everyone = (
        [(100 * own["threshold"], own[key]) for own in rows] for key in ("model", "treat_all")
    )
    lines = [
        Line("The model", path(across, up, model), is_main=True),
        Line("Treating all", path(across, up, everyone), "5 3"),
        Line("Treating none", path(across, up, [(0.0, 0.0), (across.high, 0.0)])),
    ]
    return Lines(
        "Decision curve",
        across,
        up,
        across.ticks(9),
        "Threshold of predicted risk (%)",
        "Net benefit",
        lines,
        [],
    )
