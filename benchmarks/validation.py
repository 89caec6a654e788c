"""Do a validation's intervals hold, and how close is the one-step fit to the refits?

python -m benchmarks.validation stored [RUNS]     a fixed, miscalibrated model at four new sites
python -m benchmarks.validation held-out [RUNS]   --validate, against its own models' truth
python -m benchmarks.validation one-step [RUNS]   the default policy beside the full refits
"""

import logging
import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit
from scipy.stats import rankdata

import dissd
from benchmarks.hospitals import Hospitals
from dissd.validation.figures import MEASURES

SHIFTS = {"a": -0.3, "b": 0.0, "c": 0.1, "d": 0.4}
EFFECTS = np.array([0.8, -0.5, 0.3])


def patients(loss, rows, seed, *, columns=3, effect=1.0, level=-1.0, visits=1, gaps=0.0):
    """Four sites with unlike baselines. A patient's visits share covariates and a frailty."""
    rng = np.random.default_rng(seed)
    patient = np.arange(rows) // visits
    x = rng.normal(size=(rows, columns))[patient]
    site = np.array(list(SHIFTS))[patient % 4]
    eta = level + effect * x[:, :3] @ EFFECTS + np.array(list(SHIFTS.values()))[patient % 4]
    eta += (visits > 1) * rng.normal(size=rows)[patient]
    frame = pd.DataFrame(np.where(rng.random(x.shape) < gaps, np.nan, x)).add_prefix("x")
    frame = frame.assign(site=site, id=patient, w=rng.uniform(0.2, 3, rows))
    if loss == "cox":
        time, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 4, rows)
        return frame.assign(time=np.minimum(time, end), y=1.0 * (time < end))
    if loss == "logistic":
        return frame.assign(y=1.0 * (rng.random(rows) < expit(eta)))
    if loss == "poisson":
        return frame.assign(y=1.0 * rng.poisson(np.exp(eta / 2 + 1) * rng.gamma(4, 0.25, rows)))
    return frame.assign(y=10 + eta + rng.standard_t(8, rows))


def model_of(loss, columns=3, **options):
    left = "Surv(time, y)" if loss == "cox" else "y"
    formula = f"{left} ~ " + " + ".join(f"x{k}" for k in range(columns))
    return {"site_column": "site", "formula": formula, "loss": loss, **options}


def covered(row, truth):
    """No interval counts as a miss."""
    ends = {name: (row.get(f"{name}_low"), row.get(f"{name}_high")) for name in truth}
    return {name: None not in own and own[0] <= truth[name] <= own[1] for name, own in ends.items()}


STORED = {
    "logistic": ("logistic", {}, {}),
    "logistic, 4% events": ("logistic", {"level": -3.7}, {}),
    "logistic, no effect": ("logistic", {"effect": 0.0}, {}),
    "weights and clusters": ("logistic", {"visits": 3}, {"weights": "w", "cluster": "id"}),
    "site intercepts": ("logistic", {}, {"site_intercepts": True}),
    "linear": ("linear", {}, {}),
    "median": ("median", {}, {}),
    "poisson": ("poisson", {}, {}),
    "cox": ("cox", {}, {}),
}


def stored(runs):
    """The truth is the same validation on 400,000 rows. Tests check its estimates elsewhere."""
    for name, (loss, world, options) in STORED.items():
        fitted = patients(loss, 2000, 1, **world | {"effect": 1.3})
        result = dissd.fit(fitted, **model_of(loss, **options))

        def judged(rows, seed, loss=loss, world=world, result=result):
            frame = patients(loss, rows, seed, **world)
            at = {"at": 1.5} if loss == "cox" else {}
            return dissd.validate(result, frame, site_column="site", **at).to_dict()["validation"]

        truths = [{m: row[m] for m in MEASURES if row.get(m)} for row in judged(400_000, 2)]
        found = [list(map(covered, judged(1200, 20_000 + run), truths)) for run in range(runs)]
        yield f"{name}: all sites", pd.DataFrame([own[0] for own in found]).mean()
        yield f"{name}: one site", pd.DataFrame([r for own in found for r in own[1:]]).mean()


def held_out(runs):
    """The truth is how the four models without a site do on 40,000 new rows, by statsmodels."""
    for name, effect in {"effects": 1.0, "weak effects": 0.25, "no effect": 0.0}.items():
        found = []
        for run in range(runs):
            new = patients("logistic", 40_000, 50_000 + run, columns=10, effect=effect)
            x, y = np.column_stack([np.ones(len(new)), new.filter(like="x")]), new.y.to_numpy()
            frame = patients("logistic", 1200, 20_000 + run, columns=10, effect=effect)
            eta = np.zeros(len(new))
            for k, site in enumerate(SHIFTS):
                rest, at = frame[frame.site != site], slice(k, None, len(SHIFTS))
                fit = sm.Logit(rest.y, sm.add_constant(rest.filter(like="x"))).fit(disp=0)
                eta[at] = x[at] @ fit.params
            truth = {
                "auc": (rankdata(eta)[y > 0].mean() - (y.sum() + 1) / 2) / (1 - y).sum(),
                "brier": np.mean((y - expit(eta)) ** 2),
                "calibration_slope": sm.Logit(y, sm.add_constant(eta)).fit(disp=0).params[1],
                "observed_over_expected": y.sum() / expit(eta).sum(),
            }
            result = dissd.fit(frame, **model_of("logistic", 10), validate=True)
            row = result.to_dict()["validation"][0]
            found.append(covered(row, truth) | {"auc too high": row["auc_low"] > truth["auc"]})
        yield name, pd.DataFrame(found).mean()


ONE_STEP = {
    "10 terms": ({"columns": 10}, {}),
    "200 terms, sparse": ({"columns": 200}, {}),
    "200 terms, sparse, weak effects": ({"columns": 200, "effect": 0.5}, {}),
    "10 terms, 30% gaps": ({"columns": 10, "gaps": 0.3}, {"impute": 10}),
}


def one_step(runs):
    """One step less the refits, in standard errors of the refits' figure."""
    logging.disable(logging.WARNING)
    for name, (world, options) in ONE_STEP.items():
        found = []
        for run in range(runs):
            frame = patients("logistic", 1200, 20_000 + run, **world)
            model = model_of("logistic", world["columns"], validate=True, **options)
            results = Hospitals(frame, **model).run(), dissd.fit(frame, **model)
            near, exact = (result.to_dict()["validation"][0] for result in results)
            errors = {
                m: (exact[f"{m}_high"] - exact[f"{m}_low"]) / 3.92 for m in MEASURES if exact.get(m)
            }
            found.append({m: (near[m] - exact[m]) / se for m, se in errors.items() if near[m]})
        yield f"{name}: mean", pd.DataFrame(found).mean()
        yield f"{name}: SD", pd.DataFrame(found).std()


if __name__ == "__main__":
    studies = {"stored": (stored, 400), "held-out": (held_out, 400), "one-step": (one_step, 30)}
    study, usual = studies[sys.argv[1]]
    for label, figures in study(int(sys.argv[2]) if sys.argv[2:] else usual):
        print(f"{label}:", ", ".join(f"{k} {v:.3f}" for k, v in figures.items()), flush=True)
