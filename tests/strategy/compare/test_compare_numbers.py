"""A comparison's numbers, against references and against the estimators written out again."""

import json

import numpy as np
import pandas as pd
import pytest
from comparing import CONFOUNDERS, compared, effect, patients
from scipy.optimize import brentq
from scipy.special import expit, stdtrit

import dissd
from benchmarks.calibration import comparisons
from dissd.numerics.empirical_null import EmpiricalNull


@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
@pytest.mark.parametrize(("name", "loss"), [("nhefs", "linear"), ("rhc", "logistic")])
def test_it_matches_the_pooled_references_under_secure_sums(shared_data, name, loss, estimand):
    models = json.loads((shared_data / "references_studies.json").read_text())["models"]
    known = models[f"{name}_compare"]
    found = dissd.compare(
        shared_data / known["file"],
        site_column="site",
        treatment=known["treatment"],
        formula=f"{known['outcome']} ~ {known['terms']}",
        loss=loss,
        estimand=estimand,
        site_intercepts=False,
        secure_sums=True,
    )
    record, checks = found.to_dict(), found.diagnostics.set_index("name").value
    for estimator, key in (("weighted", estimand), ("doubly_robust", f"{estimand}_doubly_robust")):
        if own := known.get(key):
            row = effect(found, estimator, "difference", known["outcome"])
            means = [arm["means"][estimator] for arm in record["groups"]]
            wanted = [own[k] for k in ("untreated", "treated", "difference", "se")]
            assert [*means, row.estimate, row.se] == pytest.approx(wanted, abs=1e-5 * own["se"])
    assert record["n"] == known["n"]
    assert checks["balance"] == pytest.approx(known[estimand]["largest_smd"], abs=1e-7)
    assert checks["equipoise"] == pytest.approx(known["equipoise"])
    assert found.balance.before.abs().max() == pytest.approx(known["largest_smd_before"])


def regression(x, y, cases, mean, offset=0.0):
    beta = np.zeros(x.shape[1])
    for _ in range(9):
        mu = mean(x @ beta + offset)
        slope = {expit: mu * (1 - mu), np.exp: mu}.get(mean, 1.0)
        beta += np.linalg.solve((x.T * cases * slope) @ x, x.T @ (cases * (y - mu)))
    return beta


def pooled(frame, loss, estimand):
    """The weighted and the doubly robust estimate, as a function of each row's case weight."""
    x = pd.get_dummies(frame[["site", "ward"]]).drop(columns="ward_a").to_numpy(float)
    x = np.column_stack([x, frame.sex, (frame.age - 60) / 10])
    a, y, size = frame.arm.to_numpy(), frame.y.to_numpy(), np.array(frame.get("years", 1.0))
    y = y - 70 if loss == "linear" else y

    def estimates(cases):
        e = expit(x @ regression(x, a, cases, expit))
        tilt = {"ate": 1 + 0 * e, "att": e, "overlap": e * (1 - e)}[estimand]
        arms = cases * tilt * np.array([(1 - a) / (1 - e), a / e])
        if loss == "cox":
            return np.array([hazard_ratio(arms.sum(axis=0))])
        mean = {"linear": np.positive, "logistic": expit, "poisson": np.exp}[loss]
        gamma = regression(np.column_stack([x, a]), y, cases, mean, np.log(size))
        m = mean(x @ gamma[:-1] + np.log(size) + np.array([[0], [gamma[-1]]]))
        target = cases * {"ate": 1, "att": a, "overlap": (a - e) ** 2}[estimand]
        robust = (m @ target + (arms * (y - m)).sum(axis=1)) / (target * size).sum()
        means = np.array([arms @ y / (arms * size).sum(axis=1), robust])
        return np.diff(means if loss == "linear" else np.log(means))[:, 0]

    def hazard_ratio(w):
        time, site = frame.y_days.to_numpy(), frame.site.to_numpy(str)
        at_risk = ((time >= time[:, None]) & (site == site[:, None]))[y == 1]
        treated, others = at_risk @ (w * a), at_risk @ (w * (1 - a))
        shares = lambda b: treated / (treated + np.exp(-b) * others)  # noqa: E731
        return brentq(lambda b: w[y == 1] @ (a[y == 1] - shares(b)), -3, 3, xtol=1e-14)

    return estimates


@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson", "cox"])
def test_errors_are_the_infinitesimal_jackknife_of_the_patients(loss, estimand):
    frame, more = patients(loss, rows=180), {}
    frame["id"] = np.arange(len(frame)) % 60  # Three rows each, all at one site.
    if loss == "poisson":
        frame["years"] = np.resize([0.5, 1, 2, 3], len(frame))
        more["formula"] = f"y ~ {CONFOUNDERS} + offset(log(years))"
    found = compared(frame, loss, estimand=estimand, cluster="id", unblind=True, **more)
    estimates = pooled(frame, loss, estimand)
    centre = estimates(np.ones(len(frame)))
    moved = np.array([estimates(1 + 1e-6 * (frame.id == k).to_numpy()) for k in range(60)])
    errors = np.linalg.norm(moved - centre, axis=0) / 1e-6
    measure = {"linear": "difference", "cox": "log_hazard_ratio"}.get(loss, "log_ratio")
    for estimator, estimate, se in zip(("weighted", "doubly_robust"), centre, errors, strict=False):
        row = effect(found, estimator, measure)
        assert [row.estimate, row.se] == pytest.approx([estimate, se], abs=1e-4 * se)


