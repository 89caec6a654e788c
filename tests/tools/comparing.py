"""Patients for comparisons, and hospitals that compare them."""

import numpy as np
import pandas as pd
from scipy.special import expit

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Policy
from dissd.results.compare.comparison import Comparison
from dissd.strategy.analyses.compare import compare

CONFOUNDERS = "age + sex + ward"


def patients(loss="logistic", rows=900, seed=0, controls=0, hidden=0.0, strength=1.0):
    """`arm` raises `y`, and none of the controls. `hidden` moves the arm and every outcome."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"site": np.resize(["north", "south", "west"], rows)})
    frame["age"], frame["sex"] = rng.normal(60, 10, rows), rng.integers(2, size=rows)
    frame["ward"] = rng.choice(["a", "b", "c"], rows)
    risk = 0.06 * (frame.age - 60) + 0.5 * frame.sex - 0.5 * (frame.ward == "b")
    risk += 0.4 * (frame.site == "south") + hidden * rng.normal(size=rows)
    frame["arm"] = 1 * (rng.random(rows) < expit(strength * risk - 0.3))
    for name in ["y", *(f"nc_{k}" for k in range(controls))]:
        eta = 0.7 * risk + 0.4 * frame.arm * (name == "y")
        if loss == "cox":
            time, end = 30 * rng.exponential(np.exp(-eta)), rng.uniform(10, 90, rows)
            frame[name], frame[f"{name}_days"] = 1 * (time <= end), np.minimum(time, end)
        elif loss == "linear":
            frame[name] = 70 + 5 * (eta + rng.normal(size=rows))
        elif loss == "poisson":
            frame[name] = rng.poisson(np.exp(eta))
        else:
            frame[name] = 1 * (rng.random(rows) < expit(eta - 0.7))
    return frame


def model(loss, **more):
    left = "Surv(y_days, y)" if loss == "cox" else "y"
    return {"treatment": "arm", "loss": loss, "formula": f"{left} ~ {CONFOUNDERS}"} | more


def compared(frame, loss="logistic", **more):
    return dissd.compare(frame, site_column="site", **model(loss, **more))


def at_hospitals(frame, inputs, policy=Policy(), **running):  # noqa: B008
    """The comparison and the hospitals, whose codebook lists every column."""
    hospitals = Hospitals(frame, policy, site_column="site", outcome="y", **running)
    return Comparison(hospitals.run(compare, inputs=inputs).to_dict()), hospitals


def effect(found, estimator, measure, outcome="y"):
    return found.effects.set_index(["outcome", "estimator", "measure"]).loc[
        outcome, estimator, measure
    ]
