"""Diagnostics, awkward tables and bad input in a comparison."""

import numpy as np
import pytest
from comparing import at_hospitals, compared, effect, model, patients

import dissd


def actions(found):
    return {exchange["action"] for exchange in found.to_dict()["exchanges"]}


def failed(found):
    return found.diagnostics.query("not passed").name.tolist()


@pytest.mark.parametrize(
    ("name", "data", "options"),
    [
        ("equipoise", {"strength": 9}, {}),
        ("equipoise", {}, {"least_equipoise": 0.99}),
        (
            "balance",
            {"strength": 2, "rows": 3000},
            {"estimand": "att", "formula": "y ~ I(exp(age / 6))"},
        ),
        ("detectable_ratio", {}, {"most_detectable_ratio": 1.1}),
    ],
)
def test_a_failed_diagnostic_means_that_the_outcome_is_not_asked_about(name, data, options):
    found = compared(patients(**data), **options)
    assert name in failed(found)
    assert found.effects.empty
    assert not actions(found) & {"query.parts", "query.scores"}
    assert "means" not in found.to_json()
    shown = compared(patients(**data), **options, unblind=True)
    assert len(shown.effects) == 6
    assert "unblinded all the same" in " ".join(shown.summary().split())


def test_controls_find_a_hidden_confounder_and_calibration_removes_it():
    frame = patients(rows=4000, controls=30, hidden=1.3)
    options = {"negative_control": "nc_*"}
    assert failed(compared(frame, **options)) == ["systematic_error"]
    frame["y"] = frame.pop("nc_0")
    row = effect(compared(frame, **options, unblind=True), "doubly_robust", "log_ratio")
    assert row.calibrated_ci_low < 0 < min(row.ci_low, row.calibrated_ci_high)


def test_controls_share_the_exchanges_and_are_no_confounders():
    options = {"formula": None, "outcome": "y", "time": "y_days", "negative_control": "nc_*"}
    few, many = (compared(patients("cox", controls=k), "cox", **options) for k in (1, 12))
    assert few.to_dict()["rounds"] == many.to_dict()["rounds"]
    assert many.balance.term.tolist() == ["ward[T.b]", "ward[T.c]", "age", "sex"]
    assert many.effects.measure.tolist() == ["log_hazard_ratio"] * 14
    assert "calibrated_se" not in few.effects


@pytest.mark.parametrize("loss", ["logistic", "cox"])
def test_a_gap_in_a_control_costs_that_control_alone(loss):
    frame = patients(loss, controls=1)
    # These weights are all equal, so the weighted estimate is the crude one.
    options = {"formula": model(loss)["formula"].split("~")[0] + "~ 1", "site_intercepts": False}
    options["estimand"], lacking = "ate", frame.index % 4 == 0
    gapped = frame.assign(nc_0=frame.nc_0.mask(lacking))
    found, fewer = (
        compared(f, loss, negative_control="nc_0", unblind=True, **options)
        for f in (gapped, frame[~lacking])
    )
    assert found.to_dict()["n"] == len(frame)
    row, known = (f.effects.iloc[-1] for f in (found, fewer))
    assert row.outcome == "nc_0"
    assert [row.estimate, row.se] == pytest.approx([known.estimate, known.se], abs=known.se / 20)


def test_a_site_with_one_arm_is_named_and_changes_nothing():
    frame = patients(rows=1200).assign(site=np.resize(list("abcd"), 1200))
    frame.loc[frame.site == "d", "arm"] = 1
    found, without = (compared(f, estimand="ate") for f in (frame, frame[frame.site != "d"]))
    assert "site 'd'" in found.warnings[0]
    assert found.to_dict()["left_out"]["one_arm"] == 300
    assert effect(found, "weighted", "difference").tolist() == pytest.approx(
        effect(without, "weighted", "difference").tolist()
    )
    hidden, _ = at_hospitals(frame, model("logistic"))
    assert "Only one arm was treated at 1 site" in hidden.warnings[0]


@pytest.mark.parametrize("slips", [0, 15])
def test_a_code_that_nearly_is_the_treatment_is_named_and_blinds(slips):
    frame = patients()
    frame["kit"] = 1 * (frame.arm != (frame.index < slips))
    found = compared(frame, formula=None, outcome="y")
    assert "nearly restated by term 'kit'" in found.warnings[0]
    assert failed(found) == ["balance"]
    shown = compared(frame, formula=None, outcome="y", unblind=True)
    assert shown.effects.estimate.tolist() == pytest.approx(
        compared(frame).effects.estimate.tolist()
    )