@pytest.mark.parametrize("masked", [False, True])
def test_degrees_of_freedom_follow_the_fourth_powers(masked):
    frame = patients("linear", rows=45)
    options = {"formula": "y ~ 1", "site_intercepts": False, "secure_sums": masked}
    row, arms = (
        effect(compared(frame, "linear", **options), "crude", "difference"),
        frame.groupby("arm").y,
    )
    influence = (frame.y - arms.transform("mean")) / arms.transform("size")
    df = 2 * (influence**2).sum() ** 2 / (influence**4).sum()
    assert row.ci_high - row.estimate == pytest.approx(stdtrit(df, 0.975) * row.se)


def test_an_outcome_that_the_confounders_all_but_settle_keeps_its_degrees_of_freedom():
    frame = patients("linear").assign(y=lambda f: f.y + 100 * f.age)
    row = effect(compared(frame, "linear"), "doubly_robust", "difference")
    assert 1.96 < (row.ci_high - row.estimate) / row.se < 1.98


def test_the_crude_hazard_ratio_is_a_fits_with_tied_times():
    frame = patients("cox").assign(y_days=lambda f: np.ceil(f.y_days / 5))
    options = {"formula": "Surv(y_days, y) ~ arm", "loss": "cox", "se": "hc0"}
    fit = dissd.fit(frame, site_column="site", **options).table.loc["arm"]
    row = effect(compared(frame, "cox"), "crude", "log_hazard_ratio")
    assert [row.estimate, row.se] == pytest.approx([fit.estimate, fit.se], abs=1e-7)


def test_weighted_curves_are_kaplan_and_meiers_with_the_weights():
    frame = patients("cox").assign(y_days=lambda f: 10 * np.ceil(f.y_days / 10))
    found = compared(
        frame, "cox", estimand="ate", formula="Surv(y_days, y) ~ sex", site_intercepts=False
    )
    e = frame.groupby("sex").arm.transform("mean")
    table, weights = found.to_dict()["curves"], 1 / np.where(frame.arm, e, 1 - e)
    for arm, curve in enumerate(table["curves"]):
        w, survival = weights * (frame.arm == arm), 1.0
        for time in (10, 20, 30):
            survival *= 1 - w @ (frame.y * (frame.y_days == time)) / (w @ (frame.y_days >= time))
        assert curve["survival"][table["times"].index(30)] == pytest.approx(survival)


def test_imputation_removes_the_confounding_that_filled_gaps_would_leave():
    frame = patients("linear", rows=3000, strength=2)
    whole = effect(compared(frame, "linear"), "doubly_robust", "difference")
    filled = frame.assign(age=frame.age.mask(np.arange(3000) % 5 < 2, 60.0))
    gapped = frame.assign(age=frame.age.mask(np.arange(3000) % 5 < 2))
    found = compared(gapped, "linear", impute=10)
    assert found.to_dict()["n"] == 3000
    for estimator in ("weighted", "doubly_robust"):
        row = effect(found, estimator, "difference")
        assert abs(row.estimate - whole.estimate) < 1.5 * whole.se
        assert whole.se < row.se < 1.5 * whole.se
    assert effect(compared(filled, "linear"), "weighted", "difference").estimate > whole.ci_high


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_net_removes_dense_confounding_that_each_sites_own_model_leaves():
    study = comparisons.Study(1, rows=1500, terms=250, estimand="ate")
    run = comparisons.one_run(study, 10_000)
    assert run["passed"]
    assert abs(run["z"]) < 3 < run["alone_z"]


@pytest.mark.filterwarnings("ignore::pandas.errors.PerformanceWarning")
def test_p_values_are_uniform_without_an_effect():
    found = compared(patients(rows=1500, controls=200), negative_control="nc_*")
    z = found.effects.query("outcome != 'y'").eval("estimate / se")
    assert len(z) == 200
    assert abs(z.mean()) < 0.25
    assert 0.85 < z.std() < 1.15


def test_the_empirical_null_recovers_a_known_bias():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.05, 0.4, 4000)
    null = EmpiricalNull.of(rng.normal(0.2, np.hypot(errors, 0.15)), errors)
    assert [null.mean, null.sd] == pytest.approx([0.2, 0.15], abs=0.012)
    draws = rng.normal(null.mean, null.sd, 400_000)
    assert null.expected_error == pytest.approx(np.abs(draws).mean(), abs=1e-3)


def test_the_e_value_is_vanderweele_and_dings():
    found = compared(patients(rows=3000))
    row, told = effect(found, "doubly_robust", "log_ratio"), found.to_dict()["e_value"]
    ratios = np.exp([row.estimate, row.ci_low])
    assert [told["estimate"], told["interval"]] == pytest.approx(
        ratios + np.sqrt(ratios**2 - ratios)
    )
