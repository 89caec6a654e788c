"""Multiple imputation: against Rubin's rules by statsmodels, a known truth, and R's mice."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FIXTURES, LOSSES, clinic

import dissd
from benchmarks.calibration.gap_regimes import simulated
from benchmarks.hospitals import Hospitals
from dissd.client.answers.imputation.completed import completed_rows
from dissd.imputation.sums import split_sums
from dissd.protocol.queries import query_of
from dissd.strategy.imputation import chains
from dissd.strategy.imputation.chains import Chains

pytestmark = pytest.mark.filterwarnings("ignore::dissd.FitWarning")


def patients(rows=1500, seed=0):
    """Gaps in a number, a flag and a factor depend on age and on the outcome."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=rows)
    full = pd.DataFrame({"age": age, "crp": np.exp(0.5 * age + 0.6 * rng.normal(size=rows))})
    full["smoker"] = 1.0 * (age + rng.logistic(size=rows) > 0.5)
    full["ward"] = np.array(["a", "b", "c"])[np.digitize(age + rng.normal(size=rows), [-0.5, 1])]
    eta = 0.5 * age + np.log(full.crp) + 0.8 * full.smoker - 0.7 * (full.ward == "c")
    full = full.assign(y=eta + rng.normal(size=rows), site=np.arange(rows) % 3)
    chance = 1 / (1 + np.exp(1.3 - 0.6 * full.y.to_numpy()))
    gaps = pd.DataFrame(rng.random((rows, 3)) < chance[:, None], columns=["crp", "smoker", "ward"])
    return full.mask(gaps.reindex(columns=full.columns, fill_value=False))


MODEL = {"formula": "y ~ age + log(crp) + smoker + ward", "site_column": "site", "impute": 10}
TRUTH = {"age": 0.5, "log(crp)": 1, "smoker": 0.8, "ward[T.b]": 0, "ward[T.c]": -0.7}


def codes(result):
    return [notice["code"] for notice in result.to_dict()["notices"]]


def test_the_answer_is_rubins_rules_on_the_completed_tables():
    hospitals = Hospitals(patients(), se="hc0", **MODEL)
    result = hospitals.run()
    request = hospitals.replies("0", "query.intervals")[0][0]
    query = query_of(request)
    sites = [completed_rows(member.site, query) for member in hospitals.members.values()]
    fits = []
    for tables in zip(*sites, strict=True):
        x, y = np.vstack([t.x.values for t in tables]), np.concatenate([t.y for t in tables])
        fits.append(sm.OLS(y, x).fit(cov_type="HC0"))
    units = query.scaling[1, -1] / query.scaling[1, :-1]
    estimates = np.array([fit.params[1:] for fit in fits]) * units
    between = 1.1 * estimates.var(axis=0, ddof=1)
    total = np.mean([fit.bse[1:] ** 2 for fit in fits], axis=0) * units**2 + between
    table = result.table[1:]
    # One step from the common coefficients stands for each table's own fit.
    assert np.abs((table.estimate - estimates.mean(axis=0)) / table.se).max() < 0.05
    assert table.se.to_numpy() == pytest.approx(np.sqrt(total), rel=0.03)
    fractions = [term["fraction_missing"] for term in result.to_dict()["terms"][1:]]
    assert fractions == pytest.approx(between / total, abs=0.06)


def test_numbers_flags_and_factors_recover_the_truth_where_complete_cases_do_not():
    frame = patients(12_000)
    result = dissd.fit(frame, **MODEL)
    for term, value in TRUTH.items():
        assert abs(result.table.estimate[term] - value) < 3 * result.table.se[term]
    record = result.to_dict()["imputation"]
    models = {c["name"]: (c["model"], c["scale"], c["gaps"]) for c in record["columns"]}
    gaps = frame.isna().sum()
    assert models == {
        "crp": ("linear", "log", gaps.crp),
        "smoker": ("logistic", "plain", gaps.smoker),
        "ward": ("ladder", "plain", gaps.ward),
    }
    assert (result.n, record["settled"], result.warnings) == (12_000, True, [])
    cases = dissd.fit(frame, **MODEL | {"impute": None})
    assert cases.table.ci_high["log(crp)"] < 0.95
    assert [text for text in cases.warnings if "--impute" in text] == cases.warnings[:1] != []


