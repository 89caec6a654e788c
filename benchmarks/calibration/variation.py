"""Studies of counts, and of how hospitals differ."""

from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, gammaincinv

import dissd
from benchmarks.calibration.competing import holds

EFFECT, THETA = 0.4, 2.0
MODEL = {"site_column": "site", "formula": "y ~ x + arm"}


def patients(rng, loss, sites, size, sd=0.0):
    """With each site's true intercept. Sites differ in size, and `arm` has no effect."""
    site = np.repeat(
        np.arange(sites), np.linspace(size / 4, 7 * size / 4, sites).round().astype(int)
    )
    frame = pd.DataFrame(
        {"site": site, "x": rng.normal(size=len(site)), "arm": rng.integers(0, 2, len(site))}
    )
    own = sd * rng.normal(size=sites)
    eta = EFFECT * frame.x.to_numpy() + own[site]
    if loss == "logistic":
        return frame.assign(y=1 * (rng.random(len(site)) < expit(eta - 1))), own
    if loss == "linear":
        return frame.assign(y=eta + rng.normal(size=len(site))), own
    if loss == "cox":
        time, end = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, len(site))
        return frame.assign(time=np.minimum(time, end), y=1 * (time <= end)), own
    frailty = (
        rng.lognormal(0, 0.9, len(site))
        if loss == "lognormal"
        else rng.gamma(THETA, 1 / THETA, len(site))
    )
    return frame.assign(y=rng.poisson(np.exp(eta + 1) * frailty)), own


def ratios(record):
    x, arm = record["terms"][1:3]
    return {
        "Ratio holds": holds(x, EFFECT),
        "Ratio without an effect rejects": arm["p_value"] < 0.05,
    }


def counts(rng, drawn):
    record = dissd.fit(patients(rng, drawn, 4, 150)[0], **MODEL, loss="negative-binomial").to_dict()
    theta = {
        "θ ± 1.96 errors holds": abs(record["shape"]["estimate"] - THETA)
        < 1.96 * record["shape"]["se"]
    }
    return ratios(record) | (theta if drawn == "negative-binomial" else {})


def outside_the_funnel(record):
    own = pd.DataFrame(record["site_effects"]).query("expected > 0")
    size = own.expected**2 / own.variance
    low, high = (gammaincinv(size, tail) / size for tail in (0.025, 0.975))
    return {"Site outside the 95% limits": list(~(own.observed / own.expected).between(low, high))}


def spread(rng, loss, sites, size, sd):
    frame = patients(rng, loss, sites, size, sd)[0]
    record = dissd.fit(frame, **MODEL, loss=loss, random_intercepts=True).to_dict()
    found = {"SD holds": holds(record["site_variation"], sd)}
    return found if sd else found | outside_the_funnel(record)


def shuffled(rng, folder, loss):
    stays = pd.read_csv(folder / "medpar.csv", dtype={"provnum": str})
    model = {"formula": "los ~ hmo + white + age80 + type", "loss": loss, "random_intercepts": True}
    result = dissd.fit(
        stays.assign(provnum=rng.permutation(stays.provnum)), site_column="provnum", **model
    )
    return {"SD's interval reaches zero": result.to_dict()["site_variation"]["ci_low"] == 0}


def cox_sites(rng):
    model = MODEL | {"formula": "Surv(time, y) ~ x", "loss": "cox", "by_site": True}
    return outside_the_funnel(dissd.fit(patients(rng, "cox", 12, 40)[0], **model).to_dict())


def imputed(rng):
    """`x` is missing in a tenth to a half of each site's rows, more often with a high outcome."""
    frame = patients(rng, "linear", 6, 100)[0]
    frame["x"] = frame.x.mask(
        rng.random(len(frame)) < (0.1 + 0.08 * frame.site) * 2 * expit(frame.y)
    )
    record = dissd.fit(frame, **MODEL, impute=5, by_site=True).to_dict()
    x, arm = (test["p_value"] < 0.05 for test in record["heterogeneity"])
    own = [holds(row, EFFECT) for row in record["by_site"] if row["term"] == "x" and row["se"]]
    return {
        "Imputed term's Q rejects": x,
        "Complete term's Q rejects": arm,
        "Site's estimate holds": own,
    }


@cache
def _stored():
    return dissd.fit(
        patients(np.random.default_rng(0), "logistic", 2, 5000)[0], **MODEL, loss="logistic"
    )


def new_site(rng, sd):
    judged = dissd.validate(
        _stored(), patients(rng, "logistic", 16, 500, sd)[0], site_column="site"
    )
    found = judged.to_dict()["validation"][0]["between_sites"]["observed_over_expected"]
    x, weights = hermegauss(30)
    expected = np.mean(
        [_stored().predict(pd.DataFrame({"x": x, "arm": arm})) @ weights for arm in (0, 1)]
    )
    ratio = expit(EFFECT * x - 1 + sd * rng.normal(size=(20, 1))) @ weights / expected
    return {"New site's O/E holds": list((found["low"] <= ratio) & (ratio <= found["high"]))}


STUDIES = {
    "Negative binomial": partial(counts, drawn="negative-binomial"),
    "Negative binomial, lognormal truth": partial(counts, drawn="lognormal"),
    "Logistic, 12 sites, SD 0": partial(spread, loss="logistic", sites=12, size=80, sd=0.0),
    "Logistic, 12 sites, SD 0.15": partial(spread, loss="logistic", sites=12, size=80, sd=0.15),
    "Linear, 5 sites, SD 0.3": partial(spread, loss="linear", sites=5, size=60, sd=0.3),
    "Negative binomial, 12 sites, SD 0.4": partial(
        spread, loss="negative-binomial", sites=12, size=30, sd=0.4
    ),
    "Cox, 12 sites alike": cox_sites,
    "Imputed, 6 sites alike": imputed,
    "Validation, 16 sites, SD 0.2": partial(new_site, sd=0.2),
}
REAL = {
    f"Shuffled hospitals, {loss}": partial(shuffled, loss=loss)
    for loss in ("poisson", "negative-binomial")
}
