"""Validation by hand on pooled rows, with statsmodels and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import clinic, pooled_fit
from sklearn.metrics import r2_score, roc_auc_score

FORMULA = "y ~ age + dose + ward"
MODEL = {"site_column": "site", "formula": FORMULA}
SURVIVAL = {"site_column": "site", "formula": "Surv(days, y) ~ age + dose + ward", "loss": "cox"}
_FAMILIES = {
    "linear": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


def followed(rows=600, seed=0):
    """`clinic` with tied times, an event `y`, and a baseline hazard for each site."""
    frame, rng = clinic(rows=rows, seed=seed), np.random.default_rng(seed + 1)
    rate = np.exp(0.05 * (frame.age - 60) - 0.3 * frame.dose + (frame.site == "south"))
    days, end = np.ceil(20 * rng.exponential(1 / rate)), rng.integers(5, 80, rows)
    return frame.assign(days=np.minimum(days, end), y=1.0 * (days <= end))


def held_out_predictor(frame, loss, formula=FORMULA):
    eta = pd.Series(np.nan, frame.index)
    for _, rows in frame.groupby("site"):
        mean = pooled_fit(frame.drop(rows.index), formula, loss).predict(rows)
        eta[rows.index] = _FAMILIES[loss].link(mean)
    return eta


def by_hand(y, eta, loss, weights=None):
    y, eta, family = np.asarray(y), np.asarray(eta), _FAMILIES[loss]
    weights, mean = np.ones(len(y)) if weights is None else np.asarray(weights), family.fitted(eta)
    line = sm.GLM(y, sm.add_constant(eta), family, var_weights=weights).fit(tol=1e-12)
    found = {"n": len(y), "calibration_slope": line.params[1]}
    squares = np.average((y - mean) ** 2, weights=weights)
    if loss == "linear":
        found["mean_error"] = np.average(y - mean, weights=weights)
    else:
        found |= {"events": y.sum(), "observed_over_expected": weights @ y / (weights @ mean)}
    if loss == "logistic":
        return found | {"auc": roc_auc_score(y, eta, sample_weight=weights), "brier": squares}
    return found | {"r_squared": r2_score(y, mean, sample_weight=weights), "rmse": squares**0.5}


def rows_of(result):
    return {row["site"]: row for row in result.to_dict()["validation"]}


def assert_agrees(row, expected):
    """The overall AUC comes from bins, and the slope from a last, unchecked Newton step."""
    tolerances = {"auc": 1e-3 if row["site"] is None else 1e-9, "calibration_slope": 1e-4}
    for name, value in expected.items():
        assert row[name] == pytest.approx(value, abs=tolerances.get(name, 1e-7)), name


def assert_judges(result, frame, eta, loss, weights=None):
    found = rows_of(result)
    assert found.keys() == {None, *frame.site}
    for site, row in found.items():
        at = frame.site.notna() if site is None else frame.site == site
        own = None if weights is None else frame[weights][at]
        assert_agrees(row, by_hand(frame.y[at], eta[at], loss, own))


def pairs_by_hand(score, event, weight, start, stop, stratum):
    """For each row, its concordant pairs and all its pairs, by looking at every pair."""
    score, event, weight, start, stop, stratum = map(
        np.asarray, (score, event, weight, start, stop, stratum)
    )
    time = stop[:, None]
    outlives = (stop > time) | ((stop == time) & (event == 0))
    pairs = (event > 0)[:, None] & outlives & (start < time) & (stratum == stratum[:, None])
    pairs = pairs * np.outer(weight, weight)
    concordant = pairs * (np.sign(score[:, None] - score) + 1) / 2
    return np.array([part.sum(axis=0) + part.sum(axis=1) for part in (concordant, pairs)])


def half_width(row, name):
    return (row[f"{name}_high"] - row[f"{name}_low"]) / 2


def notices_of(result):
    return " ".join(n["text"] for n in result.to_dict()["notices"] if n["code"] == "validation")