@pytest.mark.parametrize("loss", LOSSES)
def test_a_sparse_fit_finds_incomplete_effects(loss):
    study = simulated(np.random.default_rng(1), loss, terms=80, every=80)
    result = dissd.fit(study.sites(full=False), loss=loss, impute=5)
    table = result.table[1:]
    assert result.settings["select"] == "sparse"
    assert table.selected.iloc[[0, 1, 4, 5]].all()
    full = dissd.fit(study.sites(full=True), loss=loss).table[1:]
    assert np.abs((table.estimate - full.estimate) / table.se).max() < 3
    assert np.abs((table.estimate - study.truth) / table.se)[study.truth != 0].max() < 3.5
    assert result.rounds <= 18


def test_p_values_are_uniform_where_nothing_matters():
    found = []
    for seed in range(60):
        frame = patients(300, seed).assign(y=np.random.default_rng([seed, 1]).normal(size=300))
        model = MODEL | {"site_column": None, "test": "ward", "contrast": "smoker - age"}
        record = dissd.fit({"one": frame}, **model).to_dict()
        found += [row["p_value"] for key in ("terms", "tests", "contrasts") for row in record[key]]
    assert 0.015 < np.mean(np.array(found) < 0.05) < 0.085
    assert 0.42 < np.mean(found) < 0.58


def test_a_column_may_be_absent_at_a_site():
    sites = {f"s{k}": rows.drop(columns="site") for k, rows in patients().groupby("site")}
    sites["s0"] = sites["s0"].drop(columns=["crp", "ward"])
    model = MODEL | {"site_column": None}
    assert "--site-intercepts" in " ".join(dissd.fit(sites, **model).warnings)
    result = dissd.fit(sites, site_intercepts=True, **model)
    assert (result.n, codes(result)) == (1500, [])
    assert abs(result.table.estimate["log(crp)"] - 1) < 3 * result.table.se["log(crp)"]
    assert Hospitals(sites, site_intercepts=True, **model).run().n == 1500
    sites["s0"]["CRPs"] = 1.0
    with pytest.raises(dissd.InputError, match=r"'CRPs' is absent.*rename 'crp'"):
        dissd.fit(sites, **model | {"formula": None, "outcome": "y"})


def test_splines_and_interactions_follow_their_columns_with_a_warning():
    result = dissd.fit(patients(), **MODEL | {"formula": "y ~ bs(crp, df=4) + age * C(smoker)"})
    assert (result.n, codes(result)) == (1500, ["imputation"])
    assert all(term in result.warnings[0] for term in ("bs(crp, df=4)", "age:C(smoker)"))


def test_outcomes_and_offsets_are_never_imputed():
    frame = patients().assign(shift=0.0)
    frame.loc[:99, "y"] = frame.loc[100:149, "shift"] = np.nan
    result = dissd.fit(frame, **MODEL | {"formula": "y ~ age + smoker + offset(shift)"})
    totals = result.to_dict()["accounting"]
    assert (result.n, totals["rows_unlabelled"], totals["dropped"]) == (1350, 100, {"shift": 50})


def test_unlabelled_rows_inform_the_models():
    frame = patients()
    more = patients(seed=1).assign(y=np.nan)
    alone, helped = (dissd.fit(rows, **MODEL) for rows in (frame, pd.concat([frame, more])))
    assert alone.n == helped.n
    assert (
        0.01 < np.abs((alone.table.estimate - helped.table.estimate) / alone.table.se).max() < 1.5
    )


def test_the_seed_fixes_the_draws_on_every_runtime():
    frame = patients(450)
    local, other = (dissd.fit(frame, seed=seed, **MODEL).table for seed in (0, 1))
    remote = dissd.fit(frame, runtime="grpc", secure_sums=True, **MODEL).table
    assert remote.estimate.to_numpy() == pytest.approx(local.estimate, abs=1e-6)
    assert not np.allclose(other.estimate, local.estimate, atol=1e-4)


def test_without_gaps_nothing_changes():
    frame = patients().dropna()
    plain, imputed = (dissd.fit(frame, **MODEL | {"impute": count}) for count in (None, 5))
    assert imputed.table.se.to_numpy() == pytest.approx(plain.table.se, rel=1e-9)


def test_chains_that_drift_go_on_and_warn_at_the_limit(monkeypatch):
    monkeypatch.setattr(chains, "_HARMLESS_DRIFT", -np.inf)
    result = dissd.fit(patients(450), **MODEL)
    assert result.to_dict()["imputation"]["sweeps"] == chains.MOST_SWEEPS
    assert codes(result) == ["unsettled"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f: f.assign(crp=f.crp.where(f.index < 8)), "'crp' has values in fewer"),
        (lambda f: f.assign(crp=f.crp.mask(f.index == 3, 0.0)), "'crp'.*log of zero"),
    ],
)
def test_what_cannot_be_imputed_is_named(change, words):
    with pytest.raises(dissd.InputError, match=words):
        dissd.fit(change(patients(450)), **MODEL)


