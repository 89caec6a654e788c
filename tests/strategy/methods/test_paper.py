"""`method="paper"`: against Algorithms 1 and 2 in plain NumPy, its starts, and its failures."""

import dataclasses
import json
import re

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import Lasso

import dissd
from dissd.data.synthetic import paper_study

PENALTY, THRESHOLD, DELTA, BANDWIDTH, STEPS = 0.1, 0.12, 1.345, 0.6, 4


def plain_scio(pool):
    """Equation (4) for all rows at once, by proximal gradient descent."""
    gram = pool.T @ pool / len(pool)
    rate, omega = 1 / np.linalg.eigvalsh(gram)[-1], np.zeros_like(gram)
    for _ in range(3000):
        ahead = omega - rate * (omega @ gram - np.eye(len(gram)))
        omega = np.sign(ahead) * np.maximum(np.abs(ahead) - rate * PENALTY, 0)
    return omega


def plain_site(loss, x, y, beta):
    """One site's gradient and Ĥ_j."""
    eta = x @ beta
    if loss in ("logistic", "poisson"):
        mean = expit(eta) if loss == "logistic" else np.exp(eta)
        weight = mean * (1 - mean) if loss == "logistic" else mean
        return x.T @ ((mean - y) / weight) / len(y), 1.0
    r = eta - y
    if loss == "huber":
        return x.T @ np.clip(r, -DELTA, DELTA) / len(y), np.mean(np.abs(r) <= DELTA)
    if loss == "median":
        u = r / BANDWIDTH
        kernel = (-315 * u**6 + 735 * u**4 - 525 * u**2 + 105) / 64 * (np.abs(u) <= 1)
        return x.T @ (0.5 - (r <= 0)) / len(y), kernel.mean() / BANDWIDTH
    return x.T @ r / len(y), 1.0


@pytest.mark.parametrize("loss", ["linear", "huber", "median", "logistic", "poisson"])
def test_each_step_equals_the_papers_algorithm(loss):
    study = paper_study(loss, sites=10, rows=200, pool=400, p=30, signals=2, seed=1)
    sites = study.sites
    if loss == "logistic":  # Moderate predictions, where the paper's weights need no guard.
        sites = [(x / 2, y) for x, y in sites]
        sites = [(2 * x, 1.0 * (np.sin(1e3 * x[:, -1]) ** 2 < expit(x[:, 0]))) for x, _ in sites]
    widths = {"huber": {"delta": DELTA}, "median": {"bandwidth": BANDWIDTH}}.get(loss, {})
    result = dissd.fit(
        sites,
        unlabelled=study.unlabelled,
        loss=loss,
        method="paper",
        select="sparse",
        intercept=False,
        standardise=False,
        penalty=PENALTY,
        threshold=THRESHOLD,
        steps=STEPS,
        **widths,
    )
    assert result.status == "completed"
    path = result.path.to_numpy()
    omega, beta = plain_scio(np.vstack([sites[0][0], study.unlabelled])), path[0]
    for step in range(1, STEPS + 1):
        gradients, curvatures = zip(*(plain_site(loss, *site, beta) for site in sites), strict=True)
        debiased = beta - omega @ np.mean(gradients, axis=0) / np.mean(curvatures)
        beta = debiased * (np.abs(debiased) >= THRESHOLD)
        assert path[step] == pytest.approx(beta, abs=1e-8)
    assert np.count_nonzero(beta) > 0
    assert result.table.estimate.to_numpy() == pytest.approx(debiased, abs=1e-8)


def fit_paper(study, loss="huber", **options):
    return dissd.fit(study.sites, unlabelled=study.unlabelled, loss=loss, method="paper", **options)


def errors(result, study):
    slopes = result.path.drop(columns="Intercept", errors="ignore")
    return np.linalg.norm(slopes.to_numpy() - study.truth, axis=1)


def exchanges(result, action):
    return [entry for entry in result.to_dict()["exchanges"] if entry["action"] == action]


@pytest.mark.parametrize("start", ["local", "random", "proximal"])
@pytest.mark.parametrize("loss", ["linear", "huber", "median", "logistic", "poisson"])
def test_every_start_leads_to_the_truth(loss, start):
    study = paper_study(loss, sites=8, rows=400, pool=900, p=120, signals=3, seed=2)
    result = fit_paper(study, loss, start=start, steps=6)
    assert result.status == "completed"
    slopes = result.table.drop("Intercept")
    assert list(np.flatnonzero(slopes.selected)) == [0, 1, 2]
    assert np.all(np.abs(slopes.estimate - study.truth) < 4.5 * slopes.se)
    assert len(exchanges(result, "query.local_start")) == (start == "local")
    assert len(exchanges(result, "train.proximal")) == 10 * (start == "proximal")


