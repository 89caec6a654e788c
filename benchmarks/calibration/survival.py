"""Regimes for the Cox model. Unless one says otherwise: 20 sites of 100 rows, and 500 terms."""

from functools import partial

import numpy as np
from scipy.special import log_ndtr

from benchmarks.calibration.hospital_records import (
    age_and_codes,
    patient_rows,
    sampled,
    selection_for,
)
from benchmarks.calibration.study import Study
from dissd.data.synthetic import paper_covariates, paper_truth

ROWS, TERMS, SITES = 2000, 500, 20


def followed(rng, eta, site, *, censored=0.3, unlike=False, noise=None):
    """Weibull times and events. Unlike baselines differ in shape, and up to 20-fold in level."""
    count = site.max() + 1
    shape = rng.uniform(0.5, 2.5, count) if unlike else np.ones(count)
    level = rng.uniform(-1.5, 1.5, count) * unlike
    noise = rng.exponential(size=len(eta)) if noise is None else noise
    time = (noise / np.exp(eta + level[site])) ** (1 / shape[site])
    share = rng.random(len(eta))
    end = share * np.quantile(time / share, 1 - censored)
    return np.minimum(time, end), 1.0 * (time <= end)


def survival(
    rng, loss, *, censored=0.3, shifted=False, unlike=False, visits=0, terms=TERMS, unlabelled=0
):
    """With `visits`, times are known only to the next of so many, each with as many events."""
    truth, x = paper_truth(terms, 10) / 2, paper_covariates(rng, ROWS, terms)
    site = np.arange(ROWS) * SITES // ROWS
    if shifted:
        edges = np.geomspace(1, 16, SITES).cumsum()
        site = np.searchsorted(edges / edges[-1], (np.arange(ROWS) + 0.5) / ROWS)
        x = (
            x * rng.uniform(0.7, 1.3, (SITES, terms))[site]
            + rng.normal(0, 0.5, (SITES, terms))[site]
        )
    time, event = followed(rng, x @ truth, site, censored=censored, unlike=unlike)
    if visits:
        edges = np.quantile(time[event == 1], np.linspace(0, 1, visits + 1)[1:])
        # A row that is lost between two visits was last seen at the first.
        time = np.searchsorted(edges, time) + event
    pool = paper_covariates(rng, unlabelled, terms) if unlabelled else None
    return Study(x, event, site, truth, pool, selection_for(terms), {"time": time})


censored = partial(survival, censored=0.8)


def tiny_sites(rng, loss):
    """150 sites of 4 rows, and 20 terms."""
    truth, x, site = paper_truth(20, 10) / 2, paper_covariates(rng, 600, 20), np.arange(600) // 4
    time, event = followed(rng, x @ truth, site, unlike=True)
    return Study(x, event, site, truth, options=selection_for(20), sampling={"time": time})


def rare_codes(rng, loss, rows=8000):
    """300 codes in 0.1% to 2% of rows, of which 4% have an event."""
    (x, truth), site = age_and_codes(rng, rows, 300), np.arange(rows) % 4
    time, event = followed(rng, x @ truth, site, censored=0.96, unlike=True)
    return Study(x, event, site, truth, sampling={"time": time})


def clusters(rng, loss, terms=200):
    """600 patients with 1 to 7 times each, which correlate at 0.5 on a normal scale."""
    patient, truth = patient_rows(rng, 600), paper_truth(terms, 10) / 2
    x = paper_covariates(rng, len(patient), terms)
    x[:, ::2] = paper_covariates(rng, 600, terms)[patient, ::2]
    noise = -log_ndtr((rng.standard_normal(600)[patient] + rng.standard_normal(len(x))) / 2**0.5)
    time, event = followed(rng, x @ truth, patient % 4, noise=noise)
    return Study(x, event, patient % 4, truth, sampling={"time": time, "cluster": patient})


def weights(rng, loss, terms=200):
    """A case-cohort study: of 6,000 rows, all with the event and a fifth of the others."""
    x, truth = paper_covariates(rng, 6000, terms), paper_truth(terms, 10) / 2
    time, event = followed(rng, x @ truth, np.zeros(len(x), int), censored=0.85)
    study = sampled(rng, np.column_stack([x, time]), event, truth, np.where(event, 1.0, 0.2))
    study.x, study.sampling["time"] = study.x[:, :-1], study.x[:, -1]
    return study
