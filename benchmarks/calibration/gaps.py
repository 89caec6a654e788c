"""Imputation beside complete cases and the full data: `python -m benchmarks.calibration.gaps`.

Run it again to resume.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dissd
from benchmarks.calibration.gap_regimes import CELLS, NEED_DATA, draw
from benchmarks.calibration.runner import read_results
from benchmarks.calibration.summary import markdown, pooled_share

WAYS = {"imputed": {"impute": 20}, "full data": {}, "complete cases": {}}
GROUPS = ("zero", "complete", "incomplete")


def measure(study, loss, way, seed):
    options = study.all_options | WAYS[way] | ({"seed": seed} if way == "imputed" else {})
    try:
        with warnings.catch_warnings(action="ignore"):
            result = dissd.fit(study.sites(full=way == "full data"), loss=loss, **options)
    except dissd.InputError:
        return {"valid": False}
    if result.status != "converged":
        return {"valid": False}
    record, truth = result.to_dict(), study.truth
    table = result.table.loc[[f"x{k}" for k in range(len(truth))]]
    covered = ((table.ci_low <= truth) & (truth <= table.ci_high)).to_numpy()
    squares, patchy = (table.estimate.to_numpy() - truth) ** 2, study.gaps.any(axis=0)
    found = {
        "valid": True,
        "exchanges": result.rounds,
        "codes": sorted({notice["code"] for notice in record["notices"]}),
    }
    groups = truth == 0, (truth != 0) & ~patchy, (truth != 0) & patchy
    for name, group in zip(GROUPS, groups, strict=True):
        group &= np.isfinite(squares)
        found[name] = [int(group.sum()), int(covered[group].sum()), float(squares[group].sum())]
    return found


def _figures(runs, name):
    """Coverage in percent, its Monte Carlo error, and the root mean squared error."""
    if not len(runs):
        return np.full(3, np.nan)
    terms, covered, squares = (pd.Series(part) for part in np.array(runs[name].tolist()).T)
    return np.r_[100 * np.array(pooled_share(covered, terms)), np.sqrt(squares.sum() / terms.sum())]


def summarise(results):
    rows, frame = [], pd.DataFrame(results)
    for (regime, loss), cell in frame.groupby(["regime", "loss"], sort=False):
        runs = {way: cell[(cell["way"] == way) & cell["valid"]] for way in WAYS}
        found = {
            way: np.array([_figures(own, name) for name in GROUPS]) for way, own in runs.items()
        }
        ours, ratios = found["imputed"], found["imputed"][:, 2] / found["full data"][:, 2]
        row = {"Study": f"{regime}, {loss}", "Runs": len(runs["imputed"])}
        if failed := (cell["way"] == "imputed").sum() - row["Runs"]:
            row["Runs"] = f"{row['Runs']}, and {failed} without an answer"
        for name, (share, error, _) in zip(GROUPS, ours, strict=True):
            row[name.capitalize()] = f"{share:.1f} ({error:.1f})"
        row["Error ratios"] = " / ".join(f"{ratio:.2f}" for ratio in ratios)
        for way in ("full data", "complete cases"):
            shares = " / ".join(f"{share:.0f}" for share in found[way][:, 0])
            row[way.capitalize()] = "no answer" if np.isnan(found[way][:, 0]).all() else shares
        rows.append(row | {"Exchanges": f"{runs['imputed']['exchanges'].median():g}"})
    return markdown(rows)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.calibration.gaps")
    parser.add_argument("--out", type=Path, default=Path("build/gaps.jsonl"))
    parser.add_argument("--data", type=Path, help="holds crime.csv and gusto.csv")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--regimes", nargs="+", choices=CELLS, default=list(CELLS))
    arguments = parser.parse_args()
    done = {(r["regime"], r["loss"], r["seed"], r["way"]) for r in read_results(arguments.out)}
    regimes = [name for name in arguments.regimes if arguments.data or name not in NEED_DATA]
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with arguments.out.open("a") as file, threadpool_limits(1):
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.repeats):
            for regime, loss in [(name, loss) for name in regimes for loss in CELLS[name][1]]:
                for way in [way for way in WAYS if (regime, loss, seed, way) not in done]:
                    found = measure(draw(regime, loss, seed, arguments.data), loss, way, seed)
                    found |= {"regime": regime, "loss": loss, "seed": seed, "way": way}
                    print("\n" + json.dumps(found), end="", file=file, flush=True)
    print(summarise(read_results(arguments.out)))


if __name__ == "__main__":
    main()