@pytest.mark.parametrize("p", [30, 120])
@pytest.mark.parametrize(
    ("loss", "sums"), [("huber", {"gradient", "h"}), ("logistic", {"gradient"})]
)
def test_a_step_asks_only_for_the_gradient_and_h(loss, sums, p):
    study = paper_study(loss, sites=5, rows=300, pool=900, p=p, signals=2)
    result = fit_paper(study, loss, select="sparse", steps=3)
    steps = exchanges(result, "train.paper_step")
    assert [(set(step["sums"]), step["not_sums"]) for step in steps] == [(sums, [])] * 3
    assert result.table.selected.sum() == 3


def test_fewer_steps_give_the_beginning_of_the_same_path():
    study = paper_study(sites=5, p=120, signals=3)
    short, long = (fit_paper(study, steps=steps).path for steps in (2, 5))
    assert short.equals(long.iloc[:3])


def test_the_local_start_is_the_masters_lasso():
    study = paper_study("linear", sites=3, rows=60, p=80, signals=3)
    result = fit_paper(study, "linear", standardise=False, start_penalty=0.2)
    lasso = Lasso(0.2, tol=1e-12).fit(*study.sites[0])
    assert result.path.iloc[0].to_numpy() == pytest.approx(
        np.r_[lasso.intercept_, lasso.coef_], abs=1e-5
    )
    assert result.settings["start_penalty"] == 0.2


def test_the_proximal_start_nears_the_pooled_lasso():
    rng = np.random.default_rng(0)
    x = 3 * rng.standard_normal((900, 20))  # Far from the unit scale that its first move assumes.
    y = 2 + x[:, 0] - x[:, 1] + rng.standard_normal(900)
    sites = [(x[:100], y[:100]), (x[100:], y[100:])]
    result = dissd.fit(
        sites, method="paper", start="proximal", start_penalty=0.5, standardise=False
    )
    lasso = Lasso(0.5, tol=1e-12).fit(x, y)
    assert result.path.iloc[0].to_numpy()[1:] == pytest.approx(lasso.coef_, abs=2e-3)
    assert np.count_nonzero(result.path.iloc[0]) == 3


def test_the_random_start_follows_its_seed():
    study = paper_study(sites=5, p=60, signals=2)
    first, again, other = (fit_paper(study, start="random", seed=seed).path for seed in (1, 1, 2))
    assert first.equals(again)
    assert np.all(first.iloc[0, 1:] != other.iloc[0, 1:])


@pytest.mark.parametrize("loss", ["huber", "median"])
def test_tuning_follows_the_outcomes_units(loss):
    study = paper_study(loss, sites=8, p=120, signals=3)
    dollars = dataclasses.replace(
        study, sites=[(x, 1e4 * y) for x, y in study.sites], truth=1e4 * study.truth
    )
    plain, scaled = (fit_paper(s, loss, standardise=False) for s in (study, dollars))
    assert errors(scaled, dollars)[-1] == pytest.approx(1e4 * errors(plain, study)[-1], rel=0.2)


def test_delta_narrows_to_the_noise_but_outliers_do_not_widen_it():
    study = paper_study("linear", sites=10, rows=200, pool=900, p=120, signals=10)
    assert fit_paper(study, start="random").settings["delta"] == pytest.approx(1.345, rel=0.1)
    wild = [(x, y + 1e3 * (np.arange(200) < 60) * (-1) ** np.arange(200)) for x, y in study.sites]
    assert fit_paper(dataclasses.replace(study, sites=wild)).settings["delta"] < 5


def test_a_pool_smaller_than_the_terms_needs_no_raised_penalty():
    study = paper_study(sites=30, pool=100)
    result = fit_paper(study, intercept=False)
    assert result.settings["pool"]["raised"] == 0
    assert np.all(np.diff(errors(result, study)) < 0)
    assert any("After 5 steps" in warning for warning in result.warnings)


def test_an_option_without_effect_is_not_ignored_in_silence():
    study = paper_study(sites=5, p=10, signals=2)
    assert any("--threshold had no effect" in w for w in fit_paper(study, threshold=0.3).warnings)
    with pytest.raises(dissd.InputError, match="--start-penalty applies only"):
        fit_paper(study, start="random", start_penalty=0.1)


def assert_diverges(*sites, match="diverged", **options):
    with pytest.warns(dissd.FitWarning, match=match):
        result = dissd.fit(*sites, method="paper", **options)
    assert result.status == "diverged"
    assert result.table.estimate.isna().all()


@pytest.mark.parametrize("steps", [1, 5, 400])
def test_a_pool_unlike_the_sites_diverges(steps):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((600, 6)) + 2 * rng.standard_normal((600, 1))
    sites = [(part, part[:, 0] + rng.standard_normal(100)) for part in np.split(x, 6)]
    assert_diverges(
        sites, unlabelled=2 * rng.standard_normal((5000, 6)), steps=steps, start="random"
    )


def test_a_runaway_cannot_hide_behind_its_standard_errors():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 4))
    x[-2:] = 40  # Two rows that the pool lacks carry all of the error.
    y = x[:, 0] + rng.standard_normal(1000)
    assert_diverges([(x[:600], y[:600]), (x[600:], y[600:])], standardise=False)


