"""A small calibration study. Its tolerances follow from the spread between its repeats."""

import functools

import numpy as np
import pandas as pd
import pytest
from helpers import LOSSES
from scipy.signal import lfilter
from scipy.stats import binom

from benchmarks.calibration.measure import coverage, fit_dissd
from benchmarks.calibration.regimes import labelled, ramp, scattered, site_intercepts
from benchmarks.calibration.summary import pooled_share
from dissd.data.synthetic import paper_covariates

ROWS, TERMS, REPEATS = 1000, 60, 60
LEVEL = 0.95
ERRORS_ALLOWED = 3.0
"""In Monte Carlo standard errors."""
CONSERVATISM = 0.01
"""How far above the level the full study finds the coverage of zero terms."""


def draw(loss, repeat):
    """The paper's blocks and a correlation of 0.9 in turn, with a pool of 100 rows."""
    rng = np.random.default_rng([LOSSES.index(loss), repeat])
    x, truth = paper_covariates(rng, ROWS, TERMS), ramp(loss, TERMS)
    if repeat % 2:
        x = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.standard_normal((ROWS, TERMS)))
        truth = scattered(rng, truth)
    return labelled(rng, loss, x, truth, rows=ROWS, sites=10)


@functools.cache
def runs(loss):
    studies = [draw(loss, repeat) for repeat in range(REPEATS)]
    return [(fit_dissd(study, loss)[0], study.truth) for study in studies]


def all_runs():
    return [run for loss in LOSSES for run in runs(loss)]


def is_calibrated(fits, kind, scale=1.0):
    counts = []
    for table, truth in fits:
        reach = scale * (table.ci_high - table.estimate)
        scaled = table.assign(ci_low=table.estimate - reach, ci_high=table.estimate + reach)
        counts.append(coverage(scaled, truth))
    counts = pd.DataFrame(counts)
    share, error = pooled_share(counts[f"{kind}_covered"], counts[f"{kind}_terms"])
    reach = ERRORS_ALLOWED * error
    return LEVEL - reach <= share <= LEVEL + CONSERVATISM + reach


@pytest.mark.parametrize("kind", ["zero", "nonzero"])
@pytest.mark.parametrize("loss", LOSSES)
def test_intervals_cover_under_each_loss(loss, kind):
    assert is_calibrated(runs(loss), kind)


@pytest.mark.parametrize("kind", ["zero", "nonzero"])
def test_intervals_cover_over_all_losses(kind):
    assert is_calibrated(all_runs(), kind)


@pytest.mark.parametrize("scale", [0.8, 1.3])
@pytest.mark.parametrize("kind", ["zero", "nonzero"])
def test_wrong_standard_errors_are_caught_over_all_losses(kind, scale):
    assert not is_calibrated(all_runs(), kind, scale)


@pytest.mark.parametrize("scale", [0.8, 1.3])
@pytest.mark.parametrize("loss", LOSSES)
def test_wrong_standard_errors_are_caught_under_each_loss(loss, scale):
    assert not is_calibrated(runs(loss), "zero", scale)


def test_holm_holds_its_error_rate_and_finds_the_strong_effects():
    found = [(table.p_adjusted.to_numpy() <= 0.05, truth) for table, truth in all_runs()]
    mistaken = sum(flags[truth == 0].any() for flags, truth in found)
    assert mistaken <= binom.ppf(0.999, len(found), 0.05)
    assert np.mean([flags[np.abs(truth).argmax()] for flags, truth in found]) > 0.8


def test_the_medians_standard_errors_suit_sites_of_five_rows():
    """Each intercept puts a residual at zero, which must not pass for density."""
    squares = []
    for repeat in range(20):
        study = site_intercepts(np.random.default_rng(repeat), "median", 10, "all", sites=120)
        table = fit_dissd(study, "median")[0]
        squares.append((((table.estimate - study.truth) / table.se) ** 2).mean())
    error = np.std(squares, ddof=1) / np.sqrt(len(squares))
    assert abs(np.mean(squares) - 1) < ERRORS_ALLOWED * error
