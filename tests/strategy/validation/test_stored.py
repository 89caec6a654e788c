"""`dissd.validate` and `dissd validate`: a stored model at sites that had no part in it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, clinic, run_dissd
from statsmodels.duration.survfunc import SurvfuncRight
from validating import (
    MODEL,
    SURVIVAL,
    assert_agrees,
    assert_judges,
    by_hand,
    followed,
    pairs_by_hand,
    rows_of,
)

import dissd
from benchmarks import validation as study
from dissd.validation.figures import MEASURES

FIXTURE = FIXTURES / "validation-1.json"


def elsewhere(loss, rows=500):
    """Other sites, with older patients."""
    frame = clinic(loss, rows, seed=1)
    return frame.assign(site="new " + frame.site, age=frame.age + 8)


def validate(result, frame, **options):
    return dissd.validate(result, frame, site_column="site", **options)


@pytest.fixture(scope="module")
def model():
    return dissd.fit(clinic("logistic"), **MODEL, loss="logistic")


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "linear", "formula": "y ~ bs(age, df=4) + center(dose) * ward"},
        {"loss": "linear", "formula": "y ~ age + dose - 1"},
        {"loss": "linear", "method": "paper"},
        {"loss": "logistic", "random_intercepts": True},
        {"loss": "logistic", "weights": "dose"},
        {"loss": "poisson", "select": "sparse"},
    ],
    ids=str,
)
def test_it_judges_the_very_predictions_that_predict_gives(options):
    loss = options["loss"]
    result, frame = dissd.fit(clinic(loss), **MODEL | options), elsewhere(loss)
    eta = result.predict(frame, scale="linear")
    assert_judges(validate(result, frame), frame, eta, loss, options.get("weights"))


def test_a_site_may_lack_the_reference_level_and_the_fit_s_weights():
    fitted = clinic("logistic").assign(w=np.arange(600) % 3 + 1.0)
    result = dissd.fit(fitted, **MODEL, loss="logistic", weights="w")
    frame = elsewhere("logistic").query("ward != 'a'")
    with pytest.raises(dissd.InputError, match="'w'"):
        validate(result, frame)
    found = validate(result, frame, weights="", secure_sums=True)
    assert_judges(found, frame, result.predict(frame, scale="linear"), "logistic")


def test_a_sparse_model_needs_only_its_own_columns():
    frame = study.patients("logistic", 1500, 0, columns=60)
    frame["x59"] = np.where(frame.x59 > 0, "high", "low")
    options = {"site_column": "site", "outcome": "y", "exclude": ["id", "w"], "loss": "logistic"}
    result, new = dissd.fit(frame, **options), study.patients("logistic", 400, 1, columns=60)
    new = new[["site", "y", *result.table.query("selected").index[1:]]]
    assert new.shape[1] < 12
    assert_judges(validate(result, new), new, result.predict(new, scale="linear"), "logistic")


def test_gaps_are_imputed_if_the_fit_imputed_and_otherwise_cost_their_rows(model):
    fitted, frame = clinic("logistic"), elsewhere("logistic")
    for rows in (fitted, frame):
        rows.loc[rows.index % 5 == 0, "dose"] = np.nan
    result = dissd.fit(fitted, **MODEL, loss="logistic", impute=3)
    with pytest.warns(UserWarning, match="imputed in 100 rows"):
        eta = result.predict(frame, scale="linear")
    assert_judges(validate(result, frame), frame, eta, "logistic")
    complete = validate(model, frame)
    assert rows_of(complete)[None]["n"] == 400
    assert "leaves out 100 rows with a gap" in complete.warnings[0]
    with pytest.raises(dissd.InputError, match="no row has a value in column 'age'"):
        validate(result, frame.rename(columns={"age": "years"}))


def test_a_cox_model_with_strata_and_delayed_entry():
    frame = followed(400, seed=1).assign(entry=lambda f: f.days * (f.index % 3) / 4)
    options = SURVIVAL | {"formula": "Surv(entry, days, y) ~ age + dose + strata(ward)"}
    result = dissd.fit(followed().assign(entry=0), **options)
    score, strata = result.predict(frame, scale="slopes"), frame.site + frame.ward
    pairs = pairs_by_hand(score, frame.y, np.ones(400), frame.entry, frame.days, strata).sum(axis=1)
    assert_agrees(rows_of(validate(result, frame))[None], {"auc": pairs[0] / pairs[1]})


@pytest.mark.parametrize("loss", ["huber", "median"])
def test_a_robust_model_shows_a_large_shift_and_ignores_outliers(loss):
    result, frame = dissd.fit(clinic(rows=2000), **MODEL, loss=loss), clinic(rows=2000, seed=1)
    frame["y"] += 6 + 500 * (frame.index % 200 == 0)
    found = rows_of(validate(result, frame))[None]
    assert found["mean_error"] == pytest.approx(6, abs=0.15)
    assert found["calibration_slope"] == pytest.approx(1, abs=0.2)


def test_one_wild_prediction_spoils_neither_the_bins_nor_the_slope(model):
    frame = elsewhere("logistic", rows=2000)
    frame.loc[frame.index[frame.y > 0][0], "age"] = 9999
    assert_judges(validate(model, frame), frame, model.predict(frame, scale="linear"), "logistic")


def test_the_points_of_the_plot_are_tenths_of_the_rows(model):
    frame = elsewhere("logistic", rows=3000)
    points = pd.DataFrame(rows_of(validate(model, frame))[None]["calibration"])
    ranked = frame.assign(risk=model.predict(frame)).sort_values("risk")
    groups = ranked.groupby(np.repeat(points.index, points.n))[["risk", "y"]].mean()
    assert points.n.between(250, 350).all()
    assert points[["expected", "observed"]].to_numpy() == pytest.approx(groups.to_numpy())
    se = np.sqrt(groups.y * (1 - groups.y) / points.n)
    assert list(points.observed_high - points.observed_low) == pytest.approx(
        list(3.92 * se), rel=0.05
    )


def test_the_intervals_hold_a_known_truth():
    result = dissd.fit(
        study.patients("logistic", 2000, 1, effect=1.3), **study.model_of("logistic")
    )

    def judged(rows, seed):
        frame = study.patients("logistic", rows, seed, visits=3)
        return rows_of(validate(result, frame, cluster="id", confidence=0.8))[None]

    truth = {name: value for name, value in judged(60_000, 2).items() if name in MEASURES}
    found = pd.DataFrame([study.covered(judged(600, seed), truth) for seed in range(3, 103)])
    # With 100 runs, an 80% interval's coverage has a standard error of 4 points.
    assert found.mean().between(0.68, 0.92).all()
    assert found.shape[1] == 5


def test_the_rows_of_the_fit_are_noticed(model):
    assert "the figures flatter it" in validate(model, clinic("logistic")).warnings[0]
    assert not validate(model, elsewhere("logistic")).warnings


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.drop(columns="dose"), {}, "no column 'dose'"),
        (lambda f: f.drop(columns="y"), {}, "no column 'y'"),
        (lambda f: f.replace({"ward": {"c": "d"}}), {}, "not among the study's levels"),
        (lambda f: f.assign(y=0), {}, "outcome 'y' is constant"),
        (lambda f: f, {"loss": "linear"}, "no option 'loss'"),
        (lambda f: f, {"at": 30}, "needs --loss cox"),
        (lambda f: f, {"confidence": 95}, "--confidence must be"),
    ],
)
def test_bad_input_is_named(model, change, options, message):
    with pytest.raises(dissd.InputError, match=message):
        validate(model, change(elsewhere("logistic")), **options)


def test_arrays_of_another_width_and_a_result_without_an_answer_are_refused():
    x = np.random.default_rng(0).normal(size=(90, 4))
    with pytest.raises(dissd.InputError, match="X has 3 columns, but the fit had 2"):
        dissd.validate(dissd.fit([(x[:, :2], x[:, 3])]), [(x[:, :3], x[:, 3])])
    with warnings.catch_warnings(action="ignore"):
        failed = dissd.fit([(x, 1.0 * (x[:, 0] > 0))], loss="logistic")
    with pytest.raises(dissd.NoAnswerError, match="cannot be validated"):
        dissd.validate(failed, [(x, 1.0 * (x[:, 0] > 0))])


def test_the_command_reads_gaps_as_the_fit_did_and_leaves_the_fit_s_files(tmp_path):
    frame = elsewhere("logistic").replace({"site": {"new west": "=west"}})
    frame.loc[:9, "dose"] = -99
    frame.to_csv(new := tmp_path / "new.csv", index=False)
    result = dissd.fit(clinic("logistic"), **MODEL, loss="logistic", missing=["-99"])
    result.write(tmp_path)
    done = run_dissd("validate", tmp_path, new, "--site-column", "site", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    found, rest = dissd.Validation.load(tmp_path), frame[10:]
    assert_judges(found, rest, result.predict(rest, scale="linear"), "logistic")
    assert f"{found.table.auc['']:.3f}" in done.stdout
    assert "leaves out 10 rows" in done.stderr
    assert "'=west" in (tmp_path / "validation.csv").read_text()
    assert dissd.load(tmp_path).to_dict() == result.to_dict()
    with pytest.raises(dissd.InputError, match="that a fit wrote"):
        dissd.load(tmp_path / "validation.json")


def test_the_first_format_opens_and_a_damaged_file_is_refused(tmp_path):
    stored = dissd.Validation.load(FIXTURE)
    assert stored.table.n.to_dict()[""] == 500
    assert len(stored.write(tmp_path)) == 3
    for change, message in [
        ({"format": 2}, "upgrade dissd"),
        ({"kind": "describe"}, "not a validation"),
        ({"validation": [{"site": None, "n": 5, "events": 1, "auc": "high"}]}, "damaged"),
    ]:
        (tmp_path / "validation.json").write_text(json.dumps(stored.to_dict() | change))
        with pytest.raises(dissd.InputError, match=message):
            dissd.Validation.load(tmp_path)


def test_one_site_needs_no_bins(model):
    frame = elsewhere("logistic", rows=60)
    auc = by_hand(frame.y, model.predict(frame, scale="linear"), "logistic")["auc"]
    assert dissd.validate(model, frame).table.auc[""] == pytest.approx(auc, abs=1e-12)


@pytest.mark.filterwarnings("ignore:The chances are interpolated")
def test_a_cox_model_s_own_baseline_gives_the_expected_events_and_the_brier_score():
    options = SURVIVAL | {"formula": "Surv(days, y) ~ age + dose + strata(ward)"}
    result, frame = dissd.fit(followed(900), **options), followed(300, seed=1)
    frame["age"] += 5
    found, horizon = rows_of(validate(result, frame, at=30)), 30
    ends, event = frame.days.clip(upper=horizon), frame.y * (frame.days <= horizon)
    expected = sum(-np.log(result.predict(rows, at=end)).sum() for end, rows in frame.groupby(ends))
    assert found[None]["observed_over_expected"] == pytest.approx(event.sum() / expected)
    errors, weights = (event - 1 + result.predict(frame, at=horizon)) ** 2, 0.0 * event
    for _, rows in frame.groupby("site"):
        # A censoring follows the events of its day.
        curve = SurvfuncRight(rows.days + 0.1 * (1 - rows.y), 1 - rows.y)
        before = np.r_[1, curve.surv_prob][np.searchsorted(curve.surv_times, ends[rows.index])]
        weights[rows.index] = ((rows.y > 0) | (rows.days >= horizon)) / before
    assert weights.sum() == pytest.approx(300)
    assert found[None]["brier"] == pytest.approx(np.average(errors, weights=weights))

    short = frame.assign(days=frame.days.where(frame.site != "west", frame.days.clip(upper=20)))
    short["y"] *= short.days == frame.days
    assert rows_of(validate(result, short, at=30))["west"]["brier"] is None
    assert rows_of(validate(result, frame))[None]["brier"] is None
    with pytest.raises(dissd.InputError, match="--at must be a time from 0 to"):
        validate(result, frame, at=1e6)


def test_expected_events_keep_to_the_span_and_the_first_events_that_the_baseline_describes():
    late = followed(900).assign(entry=50, days=lambda f: f.days + 50, id=range(900))
    options = SURVIVAL | {"formula": "Surv(entry, days, y) ~ age + dose", "cluster": "id"}
    result = dissd.fit(late, **options, time_grid=[55, 60, 70, 80, 100])
    assert result.to_dict()["survival"]["baseline"]["times"][0] >= 50
    early = late.assign(entry=0, days=20, y=1.0, id=late.id + 900)
    again = late[late.y > 0].assign(entry=lambda f: f.days, days=lambda f: f.days + 1)
    found = rows_of(validate(result, pd.concat([late, early, again])))[None]
    assert found["observed_over_expected"] == pytest.approx(1, abs=0.05)


def test_events_at_time_zero_are_expected_too():
    frame = followed(900)
    frame.loc[frame.index % 3 == 0, ["days", "y"]] = 0, 1
    found = rows_of(validate(dissd.fit(frame, **SURVIVAL), frame, at=5))[None]
    assert found["observed_over_expected"] == pytest.approx(1, abs=0.05)


def test_a_missing_brier_score_is_explained():
    frame = clinic("cox")
    result = dissd.fit(frame, site_column="site", formula="Surv(time, y) ~ age", loss="cox")
    short = frame.assign(time=frame.time.clip(upper=15), y=frame.y * (frame.time < 15))
    assert "no Brier score" in " ".join(dissd.validate(result, {"east": short}, at=30).warnings)