def test_a_threshold_that_swallows_every_term_is_no_answer():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 150)) + rng.standard_normal((3000, 1))
    sites = [(part, part[:, :5].sum(axis=1) + rng.standard_normal(300)) for part in np.split(x, 10)]
    assert_diverges(sites, penalty=0.6, start_penalty=10)


def test_a_bandwidth_that_holds_no_row_is_named():
    study = paper_study("median", sites=3, p=10, signals=2)
    assert_diverges(study.sites, loss="median", bandwidth=1e-9, match="wider --bandwidth")


@pytest.mark.parametrize("master", ["cleveland", "hungary", "switzerland", "va"])
def test_divergence_between_the_heart_hospitals_is_reported(shared_data, master):
    model = json.loads((shared_data / "references.json").read_text())["models"]["heart_logistic"]
    files = [shared_data / name for name in model["files"]]
    assert_diverges(files, formula=model["formula"], loss="logistic", master=master)


def test_divergence_between_the_gusto_regions_is_reported(shared_data):
    model = json.loads((shared_data / "references.json").read_text())["models"][
        "gusto_wide_logistic"
    ]
    options = {key: model[key] for key in ("formula", "loss", "site_column")}
    assert_diverges(shared_data / "gusto.csv", master="15", **options)


def interval_warnings(result):
    return [text for text in result.warnings if "interval" in text]


def figure(pattern, result):
    (text,) = interval_warnings(result)
    return float(re.search(pattern, text)[1])


def fit_pairs(penalty, steps):
    """Six clear effects in pairs that correlate at 0.7, and least squares on those six.

    A penalty of 0.5 leaves Ω̂ diagonal, so that no step adjusts a term for its partner.
    """
    rng = np.random.default_rng(0)
    x = (rng.standard_normal((8000, 6, 2)) @ np.linalg.cholesky(0.3 * np.eye(2) + 0.7).T).reshape(
        8000, 12
    )
    x, pool = x[:4000], x[4000:]
    y = x[:, :6] @ [9, -9, 9, -9, 9, -9] + rng.standard_normal(4000)
    result = dissd.fit(
        [(x[:2000], y[:2000]), (x[2000:], y[2000:])],
        unlabelled=pool,
        method="paper",
        select="sparse",
        intercept=False,
        standardise=False,
        penalty=penalty,
        threshold=0.2,
        start_penalty=0.05,
        steps=steps,
    )
    assert list(np.flatnonzero(result.table.selected)) == list(range(6))
    return result, sm.OLS(y, x[:, :6]).fit(cov_type="HC0")


def test_the_distance_in_the_warning_is_the_way_to_least_squares():
    result, exact = fit_pairs(0.5, steps=5)
    table = result.table.iloc[:6]
    distance = np.max(np.abs(table.estimate - exact.params) / table.se)
    assert distance > 2
    assert figure(r"still (\S+) standard errors", result) == pytest.approx(distance, abs=0.05)


def test_settled_steps_warn_of_the_coverage_that_their_narrow_intervals_have():
    result, exact = fit_pairs(0.5, steps=60)
    table = result.table.iloc[:6]
    assert table.estimate.to_numpy() == pytest.approx(exact.params, abs=1e-4)
    coverage = 100 * np.mean(2 * norm.cdf(1.96 * table.se / exact.bse) - 1)
    assert coverage < 86
    assert figure(r"about (\d+)%", result) == pytest.approx(coverage, abs=1)


def test_an_omega_that_inverts_the_hessian_needs_no_warning():
    result, exact = fit_pairs(0.001, steps=5)
    assert result.table.se.to_numpy()[:6] == pytest.approx(exact.bse, rel=0.02)
    assert interval_warnings(result) == []


@pytest.mark.filterwarnings("ignore:no valid answer")
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_small_pool_warns_under_a_link_however_many_steps(loss):
    studies = [paper_study(loss, pool=250, seed=seed) for seed in range(4)]
    results = [fit_paper(study, loss, steps=15) for study in studies]
    warned = [bool(interval_warnings(result)) for result in results if result.valid]
    assert len(warned) > 1
    assert all(warned)


@pytest.mark.parametrize(("penalty", "warns"), [(0.01, False), (0.5, True)])
def test_an_empty_model_warns_only_if_a_step_would_shrink_an_effect(penalty, warns):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 20))
    sites = [(part, rng.standard_normal(500)) for part in np.split(x, 2)]
    result = dissd.fit(sites, method="paper", select="sparse", threshold=0.15, penalty=penalty)
    assert result.valid
    assert not result.table.selected.drop("Intercept").any()
    assert bool(interval_warnings(result)) == warns


def test_a_contrast_does_not_change_the_warning():
    study = paper_study("linear", sites=10, pool=100, p=120)
    plain, asked = (fit_paper(study, "linear", **more) for more in ({}, {"contrast": ["x0 - x50"]}))
    assert interval_warnings(plain) == interval_warnings(asked) != []
