"""The Cox model against R, statsmodels, its own definition and known truths."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import clinic
from hypothesis import given
from hypothesis import strategies as st
from rehearsing import gap
from scipy import sparse
from statsmodels.duration.hazard_regression import PHReg

import dissd
from benchmarks.calibration.measure import fit_dissd
from benchmarks.calibration.regimes import draw
from benchmarks.calibration.survival import followed, survival
from dissd.data.design.follow_up import FollowUp
from dissd.numerics.risk_sets import PartialLikelihood, RiskSets

MODEL = {"site_column": "site", "loss": "cox", "formula": "Surv(time, y) ~ age + dose"}


def fit(frame, **options):
    return dissd.fit(frame, **MODEL | options)


def visits(rows=600, seed=0):
    """With heavy ties, and delayed entry for half of the rows."""
    frame, rng = clinic("cox", rows, seed), np.random.default_rng(seed)
    stop = np.ceil(frame.time / 5)
    return frame.assign(stop=stop, start=np.floor(stop * rng.random(rows)) * (frame.index % 2))


@pytest.mark.parametrize("secure_sums", [False, True])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", ["lung", "brca", "cgd", "support"])
def test_the_references_of_r(shared_data, name, ties, secure_sums):
    reference = json.loads((shared_data / "references_r.json").read_text())["models"][f"{name}_cox"]
    frame = pd.read_csv(shared_data / reference["file"]).dropna(subset=reference["site_column"])
    formula = reference["formula"].replace("inherit", 'C(inherit, Treatment("X-linked"))')
    model = {"site_column": reference["site_column"], "formula": formula, "ties": ties}
    expected = pd.DataFrame(reference[ties]["coefficients"]).set_index("term")

    def named(term):
        return term.replace('C(inherit, Treatment("X-linked"))', "inherit")

    for se, cluster in (("hc0", reference.get("cluster")), ("model", None)):
        result = fit(frame, **model, se=se, cluster=cluster, secure_sums=secure_sums)
        table, errors = result.table.rename(index=named), expected[f"se_{se}"]
        assert sorted(table.index) == sorted(expected.index)
        assert ((table.estimate - expected.estimate).abs() / errors).max() < 1e-6
        assert (table.se / errors - 1).abs().max() < 1e-6
    record = result.to_dict()
    assert (record["n"], record["events"]) == (reference["n"], reference["events"])
    assert record["deviance"] == pytest.approx(-2 * reference[ties]["loglik"], rel=1e-9)
    if ties == "efron":
        tests = record["survival"]["proportional_hazards"]
        found = {
            named(test["term"] or "GLOBAL"): test["statistic"]
            for test in tests
            if "columns" not in test
        }
        wanted = {test["term"]: test["chi2"] for test in reference["proportional_hazards_in_time"]}
        assert found == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_ties_delayed_entry_strata_and_an_offset_as_in_statsmodels(ties):
    frame = visits()
    formula = "Surv(start, stop, y) ~ age + strata(ward) + offset(-0.3 * dose)"
    table = fit(frame, formula=formula, ties=ties, se="model").table
    # There a row is at risk at its entry time too.
    more = {"entry": frame.start + 0.5, "strata": frame.site + frame.ward, "ties": ties}
    pooled = PHReg(frame.stop, frame[["age"]], frame.y, offset=-0.3 * frame.dose, **more).fit()
    assert table.estimate["age"] == pytest.approx(pooled.params[0], abs=1e-6 * pooled.bse[0])
    assert table.se["age"] == pytest.approx(pooled.bse[0], rel=1e-6)


def by_definition(eta, start, stop, event, stratum, weights, efron):
    loss = -(weights * eta)[event].sum()
    for group, time in set(zip(stratum[event], stop[event], strict=True)):
        at_risk = (stratum == group) & (start < time) & (time <= stop)
        tied, risk = at_risk & event & (stop == time), weights * np.exp(eta)
        gone = efron * np.arange(tied.sum()) / tied.sum()
        loss += weights[tied].mean() * np.log(risk[at_risk].sum() - gone * risk[tied].sum()).sum()
    return loss


@given(st.integers(0, 10**6), st.integers(1, 25), st.booleans())
def test_the_sums_are_the_derivatives_of_the_definition(seed, rows, efron):
    rng = np.random.default_rng(seed)
    start, stratum = rng.integers(-3, 4, rows) * 1.0, rng.integers(0, 3, rows)
    spans = (start, start + rng.integers(1, 5, rows), rng.random(rows) < 0.6, stratum)
    eta, x, weights = rng.normal(size=rows), rng.normal(size=(rows, 1)), rng.uniform(0.2, 3, rows)
    sets = RiskSets(*FollowUp(*spans, "").spans, spans[2], efron=efron)
    found, step = PartialLikelihood.at(sets, eta, weights), 1e-4
    low, at, high = (
        by_definition(eta + t * x[:, 0], *spans, weights, efron) for t in (-step, 0, step)
    )
    assert found.values.sum() == pytest.approx(at, abs=1e-9)
    assert found.psi @ x[:, 0] == pytest.approx((high - low) / (2 * step), abs=1e-6)
    assert found.information(x)[0] == pytest.approx((high - 2 * at + low) / step**2, abs=1e-4)
    influence, product = found.residuals(x)
    assert (product * x).sum() == pytest.approx(found.information(x)[0], abs=1e-9)
    assert influence.sum() == pytest.approx(found.psi @ x[:, 0], abs=1e-9)


def test_whole_weights_are_copies_of_a_row_within_one_cluster():
    frame = visits().assign(w=lambda f: f.index % 3 + 1, id=lambda f: f.index)
    model = {"formula": "Surv(start, stop, y) ~ age + dose", "ties": "breslow", "se": "hc0"}
    weighted = fit(frame, weights="w", **model).to_dict()
    copied = fit(frame.loc[frame.index.repeat(frame.w)], cluster="id", **model).to_dict()
    assert gap(weighted, copied) < 1e-6
    trends = [r["survival"]["proportional_hazards"][-1]["statistic"] for r in (weighted, copied)]
    assert trends[0] == pytest.approx(trends[1], rel=1e-6)


def test_splitting_rows_in_time_changes_nothing():
    frame = clinic("cox").assign(id=lambda f: f.index, start=0.0)
    cut = frame.time / 3
    split = pd.concat([frame.assign(time=cut, y=0), frame.assign(start=(cut + 0.1) - 0.1)])
    model = {"formula": "Surv(start, time, y) ~ age + dose", "se": "hc0"}
    assert gap(fit(frame, se="hc0").to_dict(), fit(split, cluster="id", **model).to_dict()) < 1e-6


def test_every_way_of_naming_the_time_and_the_event_gives_one_answer():
    frame = clinic("cox").drop(columns="ward")
    usual = fit(frame).to_dict()
    frame["state"] = frame.y.map({0: "alive", 1: "dead"})
    others = [
        fit(frame, formula=None, outcome="y", time="time", exclude="state"),
        fit(frame, formula="Surv(time / 365.25, state == 'dead') ~ age + dose - 1"),
        fit(frame, formula="Surv(`time`, state) ~ . - y", event="dead"),
        fit(frame.assign(y=frame.y + 1)),
        fit(frame, runtime="grpc"),
    ]
    assert max(gap(usual, other.to_dict()) for other in others) < 1e-9


def test_a_row_without_a_time_is_unlabelled_and_one_without_a_stratum_is_dropped():
    frame = clinic("cox")
    frame.loc[:9, "time"], frame.loc[10:14, "ward"] = np.nan, None
    formula = "Surv(time, y) ~ age + strata(ward)"
    for options in ({}, {"impute": 2}):
        record = fit(frame, formula=formula, **options).to_dict()
        assert record["accounting"]["rows_unlabelled"] == 10
        assert record["accounting"]["dropped"] == {"ward": 5}
        assert gap(record, fit(frame[15:], formula=formula).to_dict()) < 1e-9


def test_nobody_need_be_censored_and_a_site_need_have_no_event():
    frame = clinic("cox").assign(y=1)
    pooled = PHReg(frame.time, frame[["age", "dose"]], strata=frame.site).fit()
    assert fit(frame).table.estimate.to_numpy() == pytest.approx(pooled.params, rel=1e-6)
    frame["y"] = 1 * (frame.site != "west")
    result = fit(frame, by_site=True)
    assert "site 'west' cannot inform the slopes" in result.warnings[0]
    assert gap(result.to_dict(), fit(frame[frame.site != "west"]).to_dict()) < 1e-6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "y ~ age"}, r"Surv\(time, y\)"),
        ({"formula": None, "outcome": "y"}, "--time COLUMN"),
        ({"time": "time"}, "--time goes with --outcome"),
        ({"loss": "logistic"}, "needs --loss cox"),
        ({"loss": "linear", "formula": "y ~ age + strata(ward)"}, "needs --loss cox"),
        ({"loss": "linear", "formula": "y ~ age", "ties": "breslow"}, "only with --loss cox"),
        ({"formula": "Surv(time) ~ age"}, r"write Surv\(time, event\)"),
        ({"formula": "Surv(time, event=y) ~ age"}, r"write Surv\(time, event\)"),
        ({"formula": "y ~ Surv(time, y)"}, "on the left"),
        ({"formula": "Surv(time, y) ~ age + log(time)"}, "'time' is both"),
        ({"formula": "Surv(time, y) ~ age * strata(ward)"}, "part of an interaction"),
        ({"formula": "Surv(time, y) ~ age + strata(site)"}, "a stratum already"),
        ({"formula": "Surv(ward, y) ~ age"}, "ward"),
        ({"formula": "Surv(scale(time), y) ~ age"}, "cannot be a time"),
        ({"formula": "Surv(time - 5, y) ~ age"}, "negative"),
        ({"formula": "Surv(dose, time, y) ~ age"}, "is not after the start"),
        ({"formula": "Surv(time, ward) ~ age"}, "two"),
        ({"formula": "Surv(time, y > 1) ~ age"}, "constant"),
        ({"formula": "Surv(time, state) ~ age"}, "say which value of 'state' is the event"),
        ({"time_grid": "30,10"}, "increasing times"),
        ({"site_intercepts": True}, "does not go with"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(dissd.InputError, match=words):
        fit(clinic("cox").assign(state=["Living", "Deceased"] * 300), **options)


def test_an_event_of_one_or_nothing_is_refused():
    with pytest.raises(dissd.InputError, match="no row is censored"):
        fit(clinic("cox").replace({"y": {0: np.nan}}))


def test_a_term_that_the_baselines_absorb_has_no_estimate():
    frame = clinic("cox").assign(beds=lambda f: f.site.str.len() + (f.ward == "a"))
    terms = fit(frame, formula="Surv(time, y) ~ age + beds + strata(ward)").to_dict()["terms"]
    assert terms[1]["estimate"] is None
    assert "constant within each risk set" in terms[1]["reason"]


def test_a_code_without_events_is_penalised_and_not_called_protective():
    frame = clinic("cox")
    frame["code"] = 1 * frame.index.isin(frame.index[frame.y == 0][:3])
    result = fit(frame, formula="Surv(time, y) ~ age + dose + code")
    code, record = result.table.loc["code"], result.to_dict()
    assert [notice["code"] for notice in record["notices"]] == ["penalised"]
    assert code.ci_low < code.estimate < 0 < code.ci_high
    assert record["survival"]["proportional_hazards"][2]["p_value"] is None


def test_rare_codes_without_an_effect_are_not_discovered():
    study = draw("survival-rare-codes", "cox", 0)
    table = fit_dissd(study, "cox")[0][study.truth == 0]
    assert (table.p_value < 0.05).mean() < 0.07
    assert table.p_adjusted.min() > 0.05


def test_a_sparse_fit_finds_the_effects_and_covers_the_rest():
    covered = []
    for seed in range(4):
        study = survival(np.random.default_rng(seed), "cox", shifted=True, unlike=True, terms=150)
        table = fit_dissd(study, "cox")[0]
        assert table.selected[:6].all()
        assert table.selected[10:].sum() <= 3
        covered += list((table.ci_low <= study.truth) & (study.truth <= table.ci_high))
    assert 0.92 < np.mean(covered) < 0.98


def test_a_sparse_array_gives_the_same_answer():
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.random((1500, 80)) < 0.05)
    time, event = followed(rng, x[:, 0] - x[:, 1], np.arange(1500) % 2)
    x = np.column_stack([x, time])
    records = [
        dissd.fit([(form(x[k::2]), event[k::2]) for k in (0, 1)], loss="cox", time="x80").to_dict()
        for form in (np.array, sparse.csr_array)
    ]
    assert gap(*records) < 1e-6


def test_imputation_recovers_what_complete_cases_miss():
    frame, rng = clinic("cox", 6000), np.random.default_rng(1)
    full = fit(frame).table
    is_missing = rng.random(6000) < np.where((frame.y == 1) & (frame.age > 60), 0.6, 0.1)
    frame.loc[is_missing, "dose"] = np.nan
    imputed, complete = fit(frame, impute=10).table, fit(frame).table
    assert ((imputed.estimate - full.estimate).abs() < 1.5 * imputed.se).all()
    assert abs(complete.estimate["age"] - full.estimate["age"]) > 3 * complete.se["age"]


def test_each_sites_own_ratio_and_the_fits_without_it():
    frame = clinic("cox", 1500)
    record = fit(frame, formula="Surv(time, y) ~ dose", by_site=True).to_dict()
    for own, without in zip(record["by_site"], record["leave_one_out"], strict=True):
        here = frame.site == own["site"]
        alone = PHReg(frame.time[here], frame.dose[here], frame.y[here]).fit()
        # Firth's penalty moves it a little.
        assert own["estimate"] == pytest.approx(alone.params[0], abs=0.1 * alone.bse[0])
        assert own["se"] == pytest.approx(alone.bse[0], rel=0.1)
        rest = fit(frame[~here], formula="Surv(time, y) ~ dose", se="hc0").table.loc["dose"]
        assert (without["estimate"], without["se"]) == pytest.approx((rest.estimate, rest.se), 1e-5)


def test_the_tests_of_trend_and_of_heterogeneity_reject_only_what_is_there():
    trends, differences = [], []
    for seed in range(25):
        rng, site = np.random.default_rng(seed), np.arange(400) % 4
        frame = pd.DataFrame(rng.normal(size=(400, 8))).add_prefix("x").assign(site=site)
        frame["time"], frame["y"] = followed(rng, 0.5 * frame.x0.to_numpy(), site, unlike=True)
        record = fit(frame, formula="Surv(time, y) ~ .", by_site=True).to_dict()
        trends += [test["p_value"] for test in record["survival"]["proportional_hazards"]]
        differences += [test["p_value"] for test in record["heterogeneity"]]
    for p_values in map(np.array, (trends, differences)):
        assert (p_values < 0.05).mean() < 0.09
        assert 0.42 < p_values.mean() < 0.58
    frame["time"], frame["y"] = followed(rng, frame.x1.to_numpy() * (site == 0), site)
    frame["time"] **= np.where(frame.x0 > 0, 3, 1 / 3)
    record = fit(frame, formula="Surv(time, y) ~ x0 + x1", by_site=True).to_dict()
    assert record["survival"]["proportional_hazards"][0]["p_value"] < 0.01
    assert record["heterogeneity"][1]["p_value"] < 0.01
