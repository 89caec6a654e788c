"""Real outcomes at real sites, with most labels hidden. The truth is the fit with every label.

Each run draws the patients again with replacement, so that the truth is that of a population. Run
`python -m benchmarks.calibration.real_proxies --data FOLDER`.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dissd
from benchmarks.calibration.summary import markdown

SUPPORT = {"loss": "logistic", "formula": "hospdead ~ age + sex + meanbp + hrt"}
AMES = {"formula": "log(SalePrice) ~ Q('Gr Liv Area') + Q('Year Built') + Fireplaces"}
AMES_PROXIES = ["Overall Qual", "Total Bsmt SF", "Kitchen Qual"]
OWN = {"site_intercepts": True}
STUDIES = {
    "SUPPORT": ("support", "dzgroup", "hospdead", 0.06, ["death", "days"], SUPPORT),
    "Ames": ("ames", "Neighborhood", "SalePrice", 0.15, AMES_PROXIES, AMES),
    "Ames, site intercepts": ("ames", "Neighborhood", "SalePrice", 0.15, AMES_PROXIES, AMES | OWN),
}
TRIMMED = "The same, without the five largest houses"
STUDIES[TRIMMED] = STUDIES["Ames, site intercepts"]


def measure(name, folder, seeds):
    file, site, outcome, share, proxies, options = STUDIES[name]
    frame = pd.read_csv(folder / f"{file}.csv", keep_default_na=False, na_values=[""])
    frame = frame[[c for c in frame if c in (site, *proxies) or c in options["formula"]]]
    if name == TRIMMED:
        frame = frame[frame["Gr Liv Area"] <= 4000]
    truth = dissd.fit(frame, site_column=site, **options).table.estimate
    truth, runs = truth[~truth.index.str.match(r"Intercept|site\[")], []
    for rng in map(np.random.default_rng, seeds):
        rows = frame.sample(frac=1, replace=True, random_state=rng, ignore_index=True)
        rows[outcome] = rows[outcome].where(rng.random(len(rows)) < share)
        record = dissd.fit(rows, site_column=site, proxy=proxies, **options).to_dict()
        table = pd.DataFrame(record["terms"]).set_index("name").loc[truth.index]
        (low, high), (alone_low, alone_high) = (
            (table[f"ci_low{end}"], table[f"ci_high{end}"]) for end in ("", "_labelled_only")
        )
        holds, alone = truth.between(low, high), truth.between(alone_low, alone_high)
        runs.append([holds.mean(), alone.mean(), ((high - low) / (alone_high - alone_low)).mean()])
    holds, alone, width = np.mean(runs, axis=0)
    shares = {"Covered": f"{100 * holds:.1f}", "Labels alone": f"{100 * alone:.1f}"}
    return {"Study": name, "Runs": len(runs), **shares, "Width": f"{width:.2f}"}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.calibration.real_proxies")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=10_000)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.repeats)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        print(markdown([measure(name, arguments.data, seeds) for name in arguments.studies]))


if __name__ == "__main__":
    main()
