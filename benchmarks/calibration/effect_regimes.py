"""Studies whose standardised effects, subgroups and curves are known."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, ndtr

_NOISE = [f"z{k}" for k in range(60)]
_PLAIN = "treated + age + sex + marker"
_SUBGROUPS = "treated * (age + sex) + marker"
_CURVE = "treated + bs(age, df=4) + sex + marker"


@dataclass(frozen=True)
class Regime:
    terms: str = _PLAIN
    options: dict = field(default_factory=dict)
    loss: str = "logistic"
    rows: int = 1200
    sites: int = 4
    site_sd: float = 0.0
    baseline: float = -1.0
    treated: float = -0.4
    """The log odds of being treated."""


REGIMES = {
    "subgroups": Regime(_SUBGROUPS),
    "site intercepts": Regime(options={"site_intercepts": True}, sites=12, site_sd=0.7),
    "random intercepts": Regime(options={"random_intercepts": True}, sites=20, site_sd=0.7),
    "clusters": Regime(options={"cluster": "patient"}),
    "weights": Regime(options={"weights": "weight"}),
    "imputation": Regime(_SUBGROUPS, {"impute": 10}, rows=600, sites=3),
    "rare exposure": Regime(baseline=-2.6, treated=-3.8),
    "few events": Regime(baseline=-3.9, rows=600),
    "subgroups, few events": Regime(_SUBGROUPS, baseline=-3.3),
    "rates": Regime(_SUBGROUPS + " + offset(log(days))", loss="poisson"),
    "survival": Regime(_SUBGROUPS, loss="cox", rows=600),
    "sparse": Regime(" + ".join([_SUBGROUPS, *_NOISE]), {"select": "sparse"}),
    "grouped": Regime(
        f"treated * (age + sex) + (age + sex + marker + {' + '.join(_NOISE[:8])})**2",
        {"select": "grouped"},
    ),
    "curve": Regime(_CURVE),
    "curve, few events": Regime(_CURVE, baseline=-3.0),
    "curve, sparse": Regime(
        " + ".join([_CURVE, *_NOISE[:20]]), {"select": "sparse", "keep": "age"}, baseline=-2.0
    ),
}


@dataclass(frozen=True)
class Study:
    """Without an effect, neither the treatment, sex nor, for a curve, age bears on the outcome."""

    regime: Regime
    has_effect: bool
    frame: pd.DataFrame
    """With all its cells, and each row's site `effect`."""
    observed: pd.DataFrame

    @property
    def options(self):
        regime = self.regime
        outcome = "Surv(days, y)" if regime.loss == "cox" else "y"
        model = {"formula": f"{outcome} ~ {regime.terms}", "loss": regime.loss}
        return model | {"site_column": "site", "exposure": "treated"} | regime.options

    def of_age(self, age):
        if "bs(" not in self.regime.terms:
            return 0.03 * (age - 60)
        return self.has_effect * (0.02 * (age - 60) + 0.0012 * ((age - 60) ** 2 - 100))

    def of_treatment(self, age, is_male):
        varies = "treated *" in self.regime.terms
        return self.has_effect * (0.6 + varies * (0.02 * (age - 60) - 0.4 * is_male))

    def predictor(self, treated):
        """Without the site's effect or any offset."""
        rows, is_male = self.frame, self.frame.sex == "male"
        others = (
            self.of_age(rows.age)
            + 0.3 * is_male * self.has_effect
            + 0.6 * rows.marker
            + 0.25 * rows.z0 * ("z0" in self.regime.terms)
        )
        return self.regime.baseline + others + treated * self.of_treatment(rows.age, is_male)

    def standardised_mean(self, treated):
        regime, rows, eta = self.regime, self.frame, self.predictor(treated).to_numpy()
        if regime.loss == "poisson":
            return np.average(np.exp(eta), weights=rows.days)
        if regime.options.get("random_intercepts"):
            nodes, masses = hermegauss(31)
            return np.average(expit(eta + regime.site_sd * nodes[:, None]).mean(axis=1), 0, masses)
        weights = rows.weight if "weights" in regime.options else None
        return np.average(expit(eta + rows.effect), weights=weights)


def draw(name, has_effect, seed):
    regime, rng = REGIMES[name], np.random.default_rng([seed, has_effect])
    n, size = regime.rows, 3 if "cluster" in regime.options else 1
    patient = np.arange(n) // size
    noise = rng.normal(size=(n, len(_NOISE)))
    noise[:, 1:] = 0.5 * noise[:, :-1] + 0.87 * noise[:, 1:]
    frame = pd.DataFrame(noise, columns=_NOISE).assign(
        patient=patient,
        site=patient % regime.sites,
        age=rng.normal(60, 10, n),
        sex=rng.choice(["female", "male"], n),
        marker=rng.normal(size=n)[patient],
        weight=rng.lognormal(0, 0.6, n),
        days=rng.uniform(0.5, 3, n),
    )
    frame["effect"] = rng.normal(0, regime.site_sd, regime.sites)[frame.site]
    propensity = regime.treated + 0.7 * frame.marker + 0.5 * frame.z0 * ("z0" in regime.terms)
    frame["treated"] = 1 * (rng.random(n)[patient] < expit(propensity))
    eta = Study(regime, has_effect, frame, frame).predictor(frame.treated) + frame.effect
    if regime.loss == "poisson":
        frame["y"] = rng.poisson(frame.days * np.exp(eta) * rng.gamma(3, 1 / 3, n))
    elif regime.loss == "cox":
        times = rng.exponential(np.exp(-eta))
        frame["y"], frame["days"] = 1 * (times < frame.days), np.minimum(times, frame.days)
    else:
        luck = 0.8 * rng.normal(size=n)[patient] + 0.6 * rng.normal(size=n)
        frame["y"] = 1 * (ndtr(luck) < expit(eta))
    observed = frame.drop(columns="effect")
    if "impute" in regime.options:
        observed["marker"] = frame.marker.mask(rng.random(n) < 0.2 + 0.25 * frame.y)
        observed["treated"] = frame.treated.mask(rng.random(n) < 0.15)
    return Study(regime, has_effect, frame, observed)
