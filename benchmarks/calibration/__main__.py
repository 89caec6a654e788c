"""The calibration study: `python -m benchmarks.calibration --data FOLDER`.

Run it again to resume, or to add repeats or methods to the same file.
"""

import argparse
import os
from pathlib import Path

from benchmarks.calibration.measure import METHODS
from benchmarks.calibration.regimes import COX, LOSSES, REGIMES
from benchmarks.calibration.runner import Run, read_results, run_with_progress
from benchmarks.calibration.summary import summarise

FIRST_REPORTED_SEED = 10_000
"""The estimator was tuned on seeds below this one."""
_MAIN = ("paper", "correlated", "crime")
_USUAL_REGIMES = {
    "default": tuple(REGIMES),
    "lasso": ("crime", "gusto", "riboflavin"),
    "hidimstat": ("independent", "paper", "crime"),
}
_ALL_LOSSES = ("default", "paper")
"""The other methods run with the linear loss alone."""


def _arguments():
    parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/calibration.jsonl"))
    parser.add_argument("--data", type=Path, help="holds crime.csv, gusto.csv and riboflavin.csv")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["default"])
    parser.add_argument("--regimes", nargs="+", choices=REGIMES)
    parser.add_argument("--losses", nargs="+", choices=LOSSES + COX, default=LOSSES + COX)
    parser.add_argument("--repeats", type=int, default=100, help="0 only prints the tables")
    parser.add_argument("--first-seed", type=int, default=FIRST_REPORTED_SEED)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    if not arguments.data and any(REGIMES[name].needs_data for name in arguments.regimes or ()):
        parser.error("the regimes on real columns need --data")
    return arguments


def _cells(arguments):
    for method in arguments.methods:
        for name in arguments.regimes or _USUAL_REGIMES.get(method, _MAIN):
            if arguments.data or not REGIMES[name].needs_data:
                losses = REGIMES[name].losses if method in _ALL_LOSSES else ("linear",)
                yield from ((method, name, loss) for loss in losses if loss in arguments.losses)


def main():
    arguments = _arguments()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.repeats)
    runs = [Run(*cell, seed) for seed in seeds for cell in _cells(arguments)]
    run_with_progress(runs, arguments.out, arguments.data, arguments.jobs)
    if results := read_results(arguments.out):
        print(summarise(results))


if __name__ == "__main__":
    main()
