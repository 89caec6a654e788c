"""Competing risks, survival summaries and how hospitals differ.

`python -m benchmarks.calibration.clinical RESULTS` runs the studies, and resumes a stopped run.
"""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.calibration import competing, variation
from benchmarks.calibration.runner import read_results
from benchmarks.calibration.summary import markdown, pooled_share


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.calibration.clinical")
    parser.add_argument("results", type=Path, help="A file to which each run's line is added.")
    parser.add_argument("--data", type=Path, help="The folder of medpar.csv.")
    parser.add_argument("--only", default="", help="The studies whose names hold this text.")
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=10_000)
    arguments = parser.parse_args()
    studies = competing.STUDIES | variation.STUDIES
    if arguments.data:
        studies |= {
            name: partial(own, folder=arguments.data) for name, own in variation.REAL.items()
        }
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.repeats)
    done = {(run["study"], run["seed"]) for run in read_results(arguments.results)}
    with (
        arguments.results.open("a") as file,
        threadpool_limits(1),
        warnings.catch_warnings(action="ignore"),
    ):
        for name in (name for name in studies if arguments.only in name):
            for seed in (seed for seed in seeds if (name, seed) not in done):
                found = studies[name](np.random.default_rng(seed))
                counts = {key: [int(np.sum(own)), np.size(own)] for key, own in found.items()}
                print(
                    "\n" + json.dumps({"study": name, "seed": seed, "counts": counts}),
                    end="",
                    file=file,
                    flush=True,
                )
    print(markdown(list(rows(studies, read_results(arguments.results)))))


def rows(names, results):
    for name in names:
        runs = [run["counts"] for run in results if run["study"] == name]
        for figure in runs[0] if runs else ():
            share, error = 100 * np.array(pooled_share(*np.array([run[figure] for run in runs]).T))
            yield {
                "Study": name,
                "Runs": len(runs),
                "Figure": figure,
                "%": f"{share:.1f} ({error:.1f})",
            }


if __name__ == "__main__":
    main()
