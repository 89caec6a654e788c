"""What each rule of the working set buys: `python -m benchmarks.calibration.ablation`.

Each study is fitted with all the rules, and then without each in turn. Run it again to resume.
"""

import argparse
import json
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.calibration.measure import measure
from benchmarks.calibration.regimes import REGIMES, draw
from benchmarks.calibration.runner import read_results
from benchmarks.calibration.summary import markdown, pooled_share
from dissd.families.poisson import PoissonFamily
from dissd.strategy.methods.default import tuning
from dissd.strategy.methods.default.working_set import Search

CELLS = [
    ("paper", "linear"),
    ("paper", "logistic"),
    ("paper", "poisson"),
    ("correlated", "linear"),
    ("correlated", "logistic"),
    ("shifted", "huber"),
    ("unequal-noise", "poisson"),
    ("near-threshold", "linear"),
    ("wide", "linear"),
    ("crime", "linear"),
    ("riboflavin", "linear"),
]


def _nobody(search):
    return np.zeros(0, np.int64)


WITHOUT = {
    "debiased scores": (Search, "debiased_scores", lambda search: 0 * search.model.z),
    "close neighbours": (Search, "close_neighbours", _nobody),
    "other neighbours": (Search, "other_neighbours", _nobody),
    "near misses": (Search, "near_misses", _nobody),
    "the elastic net's candidates": (Search, "net_candidates", _nobody),
    "several neighbours at once": (tuning, "NEIGHBOUR_SLACK", 0.0),
    "fewer near misses beside strong effects": (tuning, "FEW_NEAR_MISSES", 10),
    "the wider search among counts": (PoissonFamily, "hides_weak_effects", False),
    "searching rounds": (tuning, "SEARCHING_ROUNDS", 0),
}


def figures(regime, loss, seed, folder, rules):
    study = draw(regime, loss, seed, folder)
    for rule in [None, *rules]:
        with ExitStack() as patches:
            if rule:
                patches.enter_context(mock.patch.object(*WITHOUT[rule]))
            found = measure("default", study, loss)
        yield found | {"regime": regime, "loss": loss, "seed": seed, "rule": rule or ""}


def changes(both):
    """Without the rule less with it, in one cell: each figure with its Monte Carlo error."""
    covered = both["nonzero_covered"] - both["nonzero_covered_with"]
    error = both["error"] - both["error_with"]
    return {
        "coverage": 100 * np.array(pooled_share(covered, both["nonzero_terms"])),
        "error": 100 * np.array(pooled_share(error, both["error_with"])),
        "rounds": (both["rounds"] - both["rounds_with"]).agg(["mean", "sem"]).to_numpy(),
        "working": (both["working"] - both["working_with"]).agg(["mean", "sem"]).to_numpy(),
    }


def summarise(results):
    """For each rule and figure, the cell in which the change for the worse is clearest."""
    frame = pd.DataFrame(results).query("valid")
    columns = {
        "Coverage of effects, points": ("coverage", -1),
        "ℓ2 error, %": ("error", 1),
        "Exchanges": ("rounds", 1),
        "Working set": ("working", 1),
    }
    rows = []
    for rule in filter(frame["rule"].unique().__contains__, WITHOUT):
        both = frame[frame["rule"] == rule].merge(
            frame[frame["rule"] == ""], on=["regime", "loss", "seed"], suffixes=("", "_with")
        )
        cells = {cell: changes(runs) for cell, runs in both.groupby(["regime", "loss"])}
        row = {"Without": rule}
        for head, (key, worse) in columns.items():
            cell = max(cells, key=lambda c: worse * cells[c][key][0] - 2 * cells[c][key][1])
            change, error = cells[cell][key]
            is_clear = worse * change > 2 * error
            row[head] = f"{change:+.1f} ({error:.1f}), {' '.join(cell)}" if is_clear else "-"
        rows.append(row)
    return markdown(rows)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.calibration.ablation")
    parser.add_argument("--out", type=Path, default=Path("build/ablation.jsonl"))
    parser.add_argument("--data", type=Path, help="holds crime.csv and riboflavin.csv")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--rules", nargs="+", choices=WITHOUT, default=list(WITHOUT))
    parser.add_argument("--regimes", nargs="+", choices=REGIMES, default=list(REGIMES))
    arguments = parser.parse_args()
    done = {(r["regime"], r["loss"], r["seed"]) for r in read_results(arguments.out)}
    cells = [cell for cell in CELLS if arguments.data or not REGIMES[cell[0]].needs_data]
    cells = [cell for cell in cells if cell[0] in arguments.regimes]
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with arguments.out.open("a") as file, threadpool_limits(1):
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.repeats):
            for run in [(*cell, seed) for cell in cells if (*cell, seed) not in done]:
                lines = (
                    "\n" + json.dumps(found)
                    for found in figures(*run, arguments.data, arguments.rules)
                )
                print("".join(lines), end="", file=file, flush=True)
    print(summarise(read_results(arguments.out)))


if __name__ == "__main__":
    main()
