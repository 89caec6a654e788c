"""Exposures and curves against a known truth: `python -m benchmarks.calibration.effects`.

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
from benchmarks.calibration.effect_regimes import REGIMES, draw
from benchmarks.calibration.runner import read_results
from benchmarks.calibration.summary import markdown

COVERAGE = ("Difference", "Ratio", "Subgroups", "Average", "Band")
LEVELS = ("Difference", "Ratio", "Subgroups", "Interaction", "Any effect", "Average", "Curve")


def coverage(study, record):
    """For each kind of interval, the share that hold the truth."""
    found, rows = {}, study.frame
    if marginal := record.get("marginal"):
        low, high = study.standardised_mean(0), study.standardised_mean(1)
        found["Difference"] = _covers([(marginal[0], high - low)])
        found["Ratio"] = _covers([(marginal[1], np.log(high / low))])
    age, males = rows.age.mean(), (rows.sex == "male").mean()
    if groups := record["exposure"]["subgroups"]:
        found["Subgroups"] = _covers(
            (row, study.of_treatment(age, row["level"] == "male"))
            if group["by"] == "sex"
            else (row, study.of_treatment(float(row["level"]), males))
            for group in groups
            for row in group["effects"]
        )
    if sex := _average_of_sex(record):
        found["Average"] = _covers([(sex[0], 0.3 - 0.4 * rows.treated.mean())])
    for curve in record.get("curves", []):
        found["Band"] = _covers(
            (point, study.of_age(point["value"]) - study.of_age(curve["reference"]))
            for point in curve["points"]
            if point["se"]
        )
    return found


def rejections(record):
    """For each kind of test, the share with a p-value below 0.05."""
    exposure = record["exposure"]
    rows = {
        "Difference": record.get("marginal", [])[:1],
        "Ratio": record.get("marginal", [])[1:],
        "Subgroups": [row for group in exposure["subgroups"] for row in group["effects"]],
        "Interaction": [group["test"] for group in exposure["subgroups"]],
        "Any effect": [exposure["test"]] if "test" in exposure else [],
        "Average": _average_of_sex(record),
        "Curve": [curve["test"] for curve in record.get("curves", [])],
    }
    return {k: np.mean([row["p_value"] < 0.05 for row in own]) for k, own in rows.items() if own}


def measure(name, has_effect, seed):
    study = draw(name, has_effect, seed)
    with warnings.catch_warnings(action="ignore"):
        result = dissd.fit(study.observed, **study.options)
    if not result.valid:
        return {}
    return coverage(study, result.to_dict()) if has_effect else rejections(result.to_dict())


def _average_of_sex(record):
    averages = record.get("interactions", {}).get("averages", [])
    return [row for row in averages if row["name"] == "sex[T.male]" and row["se"]]


def _covers(pairs):
    return np.mean([row["ci_low"] <= truth <= row["ci_high"] for row, truth in pairs])


def summarise(results):
    frame, tables = pd.DataFrame(results), []
    for has_effect, kinds in ((True, COVERAGE), (False, LEVELS)):
        rows = []
        for name, cell in frame[frame.has_effect == has_effect].groupby("regime", sort=False):
            figures = pd.DataFrame(cell.figures.tolist(), columns=kinds)
            shares = {k: "" if np.isnan(v) else f"{100 * v:.1f}" for k, v in figures.mean().items()}
            runs, failed = len(cell), int(figures.isna().all(axis=1).sum())
            count = f"{runs - failed}, and {failed} without an answer" if failed else runs
            rows.append({"Study": name, "Runs": count} | shares)
        tables.append(markdown(rows))
    return "Coverage, in percent:\n\n{}\n\nRejections at 5% without an effect:\n\n{}".format(
        *tables
    )


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.calibration.effects")
    parser.add_argument("--out", type=Path, default=Path("build/effects.jsonl"))
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--regimes", nargs="+", choices=REGIMES, default=list(REGIMES))
    arguments = parser.parse_args()
    done = {(r["regime"], r["has_effect"], r["seed"]) for r in read_results(arguments.out)}
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.repeats)
    runs = [(n, e, seed) for seed in seeds for n in arguments.regimes for e in (True, False)]
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with arguments.out.open("a") as file, threadpool_limits(1):
        for run in (run for run in runs if run not in done):
            found = dict(zip(("regime", "has_effect", "seed"), run, strict=True))
            line = json.dumps(found | {"figures": measure(*run)})
            print("\n" + line, end="", file=file, flush=True)
    print(summarise(read_results(arguments.out)))


if __name__ == "__main__":
    main()
