"""Coverage of a comparison's intervals, beside propensity models fitted at each site alone.

Run `python -m benchmarks.calibration.comparisons`. It resumes from its results file.
"""

import argparse
import json
import time
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from threadpoolctl import threadpool_limits

import dissd
from benchmarks.calibration.many_effects import codes
from benchmarks.calibration.summary import markdown

FIRST_SEED, EFFECT = 10_000, 0.4


@dataclass(frozen=True)
class Study:
    """With `wrong`, that model also depends on a square and a product that are not terms."""

    runs: int
    rows: int = 2000
    sites: int = 5
    terms: int = 10
    loss: str = "linear"
    estimand: str = "overlap"
    wrong: str = ""
    strength: float = 0.9
    """The standard deviation of the treatment's log odds."""
    controls: int = 0
    hidden: float = 0.0


STUDIES = {
    "10 confounders, a binary outcome": Study(300, loss="logistic", estimand="ate"),
    "10, the propensity model wrong": Study(300, estimand="ate", wrong="propensity"),
    "10, the outcome model wrong": Study(300, estimand="att", wrong="outcome"),
    "10, poor overlap": Study(300, strength=2.5),
    "10, poor overlap, everyone": Study(300, strength=2.5, estimand="ate"),
    "10, twenty sites of 150": Study(150, rows=3000, sites=20, loss="logistic"),
    "10, hidden confounder": Study(120, loss="logistic", controls=50, hidden=0.5),
    "2,000 codes": Study(20, rows=5000, terms=2000, loss="logistic"),
    "2,000, the propensity model wrong": Study(
        24, rows=5000, terms=2000, estimand="ate", wrong="propensity"
    ),
    "2,000, the outcome model wrong": Study(
        24, rows=5000, terms=2000, estimand="att", wrong="outcome"
    ),
    "2,000, poor overlap": Study(4, rows=5000, terms=2000, strength=2.5),
    "2,000, twenty sites of 150": Study(20, rows=3000, sites=20, terms=2000),
}


def draw(study, seed, rows=None):
    """The confounders, sites, treatment, outcome and controls; and what the truth is made of."""
    rng, world, rows = np.random.default_rng(seed), np.random.default_rng(1), rows or study.rows
    if study.terms > 100:
        x = codes(rng, rows, study.terms)
        loads = world.normal(size=(2, study.terms)) * (world.random(study.terms) < 1 / 3)
    else:
        x = rng.normal(size=(rows, study.terms))
        x[:, ::2], loads = x[:, ::2] > 0.5, world.normal(size=(2, study.terms))
    shared, own = _standard(x, loads)
    site, hidden = np.arange(rows) % study.sites, study.hidden * rng.normal(size=rows)
    lean = np.linspace(-0.5, 0.5, study.sites)[site]
    bend = 0.3 * (np.minimum(own**2, 9) - 1) + 0.3 * np.clip(shared * own, -4, 4)
    e = expit(study.strength * shared - 0.4 + lean + hidden + bend * (study.wrong == "propensity"))
    treated = 1.0 * (rng.random(rows) < e)
    eta = 0.5 * shared + 0.3 * own + lean / 2 + hidden + bend * (study.wrong == "outcome")
    if study.loss == "linear":
        y, means = eta + EFFECT * treated + rng.normal(size=rows), (eta, eta + EFFECT)
    else:
        means = expit(eta - 1.2), expit(eta - 1.2 + EFFECT)
        y = 1.0 * (rng.random(rows) < np.where(treated, means[1], means[0]))
    # The outcome's share in the hidden confounder is drawn as each control's is.
    controls = [
        rng.random(rows) < expit(0.5 * shared + rng.uniform(0, 2) * hidden - 1.5)
        for _ in range(study.controls)
    ]
    if study.hidden:
        y = 1.0 * (rng.random(rows) < expit(0.5 * shared + rng.uniform(0, 2) * hidden - 1.5))
    return x, site, treated, y, controls, (e, means)


def _standard(x, loads):
    """Two scores of unit variance. That of many codes is taken from the rows."""
    if sparse.issparse(x):
        return [(score - score.mean()) / score.std() for score in (x @ loads.T).T]
    share = 0.3085375387
    mean, variance = (
        np.resize([share, 0], x.shape[1]),
        np.resize([share * (1 - share), 1], x.shape[1]),
    )
    return ((x - mean) @ loads.T / np.sqrt(loads**2 @ variance)).T


