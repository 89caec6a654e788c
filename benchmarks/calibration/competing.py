"""Patients with two causes whose true risks are known, and the survival studies made of them."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import gamma, gammainc

import dissd

EFFECT, SHARE = 0.5, 0.4
"""The log ratio of `x` on the first cause, and that cause's share where x is 0. `arm` has none."""
COX = {"site_column": "site", "loss": "cox"}


def patients(rng, kind, rows=600, uneven_censoring=False):
    """Status 1 follows the model of this kind, 2 competes with it, and 0 is censored."""
    frame = pd.DataFrame({"x": rng.normal(size=rows), "arm": rng.integers(0, 2, rows)})
    site, risk = np.arange(rows) % 4, np.exp(EFFECT * frame.x)
    other = rng.exponential(np.exp(0.4 * frame.x) / (1 - SHARE))
    if kind == "cause-specific":
        own = rng.exponential(1 / (SHARE * risk))
        time, cause = np.minimum(own, other), 1 + (other < own)
    else:  # As Fine and Gray drew theirs.
        level = (1 - rng.random(rows) ** (1 / risk)) / SHARE
        time = np.where(level < 1, -np.log(np.maximum(1 - level, 1e-300)), other)
        cause = 1 + (level >= 1)
    end = rng.uniform(0, 3 + site) * np.exp(-0.7 * frame.arm * uneven_censoring)
    return frame.assign(site=site, time=np.minimum(time, end), status=cause * (time <= end))


def true_incidence(frame, kind, time):
    risk = np.exp(EFFECT * frame.x)
    if kind == "fine-gray":
        return 1 - (1 + SHARE * np.expm1(-time)) ** risk
    total = SHARE * risk + (1 - SHARE) * np.exp(-0.4 * frame.x)
    return -SHARE * risk / total * np.expm1(-total * time)


def holds(row, truth):
    """An end that is None was not reached."""
    return row["ci_low"] is not None and row["ci_low"] <= truth <= (row["ci_high"] or np.inf)


def competing(rng, kind, **how):
    model = {"formula": "Surv(time, status) ~ x + arm", "exposure": "arm", "time_grid": [1]}
    record = dissd.fit(
        patients(rng, kind, **how), **COX, **model, competing=kind, event=1
    ).to_dict()
    (x, arm), survival, (nodes, weights) = record["terms"], record["survival"], hermegauss(30)
    truth = np.average(true_incidence(pd.DataFrame({"x": nodes}), kind, 1), weights=weights)
    table = survival["cumulative_incidence"]
    at = table["times"].index(1)
    return {
        "Ratio holds": holds(x, EFFECT),
        "Ratio without an effect rejects": arm["p_value"] < 0.05,
        "Incidence holds": [
            c["ci_low"][at] <= truth <= c["ci_high"][at] for c in table["curves"][:2]
        ],
        "Log-rank rejects": survival["log_rank"]["p_value"] < 0.05,
        "Proportional hazards rejects": survival["proportional_hazards"][-1]["p_value"] < 0.05,
    }


def summaries(rng, rows, shape):
    """Two arms alike, with Weibull times."""
    time, end = rng.weibull(shape, rows), rng.uniform(0, 4, rows)
    frame = pd.DataFrame({"time": np.minimum(time, end), "y": 1 * (time <= end)})
    frame = frame.assign(site=frame.index % 3, arm=frame.index % 2)
    model = {"formula": "Surv(time, y) ~ strata(arm)", "time_grid": [1]}
    survival = dissd.fit(frame, **COX, **model).to_dict()["survival"]
    curves, horizon = (survival["kaplan_meier"].get(key, 0) for key in ("curves", "horizon"))
    mean = gamma(1 + 1 / shape) * gammainc(1 / shape, horizon**shape)
    return {
        "Median holds": [
            holds(c["median"], np.log(2) ** (1 / shape)) for c in curves if "median" in c
        ],
        "Restricted mean holds": [holds(c["restricted_mean"], mean) for c in curves if horizon],
        "Its difference rejects": [
            c["restricted_mean_difference"]["p_value"] < 0.05 for c in curves[1:] if horizon
        ],
        "Log-rank rejects": survival["log_rank"]["p_value"] < 0.05,
    }


STUDIES = {
    "Cause-specific": partial(competing, kind="cause-specific"),
    "Fine-Gray": partial(competing, kind="fine-gray"),
    "Fine-Gray, censoring by arm": partial(competing, kind="fine-gray", uneven_censoring=True),
    "200 patients, rising hazard": partial(summaries, rows=200, shape=1.5),
    "3,000 patients, falling hazard": partial(summaries, rows=3000, shape=0.7),
}
