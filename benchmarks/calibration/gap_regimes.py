"""Studies whose gaps depend on a complete covariate and on the outcome."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit
from scipy.stats import rankdata

from benchmarks.calibration.real_columns import real_columns
from benchmarks.calibration.survival import followed

_DRIVER = 7
"""The complete column on which the gaps depend."""
_EFFECTS = np.array([0.7, 0.5, 0.7, 0, 0.5, -0.5, 0, 0.4])
_SIZES = {"logistic": 1.0, "poisson": 0.4}


@dataclass
class GappedStudy:
    x: np.ndarray
    y: np.ndarray
    site: np.ndarray
    truth: np.ndarray
    gaps: np.ndarray
    options: dict = field(default_factory=dict)
    sampling: dict = field(default_factory=dict)

    def sites(self, *, full):
        x = np.column_stack(
            [np.where(self.gaps & (not full), np.nan, self.x), *self.sampling.values()]
        )
        return [(x[self.site == s], self.y[self.site == s]) for s in np.unique(self.site)]

    @property
    def all_options(self):
        return self.options | {
            name: f"x{k}" for k, name in enumerate(self.sampling, len(self.truth))
        }


def _covariates(rng, site, terms):
    """Neighbours correlate by 0.5, and sites differ. A fifth are binary, and a fifth skewed."""
    x = lfilter([0.87], [1, -0.5], rng.normal(size=(len(site), terms)))
    x += 0.3 * rng.normal(size=(site.max() + 1, terms))[site]
    x[:, 2::5], x[:, 4::5] = x[:, 2::5] > 0.5, np.exp(0.6 * x[:, 4::5])
    return x


def _outcome(rng, eta, loss):
    if loss == "logistic":
        return 1.0 * (rng.random(len(eta)) < expit(eta - 1))
    if loss == "poisson":
        return 1.0 * rng.poisson(np.exp(eta))
    return eta + (rng.normal(size=len(eta)) if loss == "linear" else rng.standard_t(3, len(eta)))


def _gaps(rng, x, y, patchy, share):
    """In each patchy column, about `share` of the rows."""
    scores = [3.46 * (rankdata(v) / len(v) - 0.5) for v in (y, x[:, _DRIVER])]
    chance = expit(0.6 * scores[0] + scores[1] - 1.3)
    return (rng.random(x.shape) < (chance * share / chance.mean())[:, None]) & patchy


def simulated(rng, loss, terms=12, sites=4, share=0.3, every=40, absent=False, rows=2000):
    site = np.arange(rows) % sites
    x, truth = _covariates(rng, site, terms), np.zeros(terms)
    truth[:8] = _EFFECTS * _SIZES.get(loss, 1.0)
    own_baselines = absent or (sites > 10 and loss == "linear")
    baselines = own_baselines * rng.normal(0, 0.5, sites)[site]
    y = _outcome(rng, x @ truth + baselines, loss)
    columns = np.arange(terms)
    patchy = np.isin(columns % every, [0, 2, 3, 4, 9]) if every else columns != _DRIVER
    gaps = _gaps(rng, x, y, patchy, share)
    gaps[:, 0] |= absent & (site == 0)
    return GappedStudy(x, y, site, truth, gaps, {"site_intercepts": own_baselines})


def half_unlabelled(rng, loss):
    study = simulated(rng, loss, rows=4000)
    study.y[2000:] = np.nan
    return study


def clustered(rng, loss):
    """Four rows for each patient, who has a baseline. Columns 0 and 1, and their gaps, repeat."""
    patient = np.arange(2000) // 4
    site, truth = patient % 4, np.r_[_EFFECTS, np.zeros(4)]
    x = _covariates(rng, site, 12)
    x[:, :2] = x[4 * patient, :2]
    y = _outcome(rng, x @ truth + rng.normal(0, 0.7, 500)[patient], loss)
    gaps = _gaps(rng, x, y, np.isin(np.arange(12), [0, 2, 3, 4, 9]), 0.3)
    gaps[:, 0] = (rng.random(500) < 0.3)[patient]
    return GappedStudy(x, y, site, truth, gaps, sampling={"cluster": patient})


def weighted(rng, loss):
    """Rows are sampled by their outcome, with weights to 5."""
    study = simulated(rng, loss, rows=4000)
    chance = 0.2 + 0.8 * expit(2.0 * (study.y > study.y.mean()) - 1.5 + study.x[:, 1])
    kept = rng.random(4000) < chance
    x, y, site, gaps = (part[kept] for part in (study.x, study.y, study.site, study.gaps))
    return GappedStudy(x, y, site, study.truth, gaps, sampling={"weights": 1 / chance[kept]})


def survival(rng, loss, size=1.0):
    """Unlike baselines, and half of the rows censored. The gaps follow the event."""
    study = simulated(rng, "linear")
    truth = size * study.truth
    time, event = followed(rng, study.x @ truth, study.site, censored=0.5, unlike=True)
    gaps = _gaps(rng, study.x, event, study.gaps.any(axis=0), 0.3)
    return GappedStudy(study.x, event, study.site, truth, gaps, sampling={"time": time})


def real(rng, loss, name, folder):
    """Real covariates with a simulated outcome. Three columns in ten lack a quarter of cells."""
    x = real_columns(name, folder)[0][:, : 19 if name == "gusto" else None]
    # A standardised flag goes back to 0 and 1.
    is_flag = np.array([len(np.unique(column)) == 2 for column in x.T])
    x = np.where(is_flag, x > 0, x)
    terms = x.shape[1]
    truth, patchy = np.zeros(terms), rng.permutation(terms) < 0.3 * terms
    patchy[_DRIVER] = False
    for group in (patchy, ~patchy):
        truth[rng.choice(np.flatnonzero(group), 3, replace=False)] = rng.choice([-0.5, 0.5], 3)
    y = _outcome(rng, x @ truth, loss)
    return GappedStudy(x, y, np.arange(len(x)) % 4, truth, _gaps(rng, x, y, patchy, 0.25))


CELLS = {
    "12 terms": (simulated, ("linear", "logistic", "poisson", "huber", "median")),
    "absent column": (partial(simulated, absent=True), ("linear", "logistic")),
    "100 small sites": (partial(simulated, sites=100), ("linear", "logistic")),
    "half unlabelled": (half_unlabelled, ("linear",)),
    "clusters": (clustered, ("linear",)),
    "weights": (weighted, ("linear",)),
    "survival": (survival, ("cox",)),
    "survival, half the effects": (partial(survival, size=0.5), ("cox",)),
    "gusto": (partial(real, name="gusto"), ("logistic",)),
    "crime": (partial(real, name="crime"), ("linear",)),
    "500 terms": (partial(simulated, terms=500, every=80), ("linear", "logistic")),
    "5% of all cells": (partial(simulated, terms=100, every=0, share=0.05), ("linear",)),
}
NEED_DATA = ("gusto", "crime")


def draw(regime, loss, seed, folder):
    more = {"folder": folder} if regime in NEED_DATA else {}
    return CELLS[regime][0](np.random.default_rng([seed, len(regime)]), loss, **more)