@cache
def truth(study):
    if study.hidden or study.loss == "linear":
        return 0.0 if study.hidden else EFFECT
    e, (untreated, treated) = draw(study, 0, 400_000 if study.terms < 100 else 30_000)[-1]
    tilt = {"overlap": e * (1 - e), "ate": np.ones_like(e), "att": e}[study.estimand]
    return float(np.average(treated - untreated, weights=tilt))


def each_site_alone(study, x, site, treated, y):
    """The weighted difference and its error, from a model at each site: a lasso, if it is wide."""
    e = np.zeros(len(y))
    for own in (site == k for k in range(study.sites)):
        model = LogisticRegression(C=1e4, max_iter=300)
        if study.terms > 100:
            lasso = {"penalty": "l1", "solver": "liblinear", "intercept_scaling": 10}
            model = LogisticRegressionCV(Cs=[0.1, 0.3, 1], cv=3, scoring="neg_log_loss", **lasso)
        rows = x[own]
        if sparse.issparse(rows):
            rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
        e[own] = model.fit(rows, treated[own]).predict_proba(rows)[:, 1]
    tilt = {"overlap": e * (1 - e), "ate": 1, "att": e}[study.estimand]
    arms = np.array([(1 - treated) / (1 - e), treated / e]) * tilt
    arms /= arms.sum(axis=1, keepdims=True)
    means = arms @ y
    return float(means[1] - means[0]), float(np.linalg.norm(arms * (y - means[:, None])))


def one_run(study, seed):
    x, site, treated, y, controls, _ = draw(study, seed)
    first = np.column_stack([treated, *controls])
    table = sparse.hstack([first, x], "csr") if sparse.issparse(x) else np.hstack([first, x])
    found = dissd.compare(
        [(table[site == k], y[site == k]) for k in range(study.sites)],
        treatment="x0",
        loss=study.loss,
        estimand=study.estimand,
        negative_control=[f"x{k + 1}" for k in range(study.controls)],
        unblind=True,
    )
    measure, true = "log_ratio" if study.hidden else "difference", truth(study)
    effects = found.effects
    own = effects[(effects.outcome == "y") & (effects.measure == measure)].set_index("estimator")
    robust, (alone, se) = own.loc["doubly_robust"], each_site_alone(study, x, site, treated, y)
    run = {
        "passed": bool(found.diagnostics.passed.all()),
        "covered": bool(robust.ci_low <= true <= robust.ci_high),
        "reach": (robust.ci_high - robust.estimate) / robust.se,
        "z": (robust.estimate - true) / robust.se,
        "weighted": bool(own.ci_low["weighted"] <= true <= own.ci_high["weighted"]),
        "alone": abs(alone - true) <= 1.96 * se,
        "alone_z": (alone - true) / se,
    }
    if study.controls:
        run["calibrated"] = bool(robust.calibrated_ci_low <= true <= robust.calibrated_ci_high)
    return run


def summary(runs):
    lines = []
    for name, own in pd.DataFrame(runs).groupby("study", sort=False):
        passed = own[own.passed]
        calibrated = passed.get("calibrated", pd.Series()).dropna()
        lines.append(
            {
                "Study": name,
                "Runs": len(own),
                "Passed": len(passed),
                "Covered, if passed": f"{passed.covered.mean():.1%}" if len(passed) else "",
                "Covered, all": f"{own.covered.mean():.1%}",
                "Mean z (SD)": f"{own.z.mean():.2f} ({own.z.std():.2f})",
                "Weighted": f"{own.weighted.mean():.1%}",
                "Calibrated": f"{calibrated.astype(float).mean():.1%}" if len(calibrated) else "",
                "Each site alone": f"{own.alone.mean():.1%}",
                "Its mean z": f"{own.alone_z.mean():.2f}",
            }
        )
    return markdown(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("comparisons.jsonl"))
    parser.add_argument("--only", default="", help="Run the studies whose names hold this.")
    parser.add_argument("--runs", type=int, help="Of each study.")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    given = parser.parse_args()
    given.results.touch()
    runs = list(map(json.loads, given.results.read_text().splitlines()))
    done, began = {(run["study"], run["seed"]) for run in runs}, time.process_time()
    warnings.simplefilter("ignore")
    for number, (name, study) in enumerate(STUDIES.items()):
        first = given.first_seed + 700 * number
        for seed in range(first, first + (given.runs or study.runs)) if given.only in name else ():
            if (name, seed) not in done:
                runs.append({"study": name, "seed": seed} | one_run(study, seed))
                with given.results.open("a") as file:
                    file.write(json.dumps(runs[-1]) + "\n")
    print(summary(runs), f"{time.process_time() - began:.0f} s", sep="\n")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
