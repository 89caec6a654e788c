"""The simulated studies. Unless a regime says otherwise: 20 sites of 100 rows, and 500 terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.signal import lfilter

from benchmarks.calibration import hospital_records as records
from benchmarks.calibration import survival
from benchmarks.calibration.real_columns import real_columns
from benchmarks.calibration.study import Study
from dissd.data.synthetic import paper_covariates, paper_outcome, paper_truth

LOSSES = ("linear", "huber", "median", "logistic", "poisson")
COX = ("cox",)
LINKED = ("logistic", "poisson")
ROWS, TERMS, SITES, SIGNALS = 2000, 500, 20, 10
UNLABELLED = 450
POISSON_SHRINKAGE = 0.25
"""At full size, the counts would span six orders of magnitude."""


@dataclass(frozen=True)
class Regime:
    draw: Callable[..., Study]
    losses: tuple[str, ...] = LOSSES
    needs_data: bool = False


def ramp(loss, terms=TERMS):
    """The paper's coefficients: 1, 0.9, ..., 0.1, then zeros."""
    truth = paper_truth(terms, SIGNALS)
    return truth * POISSON_SHRINKAGE if loss == "poisson" else truth


def scattered(rng, truth):
    return rng.permutation(truth * rng.choice([-1, 1], len(truth)))


def labelled(rng, loss, x, truth, *, rows=ROWS, sites=SITES, offset=0.0):
    """Equal sites from the first `rows` of `x`, with the paper's noise. The rest are unlabelled."""
    y = paper_outcome(rng, x[:rows] @ truth + offset, loss)
    site = np.arange(rows) * sites // rows
    return Study(x[:rows], y, site, truth, x[rows:] if len(x) > rows else None)


def paper(rng, loss):
    """The paper's hardest design: the fewest sites, and only the master site's rows as the pool."""
    return labelled(rng, loss, paper_covariates(rng, ROWS, TERMS), ramp(loss))


def paper_large(rng, loss):
    """100 sites, 200 terms and 20 signals, again with the smallest pool."""
    truth = paper_truth(200, 20)
    return labelled(rng, loss, paper_covariates(rng, 10_000, 200), truth, rows=10_000, sites=100)


def correlated(rng, loss):
    """Neighbouring columns correlate at 0.9, and the signals lie at random."""
    shocks = rng.standard_normal((ROWS, TERMS))
    shocks[:, 1:] *= np.sqrt(1 - 0.9**2)
    return labelled(rng, loss, lfilter([1], [1, -0.9], shocks), scattered(rng, ramp(loss)))


def shifted(rng, loss):
    """Sites of about 20 to 330 rows, each with its own means and spreads."""
    edges = np.geomspace(1, 16, SITES).cumsum()
    site = np.searchsorted(edges / edges[-1], (np.arange(ROWS) + 0.5) / ROWS)
    x = paper_covariates(rng, ROWS, TERMS) * rng.uniform(0.7, 1.3, (SITES, TERMS))[site]
    study = labelled(rng, loss, x + rng.normal(0, 0.5, (SITES, TERMS))[site], ramp(loss))
    study.site = site
    return study


def unequal_noise(rng, loss):
    """The noise grows with two of the signals. Counts are overdispersed in the same way."""
    study = paper(rng, loss)
    eta, variance = study.x @ study.truth, 0.2 + 0.25 * (study.x[:, [0, 7]] ** 2).sum(axis=1)
    if loss == "poisson":
        study.y = rng.poisson(np.exp(eta) * rng.gamma(2 / variance, variance / 2)).astype(float)
    else:
        study.y = eta + (study.y - eta) * np.sqrt(variance)
    return study


def skewed_noise(rng, loss):
    """Log-normal noise."""
    study = paper(rng, loss)
    study.y = study.x @ study.truth + rng.lognormal(size=ROWS)
    return study


def rare_columns(rng, loss):
    """Binary columns that are 1 in 0.5% to 10% of the rows."""
    x = 1.0 * (rng.random((ROWS + UNLABELLED, TERMS)) < np.geomspace(0.005, 0.1, TERMS))
    return labelled(rng, loss, x, scattered(rng, ramp("linear")))


def rare_events(rng, loss):
    """About 5% of rows have the event, with half the paper's coefficients."""
    x = paper_covariates(rng, ROWS + UNLABELLED, TERMS)
    return labelled(rng, loss, x, ramp(loss) / 2, offset=-3.2)