def test_too_few_rounds_for_the_chains_are_refused():
    with pytest.raises(dissd.InputError, match="--max-rounds of 12"):
        dissd.fit(patients(450), max_rounds=5, **MODEL)


def test_a_result_stored_by_an_earlier_release_predicts_the_same():
    folder = FIXTURES / "imputed-1"
    new = pd.read_csv(folder / "predicted.csv")
    with pytest.warns(UserWarning, match="imputed"):
        assert dissd.load(folder).predict(new) == pytest.approx(new.prediction, abs=1e-9)


def test_a_stored_result_predicts_rows_with_gaps(tmp_path):
    dissd.fit(patients(6000), **MODEL).write(tmp_path)
    result, ages = dissd.load(tmp_path), np.array([-1.5, 0.0, 1.5])
    new = pd.DataFrame({"age": ages, "crp": np.nan, "smoker": 0.0, "ward": "b"})
    with pytest.warns(UserWarning, match="imputed in 3 rows"):
        found = result.predict(new)
    assert found == pytest.approx(0.5 * ages + 0.5 * ages, abs=0.15)  # log(crp) follows age.
    with pytest.warns(UserWarning, match="imputed in 1 row"):
        assert result.predict(new[1:2]) == pytest.approx(found[1])
    with pytest.raises(dissd.InputError, match="no column 'crp'"):
        result.predict(new.drop(columns="crp"))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("missing at random", "Missing information", "settled"))

    record = result.to_dict()
    record["imputation"]["equations"]["numbers"].pop()
    (tmp_path / "result.json").write_text(json.dumps(record))
    with pytest.raises(dissd.InputError, match="damaged"):
        dissd.load(tmp_path).predict(new)


@pytest.mark.filterwarnings("error")
def test_the_estimators_take_nan_with_impute():
    frame = patients()
    x, y = frame[["age", "crp", "smoker"]], frame.y
    with pytest.raises(ValueError, match="NaN"):
        dissd.DISSDRegressor().fit(x, y)
    assert dissd.DISSDRegressor(impute=5).fit(x, y, sites=frame.site).score(x, y) > 0.4
    assert dissd.DISSDClassifier(impute=5).fit(x.to_numpy(), y > 0).score(x.to_numpy(), y > 0) > 0.7


def test_support_agrees_with_mice(shared_data):
    references = json.loads((shared_data / "references_r.json").read_text())
    model = references.get("models", references)["support_mice"]
    options = {key: model[key] for key in ("formula", "site_column")}
    result = dissd.fit(shared_data / model["file"], loss="logistic", impute=20, **options)
    assert result.n == 9105
    for term in model["coefficients"]:
        assert abs(result.table.estimate[term["term"]] - term["estimate"]) < term["se"]


def test_a_column_with_ten_values_does_not_derail_the_chains():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 6))).add_prefix("x").assign(site=np.arange(600) % 3)
    frame = frame.assign(
        flag=1 * (frame.index > 20) * (frame.index % 2), y=frame.x0 + rng.normal(size=600)
    )
    frame.loc[10:, "x1"] = np.nan
    for name in ("x2", "x3", "x4", "x5"):
        frame.loc[10 + rng.choice(590, 200), name] = np.nan
    frame = frame[["flag", *frame.columns.drop("flag")]]
    table = dissd.fit(frame, site_column="site", outcome="y", impute=10).table
    assert abs(table.estimate["x0"] - 1) < 3 * table.se["x0"] < 0.3


def test_a_checkpoint_with_whole_hessians_gives_the_same_fit(monkeypatch):
    """Protocol 2 sent each regression's Hessian in full."""
    frame, sweep = clinic("logistic"), Chains.sweep
    frame.loc[::4, "dose"] = frame.loc[::5, "ward"] = np.nan
    model = {"site_column": "site", "formula": "y ~ age + dose + ward", "loss": "logistic"}
    usual = dissd.fit(frame, impute=3, **model)

    def as_saved(self, totals, *rest):
        sums = split_sums(self.equations, totals.regressions).values()
        parts = [a.ravel() for s in sums for a in (s.gradients, s.hessian, s.squares, s.scalars)]
        sweep(self, replace(totals, regressions=np.concatenate(parts)), *rest)

    monkeypatch.setattr(Chains, "sweep", as_saved)
    assert dissd.fit(frame, impute=3, **model).table.equals(usual.table)
