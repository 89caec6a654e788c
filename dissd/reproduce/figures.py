"""The paper's five figures, as PNG files."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from dissd.reproduce.labels import label
from dissd.reproduce.measured import Measured
from dissd.reproduce.plan import FIGURE_STEPS, Cell, panels
from dissd.support.types import Floats

TITLES = {
    "huber_steps": "Huber loss",
    "median_steps": "Median loss",
    "logistic_steps": "Logistic loss",
    "starts": "The three starts (Huber loss, 150 unlabelled rows)",
    "ames": "Ames house prices",
}
# Okabe and Ito's colours, with a marker or a dash each, so that colour is never the only cue.
_OURS = (("#56B4E9", "o-"), ("#0072B2", "s-"), ("#000000", "^-"))
_RIVALS = {
    "csl": ("#D55E00", "v-"),
    "cease": ("#009E73", "D-"),
    "debias_dc": ("#CC79A7", "-."),
    "local_lasso": ("#999999", ":"),
    "pooled_lasso": ("#E69F00", "--"),
}


def draw_figure(name: str, measured: Measured, ames: str | None) -> bytes | None:
    """Medians over the repeats, so that one diverged run does not hide the rest."""
    columns = [
        [cell for cell in panel if not cell[1].endswith("_fixed")] for panel in panels(name, ames)
    ]
    drawn = [cell for panel in columns for cell in panel if measured.of(*cell)]
    if not drawn or (name == "starts" and all(method == "paper" for _, method in drawn)):
        return None
    rows = {
        "error": "Test error" if name == "ames" else "ℓ2 error",
        "seconds": "CPU seconds so far",
    }
    if name == "starts":
        del rows["seconds"]
    figure = Figure(figsize=(10, 1.2 + 2.5 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(columns), sharex=True, sharey="row", squeeze=False)
    for line, (measure, title) in zip(grid, rows.items(), strict=True):
        for axes, cells in zip(line, columns, strict=True):
            _draw_panel(axes, measured, cells, measure, by_start=name == "starts")
        _finish_row(line[0], title, highest=5.0 if measure == "error" else np.inf)
    for top, bottom, cells in zip(grid[0], grid[-1], columns, strict=True):
        top.set_title(f"{cells[0][0].sites} sites of n = {cells[0][0].rows}", fontsize=10)
        bottom.set_xlabel("Step")
    lines = {line.get_label(): line for axes in grid[0] for line in axes.get_lines()}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=4, frameon=False)
    caption = "\nDISSD's time includes Flower's messages; the rivals' has no messages or tuning"
    title = f"{TITLES[name]}: medians of {measured.repeats(drawn)}"
    figure.suptitle(title + caption * ("seconds" in rows), fontsize=11)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=85, metadata={"Software": None})
    return image.getvalue()


def _draw_panel(
    axes: Axes, measured: Measured, cells: Sequence[Cell], measure: str, *, by_start: bool
) -> None:
    steps = np.arange(FIGURE_STEPS + 1)
    for position, cell in enumerate(cells):
        if outcomes := measured.of(*cell):
            values: Floats = np.median([getattr(outcome, measure) for outcome in outcomes], axis=0)
            colour, style = _RIVALS.get(cell[1]) or _OURS[position]
            name = label(cell, by_start=by_start)
            values = np.broadcast_to(values, steps.shape)
            axes.plot(steps, values, style, color=colour, markersize=3.5, linewidth=1.4, label=name)
    axes.grid(color="#E8E8E8")
    axes.spines[["top", "right"]].set_visible(False)


def _finish_row(axes: Axes, title: str, highest: float) -> None:
    axes.set_yscale("log")
    axes.set_ylabel(title)
    low, high = axes.get_ylim()
    high = min(high, max(highest, 10 * low))
    axes.set_ylim(low, high)
    ticks = (
        (1.0, 1.5, 2.0, 3.0, 5.0) if high < 10 * low else (1.0, 3.0) if high < 300 * low else (1.0,)
    )
    axes.yaxis.set_major_locator(LogLocator(subs=ticks))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_formatter(NullFormatter())