def test_a_code_of_one_arm_and_a_copied_column_leave_an_answer():
    frame = patients()
    frame["rare"], frame["twin"] = frame.arm * (frame.index < 12), frame.sex
    found = compared(frame, formula=None, outcome="y")
    assert any("'rare'" in warning for warning in found.warnings)
    plain, row = (effect(f, "doubly_robust", "difference") for f in (compared(patients()), found))
    assert abs(row.estimate - plain.estimate) < plain.se / 2


def test_the_treated_arm_follows_the_rule_of_events():
    frame = patients()
    plain = effect(compared(frame), "weighted", "difference").estimate
    for labels, treated, sign in [
        (["no", "yes"], None, 1),
        (["old", "new"], "new", 1),
        (["old", "new"], None, -1),
        ([1, 2], None, 1),
        ([0, 1], 0, -1),
        ([False, True], None, 1),
    ]:
        found = compared(frame.assign(arm=np.array(labels)[frame.arm]), treated=treated)
        assert effect(found, "weighted", "difference").estimate == pytest.approx(sign * plain)


def test_a_guess_at_the_treated_arm_is_stated():
    found = compared(patients().assign(arm=lambda f: np.array(["a", "b"])[f.arm]))
    assert found.warnings == ["The treated are those with arm = 'b'; change it with --treated."]


def test_without_confounders_the_weighted_effect_is_the_crude_one():
    found = compared(patients(), formula="y ~ 1", site_intercepts=False)
    crude, weighted = (effect(found, name, "difference").tolist() for name in ("crude", "weighted"))
    assert weighted == pytest.approx(crude)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"treatment": "amr"}, "no column 'amr'"),
        ({}, {"treatment": "ward"}, "the treatment 'ward'"),
        ({}, {"treatment": "y"}, "second role"),
        ({}, {"treatment": "site"}, "site column"),
        ({}, {"treated": "7"}, "no level '7'"),
        ({"arm": 1}, {}, "one arm of 'arm'"),
        ({"arm": lambda f: 1 * (f.site == "west")}, {}, "no site has rows in both arms"),
        ({"arm": lambda f: f.arm.mask(f.index < 9)}, {"impute": 2}, "never imputed"),
        ({}, {"formula": "y ~ arm * age"}, "cannot combine 'arm'"),
        ({}, {"formula": "y ~ age + offset(sex)"}, "needs --loss poisson"),
        ({}, {"negative_control": "cn_*"}, "no column matches"),
        ({}, {"negative_control": "y"}, "and so no control"),
        ({}, {"negative_control": "sex"}, "both a confounder and a negative control"),
        ({"nc": lambda f: f.age}, {"negative_control": "nc"}, "'nc' must hold only 0 and 1"),
        ({}, {"estimand": "atc"}, "--estimand must be one of"),
        ({}, {"least_equipoise": 20}, "from 0 to 1"),
        ({}, {"loss": "huber"}, "--loss huber does not go with compare"),
        ({}, {"select": "sparse"}, "--select sparse does not go with compare"),
        ({}, {"weights": "age"}, "--weights does not go with compare"),
        ({}, {"private": 3}, "--private does not go with compare"),
        ({}, {"estimnd": "ate"}, "did you mean 'estimand'"),
    ],
)
def test_bad_input_is_named(change, options, words):
    with pytest.raises(dissd.InputError) as caught:
        compared(patients(rows=150).assign(**change), **options)
    assert words in str(caught.value)


@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson", "cox"])
@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "ate", "site_intercepts": False, "negative_control": ["nc_*"]},
        {"select": "elastic-net", "estimand": "att", "cluster": "id", "negative_control": ["nc_*"]},
        {"impute": 2, "cluster": "id", "negative_control": ["nc_*"]},
        {"impute": 2, "select": "elastic-net"},
    ],
    ids=["shared", "net", "imputed", "imputed net"],
)
def test_options_work_together_under_secure_sums_and_the_default_policy(loss, options, tmp_path):
    frame = patients(loss, rows=450, controls=5).assign(id=lambda f: f.index % 225)
    measure = {"linear": "difference", "cox": "log_hazard_ratio"}.get(loss, "log_ratio")
    plain = effect(compared(frame, loss), "weighted", measure)
    frame["age"] = frame.age.mask((frame.index % 7 == 0) & ("impute" in options))
    found, _ = at_hospitals(frame, model(loss, **options))
    row = effect(found, "weighted", measure)
    assert abs(row.estimate - plain.estimate) < plain.se
    assert 0.8 < row.se / plain.se < 1.5
    found.write(tmp_path)
    assert dissd.Comparison.load(tmp_path).summary() == found.summary()
