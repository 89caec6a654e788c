"""The default method on sparse problems with a known truth."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import LOSSES

import dissd
from benchmarks.calibration.measure import fit_dissd
from benchmarks.calibration.regimes import draw
from dissd.data.synthetic import paper_study
from dissd.strategy.problem import Problem


def fit(study, loss, sites=None, **options):
    return dissd.fit(sites or study.sites, loss=loss, unlabelled=study.unlabelled, **options)


@pytest.mark.parametrize("loss", LOSSES)
def test_it_finds_the_signals_and_comes_near_the_oracle(loss):
    errors, oracle_errors = [], []
    for seed in range(4):
        study = paper_study(loss, sites=40, pool=250, p=200, signals=5, seed=seed)
        result = fit(study, loss)
        assert (result.status, result.settings["select"]) == ("converged", "sparse")
        selected = result.table.selected.to_numpy()[1:]
        assert selected[:4].all()
        assert selected[5:].sum() <= 2
        errors.append(np.linalg.norm(result.coefficients[1:] - study.truth))
        oracle = dissd.fit([(x[:, :5], y) for x, y in study.sites], loss=loss)
        oracle_errors.append(np.linalg.norm(oracle.coefficients[1:] - study.truth[:5]))
    assert np.mean(errors) < 1.5 * np.mean(oracle_errors)


@pytest.mark.parametrize("loss", LOSSES)
def test_how_rows_are_split_among_sites_changes_nothing(loss):
    study = paper_study(loss, sites=8, pool=200, p=100, signals=5)
    x, y = (np.concatenate(part) for part in zip(*study.sites, strict=True))
    cuts = [100, 101, 104, 200, 299, 399, 499, 599, 699, 750]  # The master site stays the same.
    cuts = sorted({*cuts, 700})
    uneven = list(zip(np.split(x, cuts), np.split(y, cuts), strict=True))
    before, after = fit(study, loss).table, fit(study, loss, uneven).table
    assert np.abs((after.estimate - before.estimate) / before.se).max() < 1e-8
    assert np.abs(after.se / before.se - 1).max() < 1e-8


def test_rows_without_an_outcome_are_the_pool():
    study = paper_study("linear", sites=5, pool=300, p=100, signals=5)
    (x, y), *others = study.sites
    master = np.vstack([x, study.unlabelled]), np.r_[y, np.full(200, np.nan)]
    at_site, at_coordinator = dissd.fit([master, *others]), fit(study, "linear")
    assert at_site.settings["pool"]["source"] == "sites"
    assert at_coordinator.settings["pool"]["source"] == "coordinator"
    assert at_site.settings["pool"]["rows"] == at_coordinator.settings["pool"]["rows"] == 300
    assert at_site.table.estimate.to_numpy() == pytest.approx(
        at_coordinator.table.estimate, abs=1e-9
    )


def test_sharded_rows_come_from_every_site():
    study = paper_study("linear", sites=4, rows=300, pool=0, p=100, signals=5)
    result = fit(study, "linear", sharded=True)
    assert result.settings["pool"]["sites"] == ["site0", "site1", "site2", "site3"]
    table = result.table[1:]
    assert table.selected[:5].all()
    assert ((table.ci_low < study.truth) & (study.truth < table.ci_high)).mean() > 0.88


def test_sites_too_small_for_a_pool_still_give_a_fit():
    study = paper_study("linear", sites=100, rows=6, pool=0, p=60, signals=3)
    result = fit(study, "linear")
    assert result.settings["pool"]["source"] == "none"
    assert any("no pool" in text for text in result.warnings)
    assert result.table.selected[["x0", "x1", "x2"]].all()


def test_site_intercepts_absorb_site_effects_in_a_sparse_fit():
    study = paper_study("linear", sites=10, pool=200, p=100, signals=5)
    shifted = [(x, y + 5.0 * number) for number, (x, y) in enumerate(study.sites)]
    before = fit(study, "linear", site_intercepts=True).table
    after = fit(study, "linear", shifted, site_intercepts=True).table
    assert after.estimate[:100].to_numpy() == pytest.approx(before.estimate[:100], abs=1e-8)
    assert (after.estimate - before.estimate)["site[site9]"] == pytest.approx(45)


@pytest.mark.parametrize(
    ("rows", "p", "select"), [(500, 50, "all"), (499, 50, "sparse"), (900, 51, "sparse")]
)
def test_the_automatic_choice(rows, p, select):
    study = paper_study("linear", sites=1, rows=rows, pool=0, p=p)
    assert fit(study, "linear").settings["select"] == select


def fit_regime(name, loss, seed=0):
    """The warnings of one run of the calibration study."""
    return fit_dissd(draw(name, loss, seed), loss)[1]["warnings"]


@pytest.mark.parametrize(
    ("name", "loss", "words"),
    [
        ("near-threshold-small-pool", "linear", "hide each other"),
        ("wide", "logistic", "too little information"),
        ("wide", "median", "too little information"),
        ("site-intercepts-all", "logistic", "too large"),
    ],
)
def test_a_regime_that_cannot_cover_warns(name, loss, words):
    assert any(words in text for text in fit_regime(name, loss))


@pytest.mark.parametrize("name", ["paper", "correlated", "near-threshold"])
def test_a_regime_that_covers_does_not_warn(name):
    assert fit_regime(name, "linear") == []


def test_a_weak_neighbour_does_not_bias_a_selected_term():
    study = paper_study("linear", sites=10, pool=0, p=200, signals=10)
    x, y = (np.concatenate(part) for part in zip(*study.sites, strict=True))
    table = fit(study, "linear").table[1:11]
    oracle = sm.OLS(y, sm.add_constant(x[:, :10])).fit(cov_type="HC2")
    assert np.abs((table.estimate - oracle.params[1:]) / oracle.bse[1:]).max() < 0.25
    assert table.se.to_numpy() == pytest.approx(oracle.bse[1:], rel=0.05)


@pytest.mark.parametrize(("rows", "p"), [(25, 300), (400, 100)])
def test_a_coefficient_is_zero_exactly_where_a_term_is_not_selected(rows, p):
    table = fit(paper_study("linear", sites=2, rows=rows, pool=0, p=p), "linear").table
    assert table.selected[1:].any()
    assert ((table.coefficient != 0) == table.selected).all()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("options", [{"intercept": False}, {"site_intercepts": True}], ids=str)
def test_an_outcome_of_pure_noise_with_no_shared_intercept(loss, options):
    study = paper_study(loss, sites=3, rows=200, pool=0, p=80, signals=0)
    result = fit(study, loss, **options)
    assert result.status == "converged"
    assert result.table.selected[[f"x{k}" for k in range(80)]].sum() <= 2


def test_twins_that_the_rows_cannot_tell_apart_share_their_effect():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((800, 60))
    x[:, 1] = x[:, 0] + 0.005 * x[:, 1]
    table = dissd.fit([(x, x[:, 0] + rng.standard_normal(800))]).table
    assert table.coefficient[["x0", "x1"]].to_numpy() == pytest.approx([0.5, 0.5], abs=0.15)


@pytest.mark.parametrize(("limit", "binds"), [(6, True), (13, False)])
def test_a_limit_on_the_working_set_warns_only_if_it_binds(limit, binds, monkeypatch):
    study = paper_study("linear", sites=40, pool=0, p=200)
    free = fit(study, "linear")
    monkeypatch.setattr(Problem, "working_limit", limit)
    result = fit(study, "linear")
    assert result.settings["working_set"] <= limit < free.settings["working_set"]
    assert any("working set stopped" in text for text in result.warnings) == binds
    assert (np.abs(result.coefficients - free.coefficients).max() > 0.1) == binds


def test_linear_hessian_columns_are_sent_once():
    result = fit(paper_study("linear", sites=10, pool=200, p=200), "linear")
    steps = [entry for entry in result.to_dict()["exchanges"] if entry["action"] == "train.step"]
    assert sum(entry["sums"]["columns"][0] for entry in steps) == result.settings["working_set"]
