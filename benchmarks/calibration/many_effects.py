"""Many weak effects, dense confounding and unlike sites.

Run `python -m benchmarks.calibration.many_effects --data FOLDER`, which holds `crime.csv`. It
resumes from its results file.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import dissd
from benchmarks.calibration.real_columns import real_columns
from benchmarks.calibration.runner import study_command
from benchmarks.calibration.summary import markdown

DOUBTS = {"many_effects", "weak_effects", "too_little_information", "imbalance", "sites_differ"}


def codes(rng, rows, terms):
    """Codes that follow 40 illnesses. Each of the last tenth is the parent of five others."""
    world, leaves = np.random.default_rng(0), terms - terms // 10
    illness = world.integers(40, size=leaves)
    rate = 0.03 * (1 + world.permutation(leaves) / 30) ** -0.6
    parts = []
    for size in np.diff([*range(0, rows, 5000), rows]):
        is_ill = rng.random((size, 40)) < rng.gamma(3, 0.1 / 3, (size, 1))
        x = rng.random((size, leaves), np.float32) < rate * (0.5 + 11.5 * is_ill)[:, illness]
        families = np.argsort(illness)[: 5 * (terms - leaves)].reshape(-1, 5)
        parts.append(sparse.csr_array(np.hstack([x, x[:, families].any(axis=2)]), dtype=float))
    return sparse.vstack(parts, "csr")


def normal(rng, rows, terms, correlation=0.0):
    x = rng.normal(size=(rows, terms))
    for k in range(1, terms if correlation else 0):
        x[:, k] = correlation * x[:, k - 1] + np.sqrt(1 - correlation**2) * x[:, k]
    return x


def dealt(x, y):
    return [(x[k::5], y[k::5]) for k in range(5)]


def outcome(rng, eta, loss):
    return (
        eta + rng.normal(size=len(eta))
        if loss == "linear"
        else 1.0 * (rng.random(len(eta)) < expit(eta - 1))
    )


def weak(rng, _, rows, terms, loss="linear", correlation=0.0, pool=0, size=1.5, **options):
    """Two fifths of the terms have effects, of about `size` standard errors."""
    x = normal(rng, rows + pool, terms, correlation)
    unit = (1 if loss == "linear" else 2.4) / np.sqrt(rows)
    truth = size * unit * rng.normal(size=terms) * (rng.random(terms) < 0.4) * 1.25
    sites = dealt(x[:rows], outcome(rng, x[:rows] @ truth, loss))
    return sites, truth, {"loss": loss, "unlabelled": x[rows:] if pool else None, **options}


def weak_on_crime(rng, folder):
    x = real_columns("crime", folder)[0]
    truth = 0.06 * rng.normal(size=x.shape[1]) * (rng.random(x.shape[1]) < 0.4)
    return dealt(x, outcome(rng, x @ truth, "linear")), truth, {}


def confounded(columns, loss, effect, rng, folder, **options):
    """A third of the terms move the exposure, and a little the outcome."""
    x = columns(rng, folder)
    u = x @ (rng.normal(size=x.shape[1]) * (rng.random(x.shape[1]) < 1 / 3))
    u = (u - u.mean()) / u.std()
    treated = 1.0 * (rng.random(len(u)) < expit(u - 0.5))
    y = outcome(rng, effect * treated + (0.5 if loss == "logistic" else 0.35) * u, loss)
    both = sparse.hstack([treated[:, None], x], "csr") if sparse.issparse(x) else np.c_[treated, x]
    return dealt(both, y), np.array([effect]), {"loss": loss, "exposure": "x0", **options}


def unlike_sites(rng, _, loss):
    site, x = np.arange(1500) % 5, rng.normal(size=(1500, 20))
    x[:, :8] += 0.5 * rng.normal(size=(5, 8))[site]
    return (
        dealt(x, outcome(rng, 0.5 * rng.normal(size=5)[site], loss)),
        np.zeros(20),
        {"loss": loss},
    )


def visits(rng, _, varies):
    """Six visits of 300 patients. A lab value is constant and half lack it, or it varies."""
    patient = np.repeat(np.arange(300), 6)
    lab, z, own = rng.normal(size=(3, 300))[:, patient]
    lab = lab + varies * 0.5 * rng.normal(size=1800)
    y = 0.5 * lab + 0.3 * z + own + 0.5 * rng.normal(size=1800)
    is_gap = (rng.random(300) < 0.5 - 0.2 * varies)[patient] | (rng.random(1800) < 0.3 * varies)
    frame = pd.DataFrame({"id": patient, "lab": np.where(is_gap, np.nan, lab), "z": z, "y": y})
    options = {
        "formula": "y ~ lab + z",
        "cluster": "id",
        "impute": 8,
        "seed": int(rng.integers(2**30)),
    }
    return [frame[patient % 3 == k] for k in range(3)], np.array([0.5]), options


NET = {"select": "elastic-net"}
REGIMES = {
    "100 terms, 1,000 rows": partial(weak, rows=1000, terms=100),
    "200 terms, 4,000 rows, logistic": partial(weak, rows=4000, terms=200, loss="logistic"),
    "300 terms, 1,000 rows": partial(weak, rows=1000, terms=300),
    "The same, logistic net": partial(weak, rows=1000, terms=300, loss="logistic", **NET),
    "The same, correlated, with a pool": partial(
        weak, rows=1000, terms=300, correlation=0.5, pool=3000
    ),
    "400 terms, 300 rows": partial(weak, rows=300, terms=400, **NET),
    "Crime's columns": weak_on_crime,
    "Unlike sites": partial(unlike_sites, loss="linear"),
    "Unlike sites, logistic": partial(unlike_sites, loss="logistic"),
    "Visits, constant gaps": partial(visits, varies=False),
    "Visits, varying gaps": partial(visits, varies=True),
}
for name, (columns, loss, effect) in {
    "100 columns": (lambda rng, _: normal(rng, 1000, 100), "linear", 0.25),
    "crime's columns": (lambda _, folder: real_columns("crime", folder)[0], "linear", 0.15),
    "600 codes": (lambda rng, _: codes(rng, 10_000, 600), "logistic", 0.17),
    "400 columns, 400 rows": (lambda rng, _: normal(rng, 400, 400), "linear", 0.4),
}.items():
    REGIMES[f"Null exposure, {name}"] = partial(confounded, columns, loss, 0.0)
    REGIMES[f"Real exposure, {name}"] = partial(confounded, columns, loss, effect)


def run(regime, seed, folder):
    sites, truth, options = REGIMES[regime](np.random.default_rng(seed), folder)
    with warnings.catch_warnings(action="ignore"):
        result = dissd.fit(sites, **options)
    table, record = result.table[1 : 1 + len(truth)], result.to_dict()
    covers, is_real = ((table.ci_low <= truth) & (truth <= table.ci_high)).to_numpy(), truth != 0
    return {
        "regime": regime,
        "seed": seed,
        "Zeros covered": covers[~is_real].mean() if not is_real.all() else None,
        "Effects covered": covers[is_real].mean() if is_real.any() else None,
        "Exposure significant": float(table.p_value.iloc[0] < 0.05)
        if "exposure" in options
        else None,
        "Warned": float(any(notice["code"] in DOUBTS for notice in record["notices"])),
        "model": record["settings"]["select"],
        "rounds": result.rounds,
    }


def summary(results):
    rows = []
    for regime, runs in pd.DataFrame(results).groupby("regime", sort=False):
        shares = (
            runs[["Zeros covered", "Effects covered", "Exposure significant", "Warned"]]
            .astype(float)
            .mean()
        )
        row = {
            key: "" if np.isnan(share) else f"{100 * share:.1f}" for key, share in shares.items()
        }
        models = ", ".join(f"{model} {count}" for model, count in runs.model.value_counts().items())
        rows.append(
            {"Regime": regime, **row, "Runs": models, "Exchanges": f"{runs.rounds.median():.0f}"}
        )
    return markdown(rows)


if __name__ == "__main__":
    study_command("many_effects", REGIMES, run, summary)
