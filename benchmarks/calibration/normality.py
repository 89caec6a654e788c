"""The paper's normality theorems by pool and steps: `python -m benchmarks.calibration.normality`.

Run it again to resume, or to add repeats to the same file.
"""

import argparse
import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.calibration import regimes
from benchmarks.calibration.__main__ import FIRST_REPORTED_SEED
from benchmarks.calibration.measure import METHODS, fit_dissd
from benchmarks.calibration.runner import Run, read_results, run_with_progress
from benchmarks.calibration.summary import markdown, pooled_share
from dissd.data.synthetic import paper_covariates

POOLS, STEPS = (100, 250, 550), (1, 5, 10)
AMPLE_POOL = 2000
"""Larger than any of the paper's, to show whether the warning stops where intervals hold."""
CELLS = [(f"pool-{pool}", steps) for pool in POOLS for steps in STEPS]
CELLS += [(f"pool-{AMPLE_POOL}", 5), ("correlated", 5)]
LEAST_COVERAGE = 0.9


def with_pool(rng, loss, pool):
    """The `paper` regime, with unlabelled rows that bring the master site's 100 up to `pool`."""
    unlabelled = pool - regimes.ROWS // regimes.SITES
    x = paper_covariates(rng, regimes.ROWS + unlabelled, regimes.TERMS)
    return regimes.labelled(rng, loss, x, regimes.ramp(loss))


def fit_in_steps(study, loss, steps):
    """The paper's method, with the standardised errors of the effects among its facts."""
    table, facts = fit_dissd(study, loss, method="paper", steps=steps)
    if table is not None:
        errors = ((table["estimate"] - study.truth) / table["se"])[study.truth != 0]
        facts["standardised_errors"] = errors.dropna().tolist()
    return table, facts


# The runner's workers import this module too, and find a run's regime and method by name.
regimes.REGIMES.update(
    {f"pool-{n}": regimes.Regime(partial(with_pool, pool=n)) for n in (*POOLS, AMPLE_POOL)}
)
METHODS.update({f"paper-{steps}": partial(fit_in_steps, steps=steps) for steps in STEPS})


def summarise(results):
    """A row for each cell, then how often the cells on each side of 90% warn."""
    frame, rows, warned = pd.DataFrame(results), [], {True: [], False: []}
    for regime, steps in CELLS:
        cell = frame[(frame["regime"] == regime) & (frame["method"] == f"paper-{steps}")]
        for loss in regimes.LOSSES:
            runs = cell[cell["loss"] == loss]
            answered = runs[runs["valid"]]
            if len(answered) < 2:
                continue
            zero, effects = (
                pooled_share(answered[f"{kind}_covered"], answered[f"{kind}_terms"])
                for kind in ("zero", "nonzero")
            )
            errors = np.concatenate(answered["standardised_errors"].tolist())
            warns = answered["warnings"].map(lambda texts: any("interval" in t for t in texts))
            warned[bool(min(zero[0], effects[0]) < LEAST_COVERAGE)].append(100 * warns.mean())
            rows.append(
                {
                    "Regime": regime,
                    "Steps": steps,
                    "Loss": loss,
                    "Answered": f"{len(answered)} of {len(runs)}",
                    "Zero": _percent(*zero),
                    "Non-zero": _percent(*effects),
                    "Mean": f"{errors.mean():.2f}",
                    "SD": f"{errors.std(ddof=1):.2f}",
                    "Warned": f"{100 * warns.mean():.0f}",
                }
            )
    sides = [
        f"{len(rates)} cells cover {'under' if short else 'at least'} 90%. They warn in "
        f"{min(rates):.0f} to {max(rates):.0f}% of answered runs, {np.mean(rates):.1f}% on average."
        for short, rates in warned.items()
        if rates
    ]
    return "\n\n".join([markdown(rows), *sides]) if rows else "No cell has two answers yet."


def _percent(share, error):
    mark = "**" if share < LEAST_COVERAGE else ""
    return f"{mark}{100 * share:.1f}{mark} ({100 * error:.1f})"


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.calibration.normality", description=__doc__
    )
    parser.add_argument("--out", type=Path, default=Path("build/normality.jsonl"))
    parser.add_argument("--losses", nargs="+", choices=regimes.LOSSES, default=regimes.LOSSES)
    parser.add_argument("--repeats", type=int, default=100, help="0 only prints the table")
    parser.add_argument("--first-seed", type=int, default=FIRST_REPORTED_SEED)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    runs = [
        Run(f"paper-{steps}", regime, loss, seed)
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.repeats)
        for regime, steps in CELLS
        for loss in arguments.losses
    ]
    run_with_progress(runs, arguments.out, None, arguments.jobs)
    if results := read_results(arguments.out):
        print(summarise(results))


if __name__ == "__main__":
    main()
