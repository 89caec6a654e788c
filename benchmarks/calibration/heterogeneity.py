"""The heterogeneity test under the null: `python -m benchmarks.calibration.heterogeneity`.

It takes the covariates and the 54 hospitals of `medpar.csv`, with outcomes that have no effect.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dissd
from benchmarks.calibration.summary import markdown, pooled_share

MODEL = {"formula": "y ~ hmo + white + age80 + type", "site_column": "provnum", "by_site": True}
OUTCOMES = {
    "Normal noise": ("linear", lambda rng, frame: rng.normal(size=len(frame))),
    "Shuffled deaths": ("logistic", lambda rng, frame: rng.permutation(frame["died"].to_numpy())),
    "Shuffled stays": ("poisson", lambda rng, frame: rng.permutation(frame["los"].to_numpy())),
}


def rejections(frame, loss, outcome, seed):
    with warnings.catch_warnings(action="ignore"):
        y = outcome(np.random.default_rng(seed), frame)
        tests = dissd.fit(frame.assign(y=y), loss=loss, **MODEL).to_dict()["heterogeneity"]
    found = [test["p_value"] < 0.05 for test in tests if test["p_value"] is not None]
    return sum(found), len(found)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.calibration.heterogeneity")
    parser.add_argument("--data", type=Path, required=True, help="holds medpar.csv")
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=10_000)
    arguments = parser.parse_args()
    frame = pd.read_csv(arguments.data / "medpar.csv", dtype={"provnum": str})
    seeds, rows = range(arguments.first_seed, arguments.first_seed + arguments.repeats), []
    with threadpool_limits(1):
        for name, (loss, outcome) in OUTCOMES.items():
            counts = pd.DataFrame([rejections(frame, loss, outcome, seed) for seed in seeds])
            share, error = 100 * np.array(pooled_share(counts[0], counts[1]))
            cells = {"Tests": counts[1].sum(), "Rejected, %": f"{share:.1f} ({error:.1f})"}
            rows.append({"Outcome": name, "Loss": loss} | cells)
    print(markdown(rows))


if __name__ == "__main__":
    main()
