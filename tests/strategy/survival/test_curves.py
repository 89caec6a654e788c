"""Kaplan-Meier curves and predicted survival, from counts on a grid."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, clinic, run_dissd
from statsmodels.duration.survfunc import SurvfuncRight

import dissd

MODEL = {"site_column": "site", "loss": "cox", "formula": "Surv(time, y) ~ age + dose + ward"}
FIXTURE = FIXTURES / "survival-1"


def fit(frame, **options):
    return dissd.fit(frame, **MODEL | options)


def curves(frame, **options):
    return fit(frame, **options).to_dict()["survival"]["kaplan_meier"]


def at_times(table, curve, key, times):
    return [curve[key][table["times"].index(time)] for time in times]


def exact(frame, times, **more):
    """Kaplan-Meier from the pooled rows, and its standard errors."""
    found = SurvfuncRight(frame.time, frame.y, **more)
    at = np.searchsorted(found.surv_times, times, "right")
    return np.r_[1, found.surv_prob][at], np.r_[0, found.surv_prob_se][at]


def test_support_agrees_with_r(shared_data):
    models = json.loads((shared_data / "references_r.json").read_text())["models"]
    expected = pd.DataFrame(models["support_kaplan_meier"]["curve"])
    frame = pd.read_csv(shared_data / "support.csv")
    model = {"site_column": "dzgroup", "formula": "Surv(days, death) ~ sex", "exposure": "sex"}
    table = curves(frame, **model, time_grid=expected.time.unique(), secure_sums=True)
    assert [curve["levels"] for curve in table["curves"]] == [["female"], ["male"]]
    for curve, (sex, wanted) in zip(table["curves"], expected.groupby("group"), strict=True):
        survival, se, at_risk = (
            at_times(table, curve, k, wanted.time) for k in ("survival", "se", "at_risk")
        )
        assert (np.abs(survival - wanted.survival) < wanted.se / 4).all()
        assert se == pytest.approx(list(wanted.se), rel=0.02)
        # R counts those who die on the day itself as at risk.
        deaths = frame.days[(frame.sex == sex) & (frame.death == 1)]
        on_the_day = [(deaths == time).sum() for time in wanted.time]
        assert at_risk == list(wanted.at_risk - on_the_day)


def test_each_level_of_the_exposure_has_its_curve():
    frame = clinic("cox", 3000)
    table = curves(frame, exposure="ward")
    times = table["times"]
    assert len(times) > 10
    for curve, (ward, rows) in zip(table["curves"], frame.groupby("ward"), strict=True):
        survival, se = exact(rows, times[:10])
        assert curve["levels"] == [ward]
        assert (np.abs(curve["survival"][:10] - survival) <= se / 4).all()
        assert curve["se"][1:10] == pytest.approx(se[1:], rel=0.03)
        assert curve["at_risk"] == [(rows.time > time).sum() for time in times]


def test_it_is_exact_for_whole_times_with_entry_weights_and_a_common_end():
    frame = clinic("cox").assign(time=lambda f: np.ceil(f.time / 10), w=lambda f: f.index % 3 + 1)
    frame["y"], frame["time"] = frame.y * (frame.time <= 5), np.minimum(frame.time, 5)
    frame["start"] = 2.0 * ((frame.time > 2) & (frame.index % 2 == 0))
    model = {"formula": "Surv(start, time, y) ~ age", "weights": "w"}
    table = curves(frame, **model, time_grid=[1, 2, 3, 4, 5, 6])
    assert table["times"][-1] == 5
    shares = [
        frame.w[(frame.time == t) & (frame.y == 1)].sum()
        / frame.w[(frame.start < t) & (t <= frame.time)].sum()
        for t in range(6)[1:]
    ]
    survival = at_times(table, table["curves"][0], "survival", [1, 2, 3, 4, 5])
    assert survival == pytest.approx(np.cumprod(1 - np.array(shares)))


@pytest.mark.parametrize("time_grid", [(), (50, 60, 70)])
def test_on_the_scale_of_age_curves_start_when_rows_have_entered(time_grid):
    rng = np.random.default_rng(0)
    frame = clinic("cox", 2000).assign(entry=rng.uniform(40, 80, 2000))
    time, end = rng.exponential(15, 2000), rng.uniform(0, 30, 2000)
    frame = frame.assign(time=frame.entry + np.minimum(time, end), y=1 * (time < end))
    result = fit(frame, formula="Surv(entry, time, y) ~ dose", time_grid=time_grid)
    table = result.to_dict()["survival"]["kaplan_meier"]
    origin, (curve,) = table["times"][0], table["curves"]
    assert 40 < origin <= 45
    later = frame[frame.time > origin]
    survival, se = exact(later, table["times"][:6], entry=later.entry)
    assert (np.abs(curve["survival"][:6] - survival) <= se / 3).all()
    assert f"without an event by {origin:g}" in " ".join(result.summary().split())
    with pytest.warns(UserWarning, match="no event by time"):
        chance = result.predict(frame, at=table["times"][2]).mean()
    assert chance == pytest.approx(survival[2], abs=se[2] / 2)


def test_rows_that_are_censored_at_zero_are_at_risk_of_the_events_at_zero():
    frame = clinic("cox").assign(time=lambda f: f.time // 15)
    result = fit(frame, formula="Surv(time, y) ~ I(age * 0 + 1)", time_grid=[1, 2, 3])
    table, survival = result.to_dict()["survival"]["kaplan_meier"], exact(frame, [0, 1, 2, 3])[0]
    assert at_times(table, table["curves"][0], "survival", [1, 2, 3]) == pytest.approx(survival[1:])
    assert [result.predict(frame, at=at)[0] for at in range(4)] == pytest.approx(survival)


def test_a_patient_counts_until_the_first_event():
    first = clinic("cox").assign(id=lambda f: f.index, start=0.0)
    again = first[first.y == 1].assign(start=lambda f: f.time, time=lambda f: 2 * f.time)
    model = {"formula": "Surv(start, time, y) ~ age", "time_grid": np.arange(1, 41)}
    (both,) = curves(pd.concat([first, again]), cluster="id", **model)["curves"]
    assert both["survival"] == pytest.approx(curves(first, **model)["curves"][0]["survival"])
    assert set(both["ci_low"]) == {None}


def test_rows_whose_exposure_is_imputed_are_in_no_curve():
    frame = clinic("cox")
    frame.loc[::5, "ward"] = None
    table = curves(frame, exposure="ward", impute=3)
    assert [c["at_risk"][0] for c in table["curves"]] == list(frame.groupby("ward").size())


@pytest.mark.parametrize("right", ["ward", "strata(ward)"])
def test_predicted_survival_is_near_the_truth(right):
    rng, frame = np.random.default_rng(0), clinic("cox", 8000)
    hazard = np.exp(0.04 * (frame.age - 60) - 0.3 * frame.dose + 0.5 * (frame.ward == "b")) / 900
    time, end = np.sqrt(rng.exponential(1 / hazard)), rng.uniform(0, 120, 8000)
    frame = frame.assign(time=np.minimum(time, end), y=1 * (time < end))
    result = fit(frame, formula=f"Surv(time, y) ~ age + dose + {right}")
    for at in (0, 17.5, 40):
        error = result.predict(frame, at=at) - np.exp(-hazard * at**2)
        assert abs(error.mean()) < 0.01
        assert error.abs().max() < 0.05


@pytest.mark.filterwarnings("ignore:The chances are interpolated")
def test_early_deaths_are_not_spread_over_the_first_round_interval():
    frame = clinic("cox", 4000).assign(time=lambda f: f.time**2)
    result = fit(frame, formula="Surv(time, y) ~ dose")
    for at in (20, 100, 500):
        assert result.predict(frame, at=at).mean() == pytest.approx(exact(frame, at)[0], abs=0.02)
    with pytest.warns(UserWarning, match="interpolated between times"):
        fit(frame, time_grid=np.arange(1, 41) * 1000).predict(frame, at=1)


def test_one_stray_time_does_not_coarsen_the_curve():
    frame = clinic("cox", 2000)
    frame.loc[0, ["time", "y"]] = 99_999, 0
    chances = fit(frame, formula="Surv(time, y) ~ dose").predict(frame, at=20)
    assert chances.mean() == pytest.approx(exact(frame, 20)[0], abs=0.01)


def test_what_cannot_be_predicted_is_named():
    frame = clinic("cox")
    result = fit(frame, formula="Surv(time, y) ~ age + strata(ward)", time_grid=[10, 20])
    with pytest.raises(dissd.InputError, match="must be a time from 0 to"):
        result.predict(frame, at=200)
    with pytest.raises(dissd.InputError, match="does not go with --scale"):
        result.predict(frame, at=5, scale="linear")
    with pytest.raises(dissd.InputError, match="needs --loss cox"):
        fit(frame, formula="y ~ age", loss="logistic").predict(frame, at=5)
    with pytest.warns(UserWarning, match="1 row whose stratum is missing"):
        chances = result.predict(frame[:2].assign(ward=["a", None]), at=5)
    assert np.isnan(chances).tolist() == [False, True]
    ratios = result.predict(frame[["age"]][:2].assign(age=[50, 51]))
    assert np.log(result.predict(frame)).mean() == pytest.approx(0, abs=1e-6)
    assert ratios[1] / ratios[0] == pytest.approx(np.exp(result.table.estimate["age"]))


def test_matched_sets_give_ratios_and_one_curve_but_no_baseline():
    frame = clinic("cox").assign(pair=lambda f: f.groupby("site").cumcount() // 4)
    result = fit(frame, formula="Surv(time, y) ~ age + dose + strata(pair)")
    assert abs(result.table.estimate["dose"] + 0.3) < 3 * result.table.se["dose"]
    assert "cannot predict survival" in result.warnings[-1]
    assert len(result.to_dict()["survival"]["kaplan_meier"]["curves"]) == 1


def test_a_stored_result_predicts_the_same_and_makes_its_report(tmp_path):
    rows = FIXTURE / "predicted.csv"
    done = run_dissd("predict", FIXTURE, rows, "--at", "25", "--out", tmp_path / "chances.csv")
    assert done.returncode == 0, done.stderr
    found = pd.read_csv(tmp_path / "chances.csv").prediction
    assert list(found) == pytest.approx(list(pd.read_csv(rows).survival))
    page = dissd.load(FIXTURE).write(tmp_path)[-1].read_text(encoding="utf-8")
    for words in ("Hazard ratio", "At risk", "ward: b", "Proportional hazards", "Efron"):
        assert words in page
    assert "Intercept" not in page


@pytest.mark.parametrize(
    "damage",
    [
        lambda found: found["baseline"]["strata"].reverse(),
        lambda found: found["baseline"]["times"].reverse(),
        lambda found: found["kaplan_meier"]["curves"][0]["at_risk"].pop(),
        lambda found: found.pop("centre"),
    ],
)
def test_damaged_curves_are_refused(damage, tmp_path):
    record = json.loads((FIXTURE / "result.json").read_text())
    damage(record["survival"])
    (tmp_path / "result.json").write_text(json.dumps(record))
    with pytest.raises(dissd.InputError, match="damaged"):
        dissd.load(tmp_path)
