"""A Cox model's tests under the null: `python -m benchmarks.calibration.trends`.

Hazards are proportional, and effects are the same at all sites.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import log_ndtr
from threadpoolctl import threadpool_limits

import dissd
from benchmarks.calibration.summary import markdown, pooled_share
from benchmarks.calibration.survival import followed

MODEL = {"site_column": "site", "loss": "cox", "formula": "Surv(time, y) ~ a + b + c + code"}


def patients(rng, rows=1000, sites=6, censored=0.5, unlike=True, visits=1):
    """Three numbers, and a code in a tenth of the patients. Two of the numbers have effects."""
    patient = np.arange(rows) // visits
    frame = pd.DataFrame(rng.normal(size=(rows, 3))[patient], columns=["a", "b", "c"])
    frame = frame.assign(code=1 * (patient % 10 == 0), site=patient // 10 % sites, id=patient)
    noise = -log_ndtr((rng.normal(size=rows)[patient] + rng.normal(size=rows)) / 2**0.5)
    eta, site = (0.5 * frame.a - 0.3 * frame.b).to_numpy(), frame.site.to_numpy()
    time, event = followed(rng, eta, site, censored=censored, unlike=unlike, noise=noise)
    return frame.assign(time=time, y=event)


def case_cohort(rng):
    frame = patients(rng, 4000, censored=0.9).assign(w=lambda f: np.where(f.y, 1, 5))
    return frame[rng.random(len(frame)) < 1 / frame.w]


def with_gaps(rng):
    frame = patients(rng)
    return frame.assign(a=frame.a.mask(rng.random(len(frame)) < 0.15 + 0.3 * frame.y))


STUDIES = {
    "500 events": (patients, {"by_site": True}),
    "80 events": (partial(patients, censored=0.92), {"by_site": True}),
    "Clusters of 4": (partial(patients, visits=4), {"cluster": "id", "by_site": True}),
    "Case-cohort weights": (case_cohort, {"weights": "w", "by_site": True}),
    "Imputed": (with_gaps, {"impute": 10}),
}


def p_values(frame, options):
    with warnings.catch_warnings(action="ignore"):
        record = dissd.fit(frame, **MODEL, **options).to_dict()
    trends = record["survival"]["proportional_hazards"]
    kinds = {"Trend": trends[:-1], "All trends": trends[-1:], "Sites": record.get("heterogeneity")}
    return {
        kind: [test["p_value"] for test in tests or () if test["p_value"] is not None]
        for kind, tests in kinds.items()
    }


def rejected(runs):
    counts = np.array([(sum(p < 0.05 for p in run), len(run)) for run in runs])
    if not counts[:, 1].any():
        return "-"
    share, error = 100 * np.array(pooled_share(*counts.T))
    return f"{share:.1f} ({error:.1f})"


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.calibration.trends")
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=10_000)
    arguments = parser.parse_args()
    seeds, rows = range(arguments.first_seed, arguments.first_seed + arguments.repeats), []
    with threadpool_limits(1):
        for name, (draw, options) in STUDIES.items():
            runs = pd.DataFrame(p_values(draw(np.random.default_rng(s)), options) for s in seeds)
            rows.append({"Study": name} | {kind: rejected(runs[kind]) for kind in runs})
    print(markdown(rows))


if __name__ == "__main__":
    main()
