"""The negative binomial, the spread between sites, and each site's own level."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import clinic

import dissd
from benchmarks.calibration.variation import MODEL, patients
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Policy
from dissd.strategy.driver.shared_record import record_for

COUNTS = MODEL | {"loss": "negative-binomial"}


@pytest.fixture(scope="module")
def medpar(shared_data):
    models = json.loads((shared_data / "references_studies.json").read_text())["models"]
    frame = pd.read_csv(shared_data / "medpar.csv", dtype={"provnum": str})
    model = {"formula": "los ~ hmo + white + age80 + type", "se": "model"}
    return frame.rename(columns={"provnum": "site"}), COUNTS | model, models


def distance(result, wanted):
    """The largest difference in an estimate or an error, in standard errors."""
    wanted = pd.DataFrame(wanted["coefficients"]).set_index("term")
    return (
        (result.table[["estimate", "se"]] - wanted)
        .abs()
        .div(wanted.se, axis=0)
        .max(axis=None, skipna=False)
    )


def test_the_negative_binomial_agrees_with_r_under_secure_sums(medpar):
    frame, model, models = medpar
    result = dissd.fit(frame.assign(site=frame.index % 5), **model, secure_sums=True)
    wanted = models["medpar_negative_binomial"]
    assert distance(result, wanted) < 1e-5
    shape = {"estimate": wanted["theta"], "se": wanted["theta_se"]}
    assert result.to_dict()["shape"] == pytest.approx(shape, abs=1e-5 * wanted["theta_se"])


def test_its_random_intercepts_agree_with_lme4(medpar):
    frame, model, models = medpar
    result, wanted = (
        dissd.fit(frame, **model, random_intercepts=True),
        models["medpar_negative_binomial_random"],
    )
    record = result.to_dict()
    assert distance(result, wanted) < 0.1
    assert record["shape"]["estimate"] == pytest.approx(wanted["theta"], abs=0.01)
    assert record["site_sd"] == pytest.approx(wanted["site_sd"], abs=0.004)
    assert (
        0.1
        < record["site_variation"]["ci_low"]
        < record["site_sd"]
        < record["site_variation"]["ci_high"]
    )


def test_offsets_and_site_intercepts_agree_with_statsmodels():
    frame = patients(np.random.default_rng(0), "negative-binomial", 4, 100, 0.5)[0]
    frame["days"] = 1 + frame.index % 5
    result = dissd.fit(
        frame, **COUNTS | {"formula": "y ~ x + arm + offset(log(days))"}, site_intercepts=True
    )
    pooled = smf.negativebinomial("y ~ x + arm + C(site)", frame, exposure=frame.days)
    wanted = pooled.fit(pooled.fit(disp=0, maxiter=200).params, method="newton", disp=0)
    assert list(result.table.estimate[:2]) == pytest.approx(list(wanted.params[["x", "arm"]]))
    assert result.to_dict()["shape"]["estimate"] == pytest.approx(1 / wanted.params["alpha"])


def test_counts_that_vary_too_little_end_at_poisson_s_model():
    frame = clinic().assign(y=np.random.default_rng(0).binomial(10, 0.3, 600))
    own, poisson = (
        dissd.fit(frame, site_column="site", outcome="y", loss=k)
        for k in ("negative-binomial", "poisson")
    )
    assert list(own.table.estimate) == pytest.approx(list(poisson.table.estimate), abs=1e-4)
    assert own.to_dict()["shape"]["se"] is None
    assert "not overdispersed" in " ".join(own.summary().split())


def test_overdispersion_does_not_pass_for_differences_between_sites():
    frame = patients(np.random.default_rng(0), "lognormal", 12, 30)[0]
    result = dissd.fit(frame, **MODEL, loss="poisson", random_intercepts=True)
    assert result.to_dict()["site_sd"] > 0.1
    assert result.to_dict()["site_variation"]["ci_low"] == 0
    assert "--loss negative-binomial" in " ".join(result.warnings)
    assert not dissd.fit(frame, **COUNTS, random_intercepts=True).warnings


def test_linear_effects_are_those_of_statsmodels_in_the_outcome_s_units():
    frame = patients(np.random.default_rng(0), "linear", 10, 30, 0.6)[0].assign(
        y=lambda f: 50 + 7 * f.y
    )
    record = dissd.fit(frame, **MODEL, random_intercepts=True).to_dict()
    wanted = smf.mixedlm("y ~ x + arm", frame, groups="site").fit(reml=False)
    for own in record["site_effects"]:
        site = int(own["site"])
        assert own["effect"] == pytest.approx(wanted.random_effects[site].iloc[0], abs=0.01)
        assert own["observed"] == pytest.approx(frame.y[frame.site == site].sum())


@pytest.mark.parametrize("loss", ["linear", "logistic", "negative-binomial"])
def test_a_site_that_tells_nothing_can_still_predict_with_its_own_effect(loss):
    frame = patients(np.random.default_rng(0), loss, 8, 100, 0.8)[0]
    options = MODEL | {"loss": loss, "random_intercepts": True}
    told, silent, own = (
        dissd.fit(frame, **options),
        Hospitals(frame, Policy(), **options).run(),
        frame[frame.site == 2],
    )
    assert silent.to_dict()["site_effects"] == []
    assert silent.to_dict()["site_variation"] == pytest.approx(
        told.to_dict()["site_variation"], rel=1e-3
    )
    with pytest.warns(UserWarning, match="own intercept"):
        found = silent.predict(own.drop(columns="y"), own_rows=own)
    assert found == pytest.approx(told.predict(own, sites="2"), abs=1e-4)
    assert found != pytest.approx(told.predict(own), abs=1e-3)
    with pytest.raises(dissd.InputError, match="--own-rows"):
        silent.predict(own, sites="2")


def test_a_site_s_few_events_are_in_no_reply_and_no_remainder():
    frame = patients(np.random.default_rng(0), "logistic", 5, 200, 0.3)[0]
    frame.loc[frame.site == 1, "y"] = 0
    frame.loc[frame.index[frame.site == 1][:4], ["y", "arm"]] = [[1, 0], [1, 1], [1, 1], [1, 1]]
    options = MODEL | {
        "loss": "logistic",
        "random_intercepts": True,
        "by_site": True,
        "exposure": "arm",
    }
    hospitals = Hospitals(frame, Policy(allow=("estimates",)), **options)
    record = hospitals.run().to_dict()
    assert "arms" not in hospitals.replies("1", "query.own_fit")[0][1].info
    assert "arms" in hospitals.replies("4", "query.own_fit")[0][1].info
    assert [row["arms"] for row in record["arms"]] == [None] * 4
    assert [row["site"] for row in record_for("4", record)["site_effects"]] == ["4"]

    shown = dissd.fit(frame, **options, least_cell=5).to_dict()["site_effects"]
    hidden = [row for row in shown if row["observed"] is None]
    assert "1" in [row["site"] for row in hidden]
    assert len(hidden) == 2
    assert {row[key] for row in hidden for key in ("effect", "expected")} == {None}


def test_a_cox_model_gives_each_site_s_observed_over_expected():
    frame, own = patients(np.random.default_rng(0), "cox", 5, 1500, 0.4)
    model = MODEL | {"formula": "Surv(time, y) ~ x", "loss": "cox"}
    assert "site_effects" not in dissd.fit(frame, **model).to_dict()
    found = pd.DataFrame(dissd.fit(frame, **model, by_site=True).to_dict()["site_effects"])
    assert found.observed.sum() == pytest.approx(found.expected.sum(), rel=0.01)
    assert np.ptp(np.log(found.observed / found.expected) - own) < 0.2 < np.ptp(own)


def test_imputation_does_not_hide_a_site_s_own_effect():
    rng = np.random.default_rng(0)
    frame = patients(rng, "linear", 5, 800)[0]
    frame["y"] += 0.3 * frame.x * (frame.site == 2)
    frame["x"] = frame.x.mask((rng.random(len(frame)) < 0.5) | (frame.site == 0))
    record = dissd.fit(frame, **MODEL, impute=10, by_site=True).to_dict()
    own = {row["site"]: row for row in record["by_site"] if row["term"] == "x"}
    assert own["0"]["estimate"] is None
    seen = smf.ols("y ~ x", frame[frame.site == 2]).fit()
    assert own["2"]["estimate"] == pytest.approx(seen.params["x"], abs=seen.bse["x"])
    assert own["2"]["se"] == pytest.approx(seen.bse["x"], rel=0.2)
    assert record["heterogeneity"][0]["p_value"] < 1e-3


def test_no_site_shows_unconsciousness_as_protective_where_all_did_badly(shared_data):
    frame = pd.read_csv(shared_data / "ist.csv").dropna(subset="dead_or_dependent")
    frame = frame[["COUNTRY", "RCONSC", "AGE", "dead_or_dependent"]].copy()
    frame["out"] = 1 * (frame.RCONSC == "U")
    model = {"formula": "dead_or_dependent ~ out + AGE", "exposure": "out", "by_site": True}
    record = dissd.fit(frame, site_column="COUNTRY", loss="logistic", **model).to_dict()
    counts = frame[frame.out == 1].groupby("COUNTRY").dead_or_dependent.agg(["size", "sum"])
    arms = {row["site"]: [row["arms"][1][k] for k in ("rows", "events")] for row in record["arms"]}
    assert [arms[site] for site in counts.index] == counts.to_numpy().tolist()
    bad = counts.index[counts["size"] == counts["sum"]]
    own = [
        row["estimate"] for row in record["by_site"] if row["term"] == "out" and row["site"] in bad
    ]
    assert len(own) > 8
    assert all(estimate is None or estimate > 0 for estimate in own)


def test_a_spread_that_overshoots_to_near_zero_climbs_back():
    frame = patients(np.random.default_rng(10008), "logistic", 12, 80)[0]
    result = dissd.fit(frame, **MODEL, loss="logistic", random_intercepts=True)
    assert 0.05 < result.to_dict()["site_sd"] < 0.1
    assert result.rounds < 20
