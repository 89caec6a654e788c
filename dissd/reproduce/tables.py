"""The paper's six tables, with our figures beside the published ones."""

from collections.abc import Sequence

import numpy as np

from dissd.reproduce.measured import Measured, geometric_mean, markdown_table
from dissd.reproduce.published import REPEATS, Published, published_rows
from dissd.support.types import Floats

_NONE = "–"
_LOSSES = {"huber": "Huber", "median": "Median", "logistic": "Logistic"}
_KEY = (
    "Each pair is **ours / published**, for `paper` after one step and after five. ✗ marks a "
    "five-step error above the published one by more than Monte Carlo error. *Default* is the "
    "default method's ℓ2 error and F1, and *Exchanges* its mean number of them. *Oracle* is the ℓ2 "
    "error of the pooled fit on the true terms. *Diverged* counts runs without a valid answer, for "
    "`paper` and for the default; they stay in the means."
)


def is_reached(errors: Floats, row: Published) -> bool:
    """Whether the mean is at most the published one plus two standard errors of their difference.

    Our spread counts for no more than the paper's, so that a wild run cannot buy a pass.
    """
    theirs = row.error_sd[5]
    ours = min(float(errors.std(ddof=1)), theirs) if len(errors) > 1 else theirs
    return bool(
        errors.mean() <= row.error[5] + 2 * np.sqrt(ours**2 / len(errors) + theirs**2 / REPEATS)
    )


def tables_text(measured: Measured) -> list[str]:
    """Paragraphs of Markdown, for the tables that have any runs."""
    rows = [
        row
        for row in published_rows()
        if measured.of(row.setting, "paper") or measured.of(row.setting, "default")
    ]
    if not rows:
        return []
    text = [markdown_table(("Measure", "Result"), _headlines(measured, rows)), _KEY]
    for name in dict.fromkeys(row.table for row in rows):
        text += _table(measured, [row for row in rows if row.table == name])
    return text


def _headlines(measured: Measured, rows: Sequence[Published]) -> list[tuple[str, str]]:
    lines = []
    for method, title in (("paper", "`paper`"), ("default", "Default")):
        errors = {row.setting: measured.errors(row.setting, method) for row in rows}
        done = [row for row in rows if len(errors[row.setting])]
        if not done:
            continue
        ratios = [errors[row.setting].mean() / row.error[5] for row in done]
        repeats = measured.repeats((row.setting, method) for row in done)
        lines.append((f"{title}: size of the study", f"{len(done)} settings, {repeats}"))
        if method == "paper":
            reached = sum(is_reached(errors[row.setting], row) for row in done)
            lines += [
                (
                    f"{title}: at or below the published error, within Monte Carlo error",
                    f"{reached} of {len(done)}",
                ),
                (
                    f"{title}: at or below it outright",
                    f"{sum(r <= 1 for r in ratios)} of {len(done)}",
                ),
            ]
        lines.append(
            (f"{title}: error over the published, geometric mean", f"{geometric_mean(ratios):.3f}")
        )
        pairs = [
            measured.paired((row.setting, method), (row.setting.without_unlabelled(), "oracle"))
            for row in done
        ]
        if all(pair.size for pair in pairs):
            ratio = geometric_mean([pair[0].mean() / pair[1].mean() for pair in pairs])
            lines.append(
                (
                    f"{title}: error over the oracle's on the same seeds, geometric mean",
                    f"{ratio:.3f}",
                )
            )
        failures = sum(measured.failures(row.setting, method) for row in done)
        lines.append(
            (f"{title}: runs that diverged", f"{failures} of {sum(map(len, errors.values())):,}")
        )
    return lines


def _table(measured: Measured, rows: Sequence[Published]) -> list[str]:
    first = rows[0].setting
    by_size = rows[0].table.endswith("_ps")
    varied = {"p": "terms", "s": "signals"} if by_size else {"m": "sites", "n\\*": "pool"}
    fixed = (
        f"m = {first.sites}, n\\* = {first.pool}"
        if by_size
        else f"p = {first.terms}, s = {first.signals}"
    )
    header = [*varied, "ℓ2, 1 step", "F1, 1 step", "ℓ2, 5 steps", "F1, 5 steps"]
    header += ["Default", "Its F1", "Exchanges", "Oracle", "Diverged"]
    body = [
        [*(getattr(row.setting, field) for field in varied.values()), *_figures(measured, row)]
        for row in rows
    ]
    return [
        f"### {_LOSSES[first.loss]} loss, n = {first.rows}, {fixed}",
        markdown_table(header, body),
    ]


def _figures(measured: Measured, row: Published) -> list[str]:
    setting = row.setting
    paper, default = measured.of(setting, "paper"), measured.of(setting, "default")
    missed = bool(paper) and not is_reached(measured.errors(setting, "paper"), row)
    cells = []
    for step in (1, 5):
        mark = " ✗" if missed and step == 5 else ""
        cells.append(f"{_mean([o.error[step] for o in paper], 3)} / {row.error[step]:.3f}{mark}")
        cells.append(f"{_mean([o.f1[step] for o in paper], 2)} / {row.f1[step]:.2f}")
    failures = (
        str(measured.failures(setting, method)) if measured.of(setting, method) else _NONE
        for method in ("paper", "default")
    )
    return [
        *cells,
        _mean([outcome.error[0] for outcome in default], 3),
        _mean([outcome.f1[0] for outcome in default], 2),
        _mean([outcome.exchanges for outcome in default], 1),
        _mean(list(measured.errors(setting.without_unlabelled(), "oracle")), 3),
        ", ".join(failures),
    ]


def _mean(values: Sequence[float], digits: int) -> str:
    return f"{np.mean(values):.{digits}f}" if values else _NONE
