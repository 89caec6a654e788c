"""Regimes shaped like hospital records: rare codes, repeated patients, weights and tiny sites."""

import numpy as np
from scipy import stats
from scipy.special import expit, logit, ndtr

from benchmarks.calibration.study import Study
from dissd.data.synthetic import paper_covariates, paper_outcome, paper_truth

_FAMILY = 5
_ODDS_RATIOS = np.array([2.0, 2.0, 3.0, 3.0, 4.0, 6.0])


def selection_for(terms):
    return {"select": "all" if terms <= 50 else "sparse"}


def _ramp(loss, terms):
    return paper_truth(terms, 10) * (0.25 if loss == "poisson" else 1)


def age_and_codes(rng, rows, count, overlap=0.0):
    """Age, then codes in 0.1% to 2% of rows. Codes come in fives that share carriers."""
    share = np.geomspace(0.001, 0.02, count // _FAMILY).repeat(_FAMILY)
    codes = rng.random((rows, count)) < share * (1 - overlap)
    if overlap:
        family = (rng.random((rows, count // _FAMILY)) < share[::_FAMILY]).repeat(_FAMILY, axis=1)
        codes |= family & (rng.random((rows, count)) < overlap)
    truth = np.zeros(count)
    truth[rng.choice(count, len(_ODDS_RATIOS), replace=False)] = np.log(_ODDS_RATIOS)
    return np.column_stack([rng.standard_normal(rows), codes]), np.r_[0.5, truth]


def _baseline(rng):
    """For 1% to 5% of rows with an event."""
    return logit(rng.uniform(0.01, 0.05)) - 0.2


def rare_codes(rng, loss, codes=300, overlap=0.0, rows=8000):
    x, truth = age_and_codes(rng, rows, codes, overlap)
    y = paper_outcome(rng, x @ truth + _baseline(rng), loss)
    return Study(x, y, np.arange(rows) % 4, truth, options=selection_for(codes))


def overdispersed_codes(rng, loss, rows=4000):
    """Lengths of stay: a mean of about 5 days, and a variance of about 4 times that."""
    x, truth = age_and_codes(rng, rows, 300)
    y = rng.poisson(5 * np.exp(x @ truth / 2) * rng.gamma(2, 0.5, rows))
    return Study(x, 1.0 * y, np.arange(rows) % 4, truth / 2)


def _correlated_outcome(rng, eta, patient, loss):
    """Each row follows the model, and a patient's rows correlate at 0.5 on a normal scale."""
    noise = (
        rng.standard_normal(patient.max() + 1)[patient] + rng.standard_normal(len(eta))
    ) / 2**0.5
    if loss == "logistic":
        return 1.0 * (ndtr(noise) < expit(eta))
    if loss == "poisson":
        return stats.poisson.ppf(ndtr(noise), np.exp(eta))
    return eta + (noise if loss == "linear" else stats.t.ppf(ndtr(noise), 3))


def patient_rows(rng, count):
    """Each has 1 to 7 rows."""
    return np.arange(count).repeat(rng.integers(1, 8, count))


def clustered_codes(rng, loss):
    """A patient has the same codes in all of their rows."""
    patient = patient_rows(rng, 4000)
    x, truth = age_and_codes(rng, 4000, 150)
    y = _correlated_outcome(rng, x[patient] @ truth + _baseline(rng), patient, loss)
    return Study(x[patient], y, patient % 4, truth, sampling={"cluster": patient})


def clusters(rng, loss, terms=200):
    """600 patients. Every other column is the same in all of a patient's rows."""
    patient, truth = patient_rows(rng, 600), _ramp(loss, terms)
    x = paper_covariates(rng, len(patient), terms)
    x[:, ::2] = paper_covariates(rng, 600, terms)[patient, ::2]
    y = _correlated_outcome(rng, x @ truth, patient, loss)
    return Study(
        x, y, patient % 4, truth, options=selection_for(terms), sampling={"cluster": patient}
    )


def sampled(rng, x, y, truth, chance):
    kept = rng.random(len(y)) < chance
    site, options = np.arange(kept.sum()) % 4, selection_for(len(truth))
    return Study(x[kept], y[kept], site, truth, None, options, {"weights": 1 / chance[kept]})


def weights(rng, loss, terms=200):
    """About 2,000 of 4,000 rows are sampled, by their outcome and two terms, with weights to 6."""
    x, truth = paper_covariates(rng, 4000, terms), _ramp(loss, terms)
    y = paper_outcome(rng, x @ truth, loss)
    leaning = 2 * (y > y.mean()) - 1 + 0.7 * x[:, 0] + 0.7 * x[:, -1]
    return sampled(rng, x, y, truth, 1 / 6 + 5 / 6 * expit(leaning - 0.5))


def weighted_codes(rng, loss):
    """Of 16,000 rows, the older are sampled more often. Weights span 1 to 6."""
    x, truth = age_and_codes(rng, 16_000, 150)
    y = paper_outcome(rng, x @ truth + _baseline(rng), loss)
    return sampled(rng, x, y, truth, 1 / 6 + 5 / 6 * expit(1.5 * x[:, 0] - 0.5))


def random_intercepts(rng, loss, terms=100, sites=120):
    """Sites of 5 rows, whose intercepts have a standard deviation of 0.7."""
    site, truth = np.arange(sites).repeat(5), _ramp(loss, terms)
    x = paper_covariates(rng, len(site) + 450, terms)
    x, pool = x[: len(site)], x[len(site) :]
    x[:, [0, 12]] += rng.normal(0, 1, (sites, 2))[site]
    y = paper_outcome(rng, x @ truth + rng.normal(0, 0.7, sites)[site], loss)
    return Study(x, y, site, truth, pool, {"random_intercepts": True} | selection_for(terms))
