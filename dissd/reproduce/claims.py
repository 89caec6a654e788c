"""The evidence on three claims that the paper makes in words."""

import dataclasses
import itertools

import numpy as np

from dissd.reproduce.labels import label
from dissd.reproduce.measured import Measured, markdown_table
from dissd.reproduce.plan import AMES_ROWS, FIGURE_ROWS, UNLABELLED, figure_setting, panels
from dissd.reproduce.published import published_rows
from dissd.reproduce.runs import Outcome
from dissd.results.record import VALID


def claims_text(measured: Measured, ames: str | None) -> list[str]:
    """Paragraphs of Markdown, for the claims that have any runs."""
    return [*_unlabelled_rows(measured), *_cost_of_a_step(measured), *_on_ames(measured, ames)]


def _unlabelled_rows(measured: Measured) -> list[str]:
    settings = [row.setting for row in published_rows() if row.table.endswith("_mnstar")]
    pools, rows = sorted({setting.pool for setting in settings}), []
    for step, (fewer, more) in itertools.product((1, 5), itertools.pairwise(pools)):
        pairs = [
            measured.paired((s, "paper"), (dataclasses.replace(s, pool=more), "paper"), step)
            for s in settings
            if s.pool == fewer
        ]
        if not (pairs := [pair for pair in pairs if pair.shape[1] > 1]):
            continue
        gains = [np.log(before / after) for before, after in pairs]
        means = np.array([gain.mean() for gain in gains])
        margins = np.array([2 * gain.std(ddof=1) / np.sqrt(len(gain)) for gain in gains])
        counts = (means > margins).sum(), (abs(means) <= margins).sum(), (means < -margins).sum()
        ratio = np.exp(-means.mean())
        rows.append((step, f"{fewer} → {more}", f"{ratio:.2f}", *counts))
    if not rows:
        return []
    return [
        "### Do unlabelled rows help?",
        "The tables' runs of `paper`, compared in pairs that differ only in the pool. The counts "
        "are of settings (loss and m), and a difference needs two standard errors.",
        markdown_table(("Steps", "Pool", "Error ratio", "Better", "Unclear", "Worse"), rows),
    ]


def _cost_of_a_step(measured: Measured) -> list[str]:
    rows = []
    for loss, size in itertools.product(("huber", "logistic"), FIGURE_ROWS):
        rival = measured.of(figure_setting(loss, size), "csl")
        ours = measured.of(figure_setting(loss, size, UNLABELLED[-1]), "paper")
        if not (rival and ours):
            continue
        gradient, solve, tuning = (
            float(np.median([outcome.parts[part] for outcome in rival]))
            for part in ("gradient", "solve", "tuning")
        )
        step = float(np.median([np.diff(outcome.seconds) for outcome in ours]))
        times = (f"{1000 * seconds:,.1f}" for seconds in (gradient, step, solve, tuning))
        ratios = (1 + solve / gradient, 1 + solve / step, 1 + tuning / gradient, 1 + tuning / step)
        rows.append((loss, size, *times, *(f"{ratio:.1f}" for ratio in ratios)))
    if not rows:
        return []
    header = ("Loss", "n", "Gradient", "DISSD step", "CSL solve", "CSL tuning")
    ratio_titles = ("Ratio, bare", "With messages", "Tuned, bare", "Tuned, with messages")
    return [
        "### Does a CSL step cost ten DISSD steps?",
        "Median CPU milliseconds, for 100 sites on one core. Both methods need the *gradient* of "
        "all sites, which is nearly all of DISSD's arithmetic; a *DISSD step* adds Flower's "
        "messages. CSL then needs one *solve* at a known λ, or the *tuning* path that finds λ. The "
        "ratios are a CSL step over a DISSD step, with messages charged to both or to neither.",
        markdown_table(header + ratio_titles, rows),
    ]


def _on_ames(measured: Measured, ames: str | None) -> list[str]:
    columns = panels("ames", ames)
    rows = [
        (label(cells[0]), *(_ames_result(measured.of(*cell)) for cell in cells))
        for cells in zip(*columns, strict=True)
        if any(measured.of(*cell) for cell in cells)
    ]
    if not rows:
        return []
    return [
        "### Do the rivals diverge on Ames?",
        "The median squared error on the test rows after 10 steps, as a share of the price's "
        "variance. In brackets are the runs that diverged: they said so, met a step without a "
        "solution (and keep their last estimate), or ended above 1, which is a guess of the mean.",
        markdown_table(("Method", *(f"n = {size}" for size in AMES_ROWS)), rows),
    ]


def _ames_result(outcomes: list[Outcome]) -> str:
    if not outcomes:
        return "–"
    diverged = sum(outcome.status not in VALID or outcome.error[-1] > 1 for outcome in outcomes)
    error = np.median([outcome.error[-1] for outcome in outcomes])
    return f"{error:.3g} ({diverged} of {len(outcomes)})"
