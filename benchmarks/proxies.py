"""Wilms tumour: few central readings, and each hospital's own as the proxy.

    python -m benchmarks.proxies --data FOLDER

It resumes from its results file. `pip install ppi-python` adds the peer, on the pooled rows.
"""

import argparse
import json
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dissd
from benchmarks.calibration.runner import read_results
from benchmarks.calibration.summary import markdown
from benchmarks.measuring import cpu_timed, machine
from dissd.data.synthetic import chart_study

FIT = partial(dissd.fit, site_column="site", loss="logistic", formula="central ~ stage + age")
SUBCOHORT = 668


def ppi(frame):
    """PPI++, with the hospital's reading as the prediction."""
    from ppi_py import ppi_logistic_ci

    x = np.c_[np.ones(len(frame)), pd.get_dummies(frame.stage, drop_first=True), frame.age]
    x, known, guess = (
        x.astype(float),
        frame.central.notna().to_numpy(),
        1.0 * frame.local.to_numpy(),
    )
    labelled = x[known], frame.central[known].to_numpy(), guess[known]
    return ppi_logistic_ci(*labelled, x[~known], guess[~known], alpha=0.05)


def draw(children, labels, seed):
    kept = np.random.default_rng(seed).permutation(len(children)) < labels
    frame = children.assign(central=children.central.where(kept))
    seconds, result = cpu_timed(FIT, frame, proxy="local", repeats=1)
    terms = pd.DataFrame(result.to_dict()["terms"])
    found = {
        name: {key: terms[key + end].tolist() for key in ("estimate", "ci_low", "ci_high")}
        for name, end in (("dissd", ""), ("Labelled rows alone", "_labelled_only"))
    }
    found["dissd"] |= {"seconds": seconds, "rounds": result.rounds}
    if find_spec("ppi_py"):
        seconds, (low, high) = cpu_timed(ppi, frame, repeats=1)
        limits = {"estimate": (low + high) / 2, "ci_low": low, "ci_high": high}
        found["ppi_py"] = {key: own.tolist() for key, own in limits.items()} | {"seconds": seconds}
    return {"labels": labels, "seed": seed, "methods": found}


def summary(results, every):
    """Each cell holds the slopes' least and greatest. Bias is in the method's own spread."""
    truth, rows = every.table.estimate.to_numpy()[1:], []
    for labels in dict.fromkeys(result["labels"] for result in results):
        runs = pd.DataFrame([r["methods"] for r in results if r["labels"] == labels])
        measures = {}
        for method, own in runs.items():
            own = pd.DataFrame(own.dropna().tolist())
            estimate, low, high = (
                np.array(own[key].tolist(), float)[:, 1:]
                for key in ("estimate", "ci_low", "ci_high")
            )
            measures[method] = estimate, low, high, own
        alone, alone_low, alone_high, _ = measures["Labelled rows alone"]
        for method, (estimate, low, high, own) in measures.items():
            cells = {
                "Spread": estimate.std(axis=0) / alone.std(axis=0),
                "Bias": (estimate.mean(axis=0) - truth) / estimate.std(axis=0),
                "Width": np.median(high - low, axis=0) / np.median(alone_high - alone_low, axis=0),
                "Holds the full fit": ((low <= truth) & (truth <= high)).mean(axis=0),
            }
            rows.append(
                {"Labels": labels, "Method": method, "Draws": len(own)}
                | {key: f"{cell.min():.2f} to {cell.max():.2f}" for key, cell in cells.items()}
                | {"Seconds": f"{own.seconds.median():.3f}" if "seconds" in own else ""}
            )
    return markdown(rows)


def costs(children):
    """The time and exchanges of a fit with proxies, and of the same fit with every label."""
    kept = children.assign(central=children.central.where(children.subcohort == 1))
    studies = {"Wilms tumour": (kept, children, {"proxy": "local"}, {})}
    for name, settings, options in (
        ("10 terms", {}, {}),
        ("300 terms, sparse", {"x": 300}, {}),
        ("300 terms, net", {"x": 300}, {"select": "elastic-net"}),
    ):
        charts = chart_study(np.random.default_rng(10_000), **settings)
        frames = charts.frame, charts.frame.assign(y=charts.outcome)
        studies[name] = (
            *frames,
            {"proxy": ["codes", "notes"]},
            options | {"formula": charts.formula},
        )
    rows = []
    for name, (few, every, proxies, options) in studies.items():
        ours, result = cpu_timed(FIT, few, **proxies, **options)
        theirs, full = cpu_timed(FIT, every, **options)
        rows.append(
            {
                "Study": name,
                "With proxies": f"{ours:.2f} s, {result.rounds} exchanges",
                "With every label": f"{theirs:.2f} s, {full.rounds} exchanges",
                "Ratio": f"{ours / theirs:.1f}",
            }
        )
    return markdown(rows)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.proxies")
    parser.add_argument("--data", type=Path, required=True, help="holds nwtco.csv")
    parser.add_argument("--labels", type=int, default=SUBCOHORT)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=20_000)
    parser.add_argument("--costs", action="store_true", help="time it against every label")
    parser.add_argument("--out", type=Path, default=Path("wilms.jsonl"))
    arguments = parser.parse_args()
    children = pd.read_csv(arguments.data / "nwtco.csv")
    done = {(result["labels"], result["seed"]) for result in read_results(arguments.out)}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        with arguments.out.open("a") as file:
            for seed in range(arguments.first_seed, arguments.first_seed + arguments.draws):
                if (arguments.labels, seed) not in done:
                    print(json.dumps(draw(children, arguments.labels, seed)), file=file, flush=True)
        print(machine(), summary(read_results(arguments.out), FIT(children)), sep="\n\n")
        if arguments.costs:
            print("\n" + costs(children))


if __name__ == "__main__":
    main()
