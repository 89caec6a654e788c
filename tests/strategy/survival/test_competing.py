"""Competing risks: the two models, their curves and risks, and the validation of those."""

import json

import numpy as np
import pandas as pd
import pytest

import dissd
from benchmarks.calibration.competing import patients, true_incidence
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Policy

MODEL = {"site_column": "site", "loss": "cox", "formula": "Surv(time, status) ~ x + arm"}
KINDS = ["cause-specific", "fine-gray"]


def fit(frame, kind, **options):
    return dissd.fit(frame, **MODEL | {"competing": kind, "event": 1} | options)


@pytest.fixture(scope="module")
def mgus(shared_data):
    models = json.loads((shared_data / "references_studies.json").read_text())["models"]
    return pd.read_csv(shared_data / "mgus2.csv"), models


@pytest.mark.parametrize(("kind", "se"), [("cause-specific", "model"), ("fine-gray", "hc0")])
def test_the_models_agree_with_r_under_secure_sums(mgus, kind, se):
    wanted = mgus[1]["mgus2_" + kind.replace("-", "_")]
    options = {"formula": wanted["formula"], "event": "progression", "secure_sums": True}
    table = fit(mgus[0], kind, se=se, **options).table
    for own in wanted["coefficients"]:
        found = table.loc[own["term"], ["estimate", "se"]].tolist()
        assert found == pytest.approx([own["estimate"], own["se"]], abs=1e-5 * own["se"])


def test_the_incidence_agrees_with_r(mgus):
    wanted = mgus[1]["mgus2_cumulative_incidence"]
    model = {"formula": "Surv(months, status) ~ 1", "time_grid": wanted["months"]}
    survival = fit(mgus[0], "fine-gray", event="progression", **model).to_dict()["survival"]
    table = survival["cumulative_incidence"]
    at = [table["times"].index(time) for time in wanted["months"]]
    progression, death = (
        {k: np.take(c[k], at) for k in ("incidence", "se")} for c in table["curves"]
    )
    assert progression["incidence"] == pytest.approx(wanted["progression"], abs=3e-4)
    assert progression["se"] == pytest.approx(wanted["progression_se"], rel=0.01)
    assert death["incidence"] == pytest.approx(wanted["death"], abs=1e-3)
    assert len(table["times"]) > 20
    assert "kaplan_meier" not in survival


@pytest.mark.parametrize("right", ["x + arm", "x + strata(arm)"])
@pytest.mark.parametrize("kind", KINDS)
def test_risks_are_near_the_truth_and_validate_elsewhere(kind, right, tmp_path):
    frame = patients(np.random.default_rng(0), kind, 8000)
    fit(frame, kind, formula=f"Surv(time, status) ~ {right}").write(tmp_path)
    result = dissd.load(tmp_path)
    error = 1 - result.predict(frame, at=1.3) - true_incidence(frame, kind, 1.3)
    assert abs(error.mean()) < 0.012
    assert np.abs(error).mean() < 0.02

    new = patients(np.random.default_rng(1), kind, 8000)
    judged = dissd.validate(result, new, site_column="site", at=1.3).table.loc[""]
    risk = true_incidence(new, kind, 1.3)
    assert judged.observed_over_expected == pytest.approx(1, abs=0.06)
    assert judged.brier == pytest.approx((risk * (1 - risk)).mean(), abs=0.01)


def test_a_validation_sees_that_more_patients_die_of_other_causes():
    """The cause's own hazard is the same there, so only a comparison of risks can see it."""
    rng = np.random.default_rng(0)
    result, new = (
        fit(patients(rng, "cause-specific", 3000), "cause-specific"),
        patients(rng, "cause-specific", 3000),
    )
    other = rng.exponential(0.5, len(new))
    new = new.assign(time=np.minimum(new.time, other), status=new.status.mask(other < new.time, 2))
    assert dissd.validate(result, new, site_column="site").table.observed_over_expected[""] < 0.6


@pytest.mark.parametrize("kind", KINDS)
def test_a_sparse_model_finds_the_terms_and_predicts(kind):
    rng = np.random.default_rng(0)
    frame = patients(rng, kind, 1500)
    frame = frame.join(pd.DataFrame(rng.normal(size=(1500, 60))).add_prefix("noise"))
    result = fit(frame, kind, formula="Surv(time, status) ~ .")
    assert result.table.selected["x"]
    assert result.table.selected.sum() < 8
    error = 1 - result.predict(frame, at=1) - true_incidence(frame, kind, 1)
    assert np.abs(error).mean() < 0.04
    assert dissd.validate(result, frame, site_column="site").table.observed_over_expected[
        ""
    ] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_policy_gives_the_same_fit_and_no_small_count(kind):
    frame = patients(np.random.default_rng(0), kind, 900)
    options = MODEL | {"competing": kind, "event": "1", "exposure": "arm"}
    result = Hospitals(frame, Policy(), **options).run()
    assert list(result.table.estimate) == pytest.approx(
        list(fit(frame, kind).table.estimate), abs=1e-6
    )
    record = result.to_dict()
    assert ("rivals" in record["survival"]["baseline"]) == (kind == "cause-specific")
    for curve in record["survival"]["cumulative_incidence"]["curves"]:
        steps = np.diff(curve["events"])
        assert steps[steps > 0].min() >= record["least_cell"] > 1


def test_a_condition_keeps_its_ratios_and_warns_beside_each_risk():
    frame = patients(np.random.default_rng(0), "cause-specific", 600)
    old = dissd.fit(frame, **MODEL | {"formula": "Surv(time, status == 1) ~ x + arm"})
    assert list(old.table.estimate) == pytest.approx(
        list(fit(frame, "cause-specific").table.estimate)
    )
    assert "Cause-specific hazard ratio" in old.summary()
    assert "The event is status == 1. " in old.summary()
    assert "--competing" in " ".join(old.warnings)
    with pytest.warns(UserWarning, match="competing event"):
        old.predict(frame, at=1)
    assert "--competing" in " ".join(dissd.validate(old, frame, site_column="site").warnings)
    assert not dissd.fit(frame, **MODEL | {"formula": "Surv(time, status > 0) ~ x"}).warnings


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"event": None}, "say which is the event"),
        ({"event": 3}, "has no level '3'"),
        ({"event": 0}, "both the event and --censored"),
        ({"formula": "Surv(time, word) ~ x", "event": "b"}, "no event with --censored"),
        ({"formula": "Surv(time, arm) ~ x"}, "3 to 9 values"),
        ({"formula": "Surv(time, status == 1) ~ x"}, "is no column"),
        ({"formula": "Surv(time / 2, time, status) ~ x"}, "followed from time zero"),
        ({"competing": None}, "use --competing"),
        ({"competing": None, "censored": 0}, "--censored applies only with --competing"),
        ({"loss": "logistic"}, "--competing applies only with --loss cox"),
    ],
)
def test_bad_input_is_named(options, cause):
    frame = patients(np.random.default_rng(0), "fine-gray", 200)
    frame["word"] = frame.status.map(dict(enumerate("abc")))
    with pytest.raises(dissd.InputError, match=cause):
        fit(frame, "fine-gray", **options)
