"""Seeded fits whose numbers are pinned in fits.json.

After a change that is meant to move them: `python -m tests.golden.fits NAME...`, or `all`,
with `tests/tools` on the PYTHONPATH.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from helpers import LOSSES, clinic

import dissd
from benchmarks.calibration import gap_regimes
from benchmarks.calibration.regimes import draw
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Policy
from dissd.data.synthetic import paper_study
from dissd.protocol.disclosure import PERMISSIONS

STORE = Path(__file__).with_suffix(".json")
MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward"}
_MOST_TERMS = 40


def simulated(loss, seed, *, pool=400, p=120, **options):
    study = paper_study(loss, sites=5, rows=200, pool=pool, p=p, signals=6, seed=seed)
    return dissd.fit(study.sites, loss=loss, unlabelled=study.unlabelled, **options)


def few_rows(seed):
    return dissd.fit(paper_study("linear", sites=2, rows=30, pool=0, p=400, seed=seed).sites)


def regime(name, loss, seed):
    study = draw(name, loss, seed).merged()
    options = {"select": "sparse"} | study.options
    return dissd.fit(study.sites, loss=loss, unlabelled=study.unlabelled, **options)


def clinics(data, seed, **options):
    return dissd.fit(clinic(data, seed=seed), **({"loss": data} | MODEL | options))


def governed(loss, seed, policy, **options):
    study = paper_study(loss, sites=4, rows=120, pool=400, p=80, signals=5, seed=seed)
    return Hospitals(study.sites, policy, pool=study.unlabelled, loss=loss, **options).run()


def imputed(loss, seed, terms):
    study = gap_regimes.simulated(np.random.default_rng(seed), loss, terms=terms, rows=800)
    return dissd.fit(study.sites(full=False), loss=loss, impute=5)


FITS = {
    **{f"sparse-{loss}": partial(simulated, loss, 1) for loss in LOSSES},
    **{f"all-{loss}": partial(clinics, loss, 2) for loss in LOSSES},
    **{f"paper-{loss}": partial(simulated, loss, 3, method="paper") for loss in LOSSES},
    "paper-random": partial(simulated, "huber", 4, method="paper", start="random", p=60),
    "paper-proximal": partial(simulated, "logistic", 5, method="paper", start="proximal"),
    "site-pool": partial(simulated, "linear", 6, pool=0, keep=["x50"]),
    "sharded": partial(simulated, "logistic", 7, pool=0, sharded=True, adjust="bh"),
    "correlated": partial(regime, "correlated", "linear", 8),
    "near-threshold": partial(regime, "near-threshold", "huber", 9),
    "rare-columns": partial(regime, "rare-columns", "poisson", 10),
    "few-rows": partial(few_rows, 11),
    "site-intercepts-logistic": partial(regime, "site-intercepts", "logistic", 12),
    "site-intercepts-median": partial(regime, "site-intercepts-all", "median", 13),
    "quantile": partial(clinics, "linear", 14, loss="quantile", quantile=0.8, se="hc0"),
    "huber-sandwich": partial(clinics, "huber", 15, se="hc0", site_intercepts=True),
    "by-site": partial(clinics, "poisson", 16, by_site=True, test="ward", contrast="2*age - dose"),
    "spline": partial(clinics, "logistic", 17, formula="y ~ bs(age, df=4) + ward", se="model"),
    "clustered-by-site": partial(clinics, "linear", 18, se="cluster"),
    "imputed-all": partial(imputed, "poisson", 23, 12),
    "imputed-sparse": partial(imputed, "linear", 24, 60),
    "secure-sums": partial(simulated, "huber", 19, secure_sums=True),
    "policy-linear": partial(governed, "linear", 20, Policy()),
    "policy-logistic": partial(governed, "logistic", 21, Policy()),
    "policy-paper": partial(
        governed, "median", 22, Policy(allow=tuple(PERMISSIONS)), method="paper"
    ),
}


def pinned(name):
    """What is pinned of a fit. Beyond the first terms, totals stand in for the estimates."""
    with warnings.catch_warnings(action="ignore"):
        result = FITS[name]()
    record, table = result.to_dict(), result.table
    columns = table[["estimate", "se", "ci_low", "ci_high", "coefficient"]]
    others = [
        row for key in ("contrasts", "by_site", "leave_one_out") for row in record.get(key, [])
    ]
    numbers = {
        **{key: column.iloc[:_MOST_TERMS] for key, column in columns.items()},
        "totals": [*columns.abs().sum(), table.p_value.sum(), table.p_adjusted.sum()],
        "others": [row[key] for row in others for key in ("estimate", "se")],
        "tests": [
            row["p_value"] for key in ("tests", "heterogeneity") for row in record.get(key, [])
        ],
    }
    return {
        "status": result.status,
        "requests": " ".join(exchange["action"] for exchange in record["exchanges"]),
        "selected": " ".join(table.index[table.selected]),
        "warnings": result.warnings,
        "numbers": {key: list(map(_rounded, values)) for key, values in numbers.items()},
    }


def _rounded(value):
    return None if value is None or np.isnan(value) else float(f"{value:.10g}")


if __name__ == "__main__":
    stored = json.loads(STORE.read_text()) if STORE.exists() else {}
    stored |= {name: pinned(name) for name in (FITS if sys.argv[1:] == ["all"] else sys.argv[1:])}
    lines = (f"{json.dumps(name)}: {json.dumps(stored[name])}" for name in FITS)
    STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