def site_intercepts(rng, loss, terms=200, select="sparse", sites=40):
    """600 rows in small sites, whose intercepts go with their covariates."""
    x = paper_covariates(rng, 600 + UNLABELLED, terms)
    level = rng.normal(0, 0.5, sites).repeat(600 // sites)
    x[:600, 0] += level
    study = labelled(rng, loss, x, ramp(loss, terms), rows=600, sites=sites, offset=level)
    study.options = {"site_intercepts": True, "select": select}
    return study


def near_threshold(rng, loss, unlabelled=UNLABELLED):
    """Signals of 2 to 5 standard errors, which mask each other within the paper's blocks."""
    noise = {"huber": 1.3, "median": 1.6, "logistic": 2.0}.get(loss, 1.0)
    truth = np.r_[np.linspace(5, 2, SIGNALS) * noise / np.sqrt(ROWS), np.zeros(TERMS - SIGNALS)]
    return labelled(rng, loss, paper_covariates(rng, ROWS + unlabelled, TERMS), truth)


def wide(rng, loss):
    """More terms than rows: 3 sites of 100."""
    x = paper_covariates(rng, 300 + UNLABELLED, TERMS)
    return labelled(rng, loss, x, ramp(loss), rows=300, sites=3)


def independent(rng, loss):
    """200 independent columns and 1,000 rows, where the desparsified lasso is at its best."""
    x = rng.standard_normal((1000, 200))
    return labelled(rng, loss, x, scattered(rng, ramp(loss, 200)), rows=1000, sites=10)


def all_terms(rng, loss):
    """No selection: 20 terms and 300 rows."""
    study = labelled(rng, loss, paper_covariates(rng, 300, 20), ramp(loss, 20), rows=300, sites=3)
    study.options = {"select": "all"}
    return study


def planted(name):
    """8 random columns get effects from 0.1 to 0.6, with random signs."""

    def draw(rng, loss, folder):
        x, site = real_columns(name, folder)
        sizes = np.linspace(0.1, 0.6, 8) * (POISSON_SHRINKAGE if loss == "poisson" else 1)
        truth = scattered(rng, np.r_[sizes, np.zeros(x.shape[1] - 8)])
        return Study(x, paper_outcome(rng, x @ truth, loss), site, truth)

    return draw


REGIMES = {
    "paper": Regime(paper),
    "paper-large": Regime(paper_large, ("huber", "median", "logistic")),
    "correlated": Regime(correlated),
    "shifted": Regime(shifted),
    "unequal-noise": Regime(unequal_noise, ("linear", "huber", "median", "poisson")),
    "crime": Regime(planted("crime"), needs_data=True),
    "skewed-noise": Regime(skewed_noise, ("linear", "huber", "median")),
    "independent": Regime(independent, ("linear",)),
    "all-terms": Regime(all_terms),
    "rare-columns": Regime(rare_columns),
    "rare-events": Regime(rare_events, ("logistic", "poisson")),
    "site-intercepts": Regime(site_intercepts),
    "site-intercepts-all": Regime(lambda rng, loss: site_intercepts(rng, loss, 20, "all")),
    "site-intercepts-tiny": Regime(lambda rng, loss: site_intercepts(rng, loss, 20, "all", 120)),
    "near-threshold": Regime(near_threshold),
    "near-threshold-small-pool": Regime(
        lambda rng, loss: near_threshold(rng, loss, 0), ("linear",)
    ),
    "wide": Regime(wide),
    "rare-codes": Regime(records.rare_codes, LINKED),
    "rare-codes-correlated": Regime(partial(records.rare_codes, overlap=0.6), LINKED),
    "rare-codes-all": Regime(partial(records.rare_codes, overlap=0.6, codes=40), LINKED),
    "rare-codes-overdispersed": Regime(records.overdispersed_codes, ("poisson",)),
    "rare-codes-clustered": Regime(records.clustered_codes, LINKED),
    "rare-codes-weighted": Regime(records.weighted_codes, ("logistic",)),
    "clusters": Regime(records.clusters),
    "clusters-all": Regime(partial(records.clusters, terms=20)),
    "weights": Regime(records.weights),
    "weights-all": Regime(partial(records.weights, terms=20)),
    "random-intercepts": Regime(records.random_intercepts, ("linear", *LINKED)),
    "random-intercepts-all": Regime(
        partial(records.random_intercepts, terms=20), ("linear", *LINKED)
    ),
    "survival": Regime(survival.survival, COX),
    "survival-shifted": Regime(partial(survival.survival, shifted=True), COX),
    "survival-baselines": Regime(partial(survival.survival, unlike=True), COX),
    "survival-ties": Regime(partial(survival.survival, visits=24), COX),
    "survival-ties-coarse": Regime(partial(survival.survival, visits=12), COX),
    "survival-censored": Regime(partial(survival.censored, unlabelled=UNLABELLED), COX),
    "survival-censored-small-pool": Regime(survival.censored, COX),
    "survival-all-four": Regime(
        partial(survival.censored, shifted=True, unlike=True, visits=24, unlabelled=UNLABELLED), COX
    ),
    "survival-tiny-sites": Regime(survival.tiny_sites, COX),
    "survival-rare-codes": Regime(survival.rare_codes, COX),
    "survival-clusters": Regime(survival.clusters, COX),
    "survival-weights": Regime(survival.weights, COX),
    "gusto": Regime(planted("gusto"), ("linear", "logistic"), needs_data=True),
    "riboflavin": Regime(planted("riboflavin"), ("linear",), needs_data=True),
}


def draw(name, loss, seed, folder=None):
    regime, rng = REGIMES[name], np.random.default_rng(seed)
    return regime.draw(rng, loss, folder) if regime.needs_data else regime.draw(rng, loss)
