"""`--validate` against fits without each site that were made one at a time."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import clinic, pooled_fit
from validating import (
    FORMULA,
    MODEL,
    SURVIVAL,
    assert_agrees,
    assert_judges,
    by_hand,
    followed,
    half_width,
    held_out_predictor,
    notices_of,
    pairs_by_hand,
    rows_of,
)

import dissd
from dissd.client.answers.step import step


def own_predictor(frame, scale="linear", **options):
    """From a whole `dissd.fit` without each site."""
    eta = pd.Series(np.nan, frame.index)
    for _, rows in frame.groupby("site"):
        eta[rows.index] = dissd.fit(frame.drop(rows.index), **options).predict(rows, scale=scale)
    return eta


def noise(rows, columns, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return frame.assign(y=rng.normal(size=rows), site=[f"s{k % 4}" for k in range(rows)])


@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson"])
def test_each_site_and_all_together_match_statsmodels(loss):
    frame = clinic(loss)
    result = dissd.fit(frame, **MODEL, loss=loss, validate=True)
    assert_judges(result, frame, held_out_predictor(frame, loss), loss)
    assert result.table.equals(dissd.fit(frame, **MODEL, loss=loss).table)


def test_the_sixteen_regions_of_gusto_match_r(shared_data):
    model = json.loads((shared_data / "references_r.json").read_text())["models"]["gusto_held_out"]
    options = {"site_column": model["site_column"], "formula": model["formula"]}
    found = rows_of(dissd.fit(shared_data / "gusto.csv", **options, loss="logistic", validate=True))
    assert len(found) == 17
    for expected in model["sites"]:
        assert_agrees(found[expected.pop("site")], expected)


@pytest.mark.parametrize(
    "option", [{"weights": "w"}, {"firth": True}, {"random_intercepts": True}], ids=str
)
def test_options_carry_over_to_the_fits_without_a_site(option):
    frame = clinic("logistic").assign(w=np.arange(600) % 5 + 0.5)
    options = {**MODEL, "loss": "logistic", **option}
    eta, found = (
        own_predictor(frame, **options),
        rows_of(dissd.fit(frame, **options, validate=True)),
    )
    expected = by_hand(frame.y, eta, "logistic", frame.w if "weights" in option else None)
    assert {name: found[None][name] for name in expected} == pytest.approx(expected, abs=1e-3)


def test_the_terms_are_selected_again_without_each_site():
    frame = noise(800, 60, seed=0)
    frame["y"] += 0.5 * frame.x0 + 2 * frame.x1 * (frame.site == "s0")
    options = {"site_column": "site", "outcome": "y"}
    result = dissd.fit(frame, **options, validate=True)
    assert result.table.selected["x1"]
    at, eta = frame.site == "s0", own_predictor(frame, **options)
    # The effect of x1 is that site's alone, so the others' model cannot know of it.
    assert rows_of(result)["s0"]["r_squared"] < 0.15
    expected = by_hand(frame.y[at], eta[at], "linear")
    assert rows_of(result)["s0"]["r_squared"] == pytest.approx(expected["r_squared"], abs=0.005)


def test_a_model_of_noise_predicts_nothing_though_its_gaps_are_imputed():
    frame = noise(400, 12, seed=1)
    frame.iloc[:, :12] = frame.iloc[:, :12].mask(np.random.default_rng(2).random((400, 12)) < 0.4)
    result = dissd.fit(frame, site_column="site", outcome="y", impute=5, validate=True)
    assert rows_of(result)[None]["n"] == 400
    assert rows_of(result)[None]["r_squared"] < 0


@pytest.mark.filterwarnings("ignore:Gaps were imputed")
def test_gaps_at_the_held_out_site_are_imputed_from_its_other_columns_and_not_its_outcome():
    frame = clinic(rows=900)
    frame["proxy"] = frame.dose + np.random.default_rng(0).normal(0, 1, 900)
    frame["y"] -= frame.dose
    frame.loc[(frame.site == "west") | (frame.index % 5 == 0), "dose"] = np.nan
    frame.loc[frame.index % 7 == 0, "ward"] = None
    options = {"site_column": "site", "formula": FORMULA + " + proxy", "impute": 10}
    at, eta = frame.site == "west", own_predictor(frame, **options)
    found = rows_of(dissd.fit(frame, **options, validate=True))["west"]["r_squared"]
    assert found == pytest.approx(by_hand(frame.y[at], eta[at], "linear")["r_squared"], abs=0.02)


def test_what_only_one_site_has_cannot_predict_there():
    frame = clinic()
    at = frame.site == "west"
    frame["local"] = at * (frame.y + np.random.default_rng(0).normal(size=600))
    expected = by_hand(frame.y[at], held_out_predictor(frame, "linear")[at], "linear")
    options = {"site_column": "site", "formula": FORMULA + " + local", "validate": True}
    assert_agrees(rows_of(dissd.fit(frame, **options))["west"], expected)
    frame.loc[~at, "local"] = np.nan
    assert_agrees(rows_of(dissd.fit(frame, **options, impute=5))["west"], expected)


def test_copies_of_a_patient_narrow_no_interval_under_clusters():
    frame = clinic("logistic").assign(patient=range(600))
    options = {**MODEL, "loss": "logistic", "validate": True}
    once = rows_of(dissd.fit(frame, **options))
    thrice = rows_of(dissd.fit(pd.concat([frame] * 3), **options, cluster="patient"))
    for site in (None, "west"):
        for name in ("auc", "brier", "calibration_slope", "observed_over_expected"):
            assert half_width(thrice[site], name) == pytest.approx(half_width(once[site], name))


def test_site_intercepts_are_judged_within_sites():
    frame = clinic("logistic")
    options = {**MODEL, "loss": "logistic", "site_intercepts": True}
    frame["eta"] = own_predictor(frame, "slopes", **options)
    found = rows_of(dissd.fit(frame, **options, validate=True))[None]
    line = smf.glm("y ~ site + eta", frame, family=sm.families.Binomial()).fit(cov_type="HC0")
    ones = np.ones(600)
    concordant, pairs = pairs_by_hand(frame.eta, frame.y, ones, 0 * ones, ones, frame.site).sum(1)
    assert found["auc"] == pytest.approx(concordant / pairs)
    assert found["calibration_slope"] == pytest.approx(line.params["eta"], abs=1e-4)
    whole = pooled_fit(frame, FORMULA + " + site", "logistic")
    wald = whole.wald_test("age = dose = ward[T.b] = ward[T.c] = 0", scalar=True).statistic
    se = line.bse["eta"] * np.sqrt(1 + 4 * 3 / 2 / wald)
    assert half_width(found, "calibration_slope") == pytest.approx(1.96 * se, rel=0.01)
    assert found["observed_over_expected"] is None


def test_a_cox_model_has_a_c_index_and_a_slope_within_sites():
    frame = followed()
    eta, ones = own_predictor(frame, "slopes", **SURVIVAL), np.ones(600)
    found = rows_of(dissd.fit(frame, **SURVIVAL, validate=True))
    pairs = pairs_by_hand(eta, frame.y, ones, 0 * ones, frame.days, frame.site)
    for site, row in found.items():
        at = (frame.site.notna() if site is None else frame.site == site).to_numpy()
        rows = frame[at]
        line = sm.PHReg(rows.days, eta[at], rows.y, strata=rows.site, ties="efron").fit()
        auc = pairs[0, at].sum() / pairs[1, at].sum()
        assert_agrees(row, {"auc": auc, "calibration_slope": line.params[0]})
        assert row["brier"] is row["observed_over_expected"] is None
    points = pd.DataFrame(found[None]["calibration"])
    assert points.n @ points.observed == pytest.approx(frame.y.sum())
    assert points.n @ points.expected == pytest.approx(frame.y.sum())


@pytest.mark.parametrize("level", [0.5, 0.8])
def test_a_quantile_is_calibrated_against_that_quantile_and_not_the_mean(level):
    frame = clinic(rows=3000).assign(y=lambda f: np.exp(0.05 * f.age) * f.dose)
    frame.loc[frame.site == "west", "y"] += 10
    options = {"site_column": "site", "formula": "y ~ age", "loss": "quantile", "quantile": level}
    frame["eta"] = own_predictor(frame, **options)
    found = rows_of(dissd.fit(frame, **options, validate=True))
    for site, rows in [(None, frame), ("west", frame[frame.site == "west"])]:
        line, row = smf.quantreg("y ~ eta", rows).fit(q=level), found[site]
        centre = (line.fittedvalues - rows.eta).mean()
        for name, value in {"calibration_slope": line.params["eta"], "mean_error": centre}.items():
            assert abs(row[name] - value) < 0.25 * half_width(row, name)
        assert ("r_squared" in row) == (level == 0.5)


def test_a_rate_keeps_its_offset_and_a_risk_ratio_model_has_an_auc():
    frame = clinic("poisson").assign(years=np.arange(600) % 4 + 1.0)
    frame["y"] *= frame.years
    options = {"site_column": "site", "formula": FORMULA + " + offset(log(years))"}
    eta = own_predictor(frame, **options, loss="poisson")
    offset, found = np.log(frame.years), dissd.fit(frame, **options, loss="poisson", validate=True)
    line = sm.GLM(frame.y, sm.add_constant(eta - offset), sm.families.Poisson(), offset).fit()
    ratio = frame.y.sum() / np.exp(eta).sum()
    expected = {"calibration_slope": line.params.iloc[1], "observed_over_expected": ratio}
    assert_agrees(rows_of(found)[None], expected)
    frame = clinic("logistic")
    auc = by_hand(frame.y, held_out_predictor(frame, "poisson"), "logistic")["auc"]
    risks = dissd.fit(frame, **MODEL, loss="poisson", validate=True)
    assert_agrees(rows_of(risks)[None], {"auc": auc})


def test_predictions_that_do_not_vary_have_no_slope():
    found = rows_of(
        dissd.fit(
            clinic("logistic"), site_column="site", formula="y ~ 1", loss="logistic", validate=True
        )
    )
    assert [row["calibration_slope"] for row in found.values()] == [None] * 4
    assert found["west"]["auc"] == found[None]["auc_within_sites"] == 0.5


def test_a_site_that_holds_every_event_is_left_out_by_name():
    frame = clinic("logistic")
    frame.loc[frame.site != "north", "y"] = 0.0
    result = dissd.fit(frame, **MODEL, loss="logistic", validate=True)
    assert "leaves out site 'north': the outcome is constant" in notices_of(result)
    found = rows_of(result)
    assert found.keys() == {None, "south", "west"}
    assert (found[None]["auc"], found[None]["calibration_slope"]) == (None, None)
    assert found[None]["observed_over_expected"] == 0
    assert "Validation" in result.summary()


def test_two_events_give_a_site_figures_but_no_intervals():
    frame = clinic("logistic")
    frame.loc[frame.site == "west", "y"] *= frame[frame.site == "west"].y.cumsum() <= 2
    west = rows_of(dissd.fit(frame, **MODEL, loss="logistic", validate=True))["west"]
    assert (west["events"], west["auc"] > 0, west["auc_low"]) == (2, True, None)


def test_fits_that_one_message_cannot_hold_take_turns(monkeypatch):
    frame = clinic("logistic")
    together = dissd.fit(frame, **MODEL, loss="logistic", validate=True)
    monkeypatch.setattr("dissd.strategy.validation.folds._NUMBERS_FROM_A_SITE", 100)
    in_turns = dissd.fit(frame, **MODEL, loss="logistic", validate=True)
    assert in_turns.rounds > together.rounds
    assert rows_of(in_turns) == rows_of(together)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"site_column": None}, "2 or more sites"),
        ({"method": "paper"}, "--validate does not go with --method paper"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(dissd.InputError, match=message):
        dissd.fit(clinic(), **MODEL | options, validate=True)


def test_a_fit_that_diverges_at_some_site_costs_only_its_own_figures(monkeypatch):
    def spoilt(site, query):
        reply = step(site, query)
        is_first = site.name == "south" and not calls
        calls.extend([1] * is_first)
        return replace(reply, sums={**reply.sums, "gradient": np.inf}) if is_first else reply

    calls, frame = [], clinic()
    monkeypatch.setattr("dissd.client.answers.validation.held_out.step", spoilt)
    result, rest = dissd.fit(frame, **MODEL, validate=True), frame.site != "north"
    assert "leaves out site 'north': the fit to the other sites diverged" in notices_of(result)
    eta = held_out_predictor(frame, "linear")
    assert_judges(result, frame[rest], eta[rest], "linear")


def test_heart_disease_where_one_hospital_has_nearly_all_of_a_column(shared_data):
    files = sorted((shared_data / "heart").glob("*.csv"))
    result = dissd.fit(files, outcome="disease", loss="logistic", impute=5, validate=True)
    assert (rows_of(result)[None]["n"], notices_of(result)) == (920, "")
    assert rows_of(result)["cleveland"]["auc"] > 0.8
