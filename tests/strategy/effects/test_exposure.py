"""--exposure: standardised effects and subgroups, against fits to the pooled rows."""

import json

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import FIXTURES, LOSSES, clinic, pooled_fit
from scipy.special import expit
from scipy.stats import norm

import dissd
from benchmarks.calibration import effects
from benchmarks.hospitals import Hospitals
from dissd.client.answers import effects as answers
from dissd.client.answers.rows import scaled_rows
from dissd.client.governance.policy import STUDY_WIDE, Policy
from dissd.data.design.factors import Variable
from dissd.protocol.queries import query_of

SPLINE = "bs(age, knots=[60], lower_bound=15, upper_bound=105)"


def trial(loss="logistic", rows=900, seed=0):
    frame, rng = clinic(loss, rows, seed), np.random.default_rng(seed + 100)
    return frame.assign(
        treated=1 * (rng.random(rows) < expit(frame.dose - 2)),
        w=rng.uniform(0.3, 3, rows),
        days=rng.uniform(0.5, 2, rows),
        patient=pd.factorize(frame.site + (frame.index // 6).astype(str))[0],
    )


def fit(frame, terms, exposure, loss="logistic", **options):
    model = {"formula": f"y ~ {terms}", "loss": loss, "exposure": exposure, **options}
    return dissd.fit(frame, site_column="site", **model)


def rows_of(reference, frame):
    model = reference.model
    terms = patsy.dmatrix(model.formula.partition("~")[2], model.data.frame).design_info
    return np.asarray(patsy.build_design_matrices([terms], frame)[0])


def by_delta_method(reference, low, high, weights=None, time=1.0):
    """The standardised difference and log ratio, each with its error, from two changed frames."""
    link = getattr(reference.model, "family", None)
    weights = np.ones(len(low)) if weights is None else np.asarray(weights)
    weights = weights * np.asarray(time) / np.sum(weights * time)
    sides = [rows_of(reference, frame) for frame in (low, high)]

    def measures(beta):
        a, b = (weights @ (link.fitted(x @ beta) if link else x @ beta) for x in sides)
        return np.array([b - a, np.log(b / a)] if link else [b - a])

    beta, steps = reference.params.to_numpy(), np.diag(1e-4 * reference.bse.to_numpy())
    slopes = np.array([(measures(beta + h) - measures(beta - h)) / 2 / h.sum() for h in steps])
    return measures(beta), np.sqrt(np.diag(slopes.T @ reference.cov_params().to_numpy() @ slopes))


def assert_standardised(record, name, expected, tolerance=1e-5):
    found = pd.DataFrame(record["marginal"]).query("name == @name")
    estimates, errors = expected
    assert list(found.measure) == ["difference", "log_ratio"][: len(errors)]
    assert np.abs((found.estimate - estimates) / errors).max() < tolerance
    assert np.abs(found.se / errors - 1).max() < tolerance


def test_the_stroke_trial_agrees_with_r(shared_data):
    known = json.loads((shared_data / "references_r.json").read_text())["models"]
    known = known["ist_standardised"]
    options = {key: known[key] for key in ("site_column", "formula", "exposure")}
    record = dissd.fit(shared_data / known["file"], loss="logistic", se="hc0", **options).to_dict()
    pairs = [known[key].values() for key in ("risk_difference", "log_risk_ratio")]
    assert_standardised(record, "RXASP[T.Y]", np.array([*map(list, pairs)]).T, 1e-6)
    risks = {mean["level"]: mean["estimate"] for mean in record["exposure"]["means"]}
    assert risks == pytest.approx(known["risk"], abs=1e-9)


CHANGES = {
    "a 0/1 column": ("treated * age + ward", "treated", "treated", {"treated": 0}, {"treated": 1}),
    "a factor": ("ward * dose + age", "ward", "ward[T.c]", {"ward": "a"}, {"ward": "c"}),
    "numbers as levels": (
        "C(treated, Treatment(1)) * ward",
        "treated",
        "C(treated, Treatment(1))[T.0]",
        {"treated": 1},
        {"treated": 0},
    ),
    "a number": ("age * ward + I(age**2)", "age", "age", {}, {"age": lambda f: f.age + 1}),
    "a rescaled number": (
        "I(age / 10) + I((age / 10)**2)",
        *["I(age / 10)"] * 2,
        {},
        {"age": lambda f: f.age + 10},
    ),
    "a ratio beside one of its parts": (
        "I(dose / days) + days",
        *["I(dose / days)"] * 2,
        {},
        {"dose": lambda f: f.dose + f.days},
    ),
    "a spline": (f"{SPLINE} + dose", "age", SPLINE, {}, {"age": lambda f: f.age + 1}),
    "a spline with a spare column": (
        "cr(age, knots=[55, 65], lower_bound=15, upper_bound=105) * treated",
        "treated",
        "treated",
        {"treated": 0},
        {"treated": 1},
    ),
    "a transform": (
        "np.log(dose) * ward",
        "dose",
        "np.log(dose)",
        {},
        {"dose": lambda f: f.dose * np.e},
    ),
    "a condition": (
        "I(age > 65) * dose",
        "I(age>65)",
        "I(age > 65)[T.True]",
        {"age": 0},
        {"age": 99},
    ),
    "a product": (
        "treated + dose + I(treated * dose)",
        *["treated"] * 2,
        {"treated": 0},
        {"treated": 1},
    ),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_each_kind_of_exposure(kind):
    frame, (terms, exposure, name, low, high) = trial(), CHANGES[kind]
    centred = terms.replace("105) * treated", "105, constraints='center') * treated")
    reference = pooled_fit(frame, f"y ~ {centred}", "logistic")
    expected = by_delta_method(reference, frame.assign(**low), frame.assign(**high))
    assert_standardised(fit(frame, terms, exposure, se="hc0").to_dict(), name, expected)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson"])
@pytest.mark.parametrize("option", ["site_intercepts", "cluster", "weights", "model"])
def test_with_site_intercepts_clusters_weights_and_offsets(loss, option):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    frame, terms = trial(loss), "treated * age + ward + dose"
    errors = {"cov_type": "nonrobust" if option == "model" else "HC0"}
    if option == "cluster":
        groups = {"groups": frame.patient, "use_correction": False}
        errors = {"cov_type": "cluster", "cov_kwds": groups}
    weights = frame.w if option == "weights" else np.ones(len(frame))
    time = frame.days if loss == "poisson" else 1.0
    formula = f"y ~ {terms} + site"
    if loss == "linear":
        reference = smf.wls(formula, frame, weights=weights).fit(**errors)
    else:
        family = sm.families.Binomial() if loss == "logistic" else sm.families.Poisson()
        extra = {"var_weights": weights, "offset": np.log(time) + 0 * frame.y}
        reference = smf.glm(formula, frame, family=family, **extra).fit(tol=1e-13, **errors)
    options = {"cluster": {"cluster": "patient"}, "weights": {"weights": "w"}}.get(option, {})
    options |= {"site_intercepts": True, "se": "model" if option == "model" else "hc0"}
    terms += " + offset(log(days))" * (loss == "poisson")
    record = fit(frame, terms, "treated", loss, **options).to_dict()
    sides = frame.assign(treated=0), frame.assign(treated=1)
    assert_standardised(record, "treated", by_delta_method(reference, *sides, weights, time))


def test_a_site_without_events_counts_among_the_rows():
    frame = trial()
    frame.loc[frame.site == "west", "y"] = 0.0
    every, rest = (
        fit(rows, "treated + dose", "treated", site_intercepts=True).to_dict()["marginal"]
        for rows in (frame, frame[frame.site != "west"])
    )
    share = (frame.site != "west").mean()
    assert every[0]["estimate"] == pytest.approx(share * rest[0]["estimate"])
    assert every[1] == pytest.approx(rest[1])


def test_random_intercepts_are_averaged_over():
    frame = trial("poisson").assign(site=lambda f: f.site + f.ward)
    result = fit(frame, "treated + dose", "treated", "poisson", random_intercepts=True)
    beta, record = result.table.estimate, result.to_dict()
    untreated = np.exp(
        beta["Intercept"] + beta.dose * frame.dose + record["site_sd"] ** 2 / 2
    ).mean()
    assert record["exposure"]["means"][0]["estimate"] == pytest.approx(untreated, rel=1e-4)
    # Under a log link the spread cancels in the ratio.
    assert record["marginal"][1]["estimate"] == pytest.approx(beta.treated)
    assert record["marginal"][1]["se"] == pytest.approx(result.table.se.treated)


def test_imputations_are_pooled_by_rubins_rules(monkeypatch):
    frame, tables, completed = trial(rows=1500), answers._tables, {}
    frame["y"] = 1.0 * (
        np.random.default_rng(1).random(1500) < expit(frame.treated * frame.dose - 1)
    )

    def watched(site, query, covariate):
        for k, (rows, values) in enumerate(tables(site, query, covariate)):
            own = {name: values[Variable(name)].copy() for name in ("treated", "dose")}
            completed.setdefault(k, []).append(pd.DataFrame(own | {"y": rows.y}))
            yield rows, values

    monkeypatch.setattr(answers, "_tables", watched)
    gaps = np.random.default_rng(2).random((2, 1500)) < 0.3
    gapped = frame.assign(dose=frame.dose.mask(gaps[0]), treated=frame.treated.mask(gaps[1]))
    record = fit(gapped, "treated * dose", "treated", impute=8, se="hc0").to_dict()
    each = []
    for rows in map(pd.concat, completed.values()):
        reference = pooled_fit(rows, "y ~ treated * dose", "logistic")
        each.append(by_delta_method(reference, rows.assign(treated=0), rows.assign(treated=1)))
    estimates, errors = np.swapaxes(each, 0, 1)
    within, between = (errors**2).mean(axis=0), (1 + 1 / 8) * estimates.var(axis=0, ddof=1)
    assert (between > 0.2 * within).all()
    assert_standardised(
        record, "treated", (estimates.mean(axis=0), np.sqrt(within + between)), 0.05
    )


def test_subgroups_are_the_models_effects_at_each_level():
    frame, terms = trial(), "treated * (ward + age) + dose"
    reference = pooled_fit(frame, f"y ~ {terms}", "logistic")
    exposure = fit(frame, terms, "treated", se="hc0").to_dict()["exposure"]

    def assert_effect(row, **held):
        high, low = (rows_of(reference, frame.assign(treated=k, **held)) for k in (1, 0))
        expected = reference.t_test((high - low).mean(axis=0))
        found = row["estimate"], row["se"], row["p_value"]
        assert found == pytest.approx(
            (expected.effect[0], expected.sd[0, 0], float(expected.pvalue)), 1e-5
        )

    assert_effect(exposure["effects"][0])
    wards, ages = exposure["subgroups"]
    assert [row["level"] for row in wards["effects"]] == ["a", "b", "c"]
    assert [float(row["level"]) for row in ages["effects"]] == pytest.approx([50, 60, 70], abs=1)
    for ward, age in zip(wards["effects"], ages["effects"], strict=True):
        assert_effect(ward, ward=ward["level"])
        assert_effect(age, age=float(age["level"]))
    for test, start in ((wards["test"], "treated:ward"), (exposure["test"], "treated")):
        chosen = np.eye(len(reference.params))[reference.params.index.str.startswith(start)]
        expected = reference.wald_test(chosen, scalar=True).pvalue
        assert test["p_value"] == pytest.approx(float(expected), 1e-5)


@pytest.mark.parametrize("exposure", ["treated", "C(treated)"])
def test_a_stratum_serves_as_a_subgroups_main_effect(exposure):
    model = {"site_column": "site", "loss": "cox", "exposure": "treated"}
    short, long = (
        dissd.fit(trial(), formula=f"Surv(days, y) ~ {terms} + strata(ward)", **model).to_dict()
        for terms in (f"{exposure} + {exposure}:ward", f"{exposure} * ward")
    )
    for key in ("estimate", "se"):
        found, expected = (
            [row[key] for row in one["effects"] + one["subgroups"][0]["effects"]]
            for one in (short["exposure"], long["exposure"])
        )
        assert found == pytest.approx(expected)
    tests = [record["exposure"]["subgroups"][0]["test"] for record in (short, long)]
    assert tests[0] == pytest.approx(tests[1])
    assert long["interactions"]["averages"] == []


def test_each_level_of_an_exposure_has_its_own_test_of_interaction():
    result = fit(trial(), "ward * age", "ward", "linear")
    found = [group["test"]["p_value"] for group in result.to_dict()["exposure"]["subgroups"]]
    assert found == pytest.approx(result.table.p_value.filter(like=":").tolist())


def test_a_stored_result_with_an_exposure_opens_whole():
    result = dissd.load(FIXTURES / "effects-1.json")
    text = result.summary()
    for words in ("Standardised risk ratio", "p for interaction", "Curve", "at the averages"):
        assert words in text
    assert np.diag(result.covariance) == pytest.approx(
        result.table.query("selected").se.to_numpy() ** 2
    )


def test_the_exposure_is_kept_and_left_out_of_the_adjustment():
    frame, terms = trial(), "treated * days + ward + age + dose + w"
    table = fit(frame, terms, "treated", select="sparse").table.drop("Intercept")
    assert table.selected[["treated", "days", "treated:days"]].all()
    assert not table.selected.w
    assert table.p_adjusted.treated == table.p_value.treated
    others = table.drop("treated")
    assert others.p_adjusted.min() == pytest.approx(len(others) * others.p_value.min(), abs=0)
    one_level = fit(frame, terms, "ward[T.b]").to_dict()
    assert {row["name"] for row in one_level["marginal"]} == {"ward[T.b]"}
    unadjusted = fit(frame, terms, None, adjust="none").table
    assert unadjusted.p_adjusted.equals(unadjusted.p_value)


def test_an_exposure_without_events_has_the_likelihoods_limits():
    frame = trial().assign(treated=lambda f: 1 * ((f.y == 0) & (f.index < 40)))
    result = fit(frame, "treated", "treated")
    term, (difference, ratio) = result.table.loc["treated"], result.to_dict()["marginal"]
    risk = frame.y[frame.treated == 0].mean()
    at_limit = expit(np.log(risk / (1 - risk)) + term.ci_high)
    assert difference["interval"] == "likelihood"
    assert difference["p_value"] == ratio["p_value"] == term.p_value
    assert difference["ci_high"] == pytest.approx(at_limit - risk, abs=0.02)
    assert ratio["ci_high"] == pytest.approx(np.log(at_limit / risk), abs=0.1)
    assert -risk - 0.04 < difference["ci_low"] < difference["estimate"]


def test_a_cox_model_leads_with_hazard_ratios_by_subgroup():
    frame = trial()
    model = {"site_column": "site", "loss": "cox", "exposure": "treated"}
    result = dissd.fit(frame, formula="Surv(days, y) ~ treated * ward + age", **model)
    moved = 'Surv(days, y) ~ treated * C(ward, Treatment("c")) + age'
    expected = dissd.fit(frame, formula=moved, **model).table.loc["treated"]
    found = result.to_dict()["exposure"]["subgroups"][0]["effects"][2]
    assert (found["estimate"], found["se"]) == pytest.approx((expected.estimate, expected.se))
    assert "marginal" not in result.to_dict()
    assert result.summary().index("Adjusted hazard ratio") < result.summary().index("Term ")


@pytest.mark.parametrize(
    ("terms", "exposure", "cause"),
    [
        ("treated * age", "treated:age", "takes a main effect"),
        ("treated + treated:age", "treated", "age, which has no main effect"),
        ("log(dose) + sqrt(dose)", "dose", "name one of them"),
        ("days + offset(log(days))", "days", "also in an offset"),
        ("I(age / 10) + I(age**2)", "I(age / 10)", r"while I\(age \*\* 2\) stays"),
        ("center(age) + age:dose + dose", "center(age)", "while age stays"),
        ("log(age) + age", "log(age)", "while age stays"),
        ("log(days) + offset(days)", "log(days)", "while offset"),
        ("treated * (I(age / 10) + I(age**2))", "treated", "cannot vary apart"),
        ("treated + age", "traeted", "did you mean 'treated'"),
    ],
)
def test_an_exposure_that_cannot_be_used(terms, exposure, cause):
    with pytest.raises(dissd.InputError, match=cause):
        fit(trial(rows=200), terms, exposure)


@pytest.mark.parametrize(
    ("terms", "exposure", "reason"),
    [
        ("I(age / 1000) + dose", "age", "rescale it"),
        ("I(age > 65) + age", "I(age > 65)", "cannot change with it"),
        ("treated + copy", "copy", "cannot be estimated"),
        ("treated * split", "treated", "cannot be estimated"),
    ],
)
def test_an_effect_that_the_rows_cannot_give_has_a_reason(terms, exposure, reason):
    frame = trial().assign(copy=lambda f: f.treated, split=lambda f: f.age * (1 - f.treated))
    result = fit(frame, terms, exposure)
    assert all(row["estimate"] is None for row in result.to_dict()["marginal"])
    assert reason in " ".join(result.summary().split())


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        *((loss, {"select": "sparse", "site_intercepts": True}) for loss in LOSSES),
        ("logistic", {"select": "grouped", "cluster": "patient", "weights": "w"}),
        ("logistic", {"firth": True, "site_intercepts": True}),
        ("poisson", {"random_intercepts": True, "select": "sparse"}),
        ("logistic", {"impute": 5, "select": "grouped"}),
    ],
    ids=str,
)
def test_under_secure_sums_and_the_default_policy(loss, options):
    frame = trial(loss)
    if "impute" in options:
        frame.loc[::5, "age"] = np.nan
    model = {"formula": "y ~ treated * ward + age + dose", "exposure": "treated", "loss": loss}
    model |= options | {"site_column": "site"}
    pool = frame.drop(columns=["site", "y"])
    free = pd.DataFrame(dissd.fit(frame, unlabelled=pool, **model).to_dict()["marginal"])
    governed = pd.DataFrame(Hospitals(frame, pool=pool, **model).run().to_dict()["marginal"])
    # Hospitals draw imputations from secrets of their own.
    tolerance = 0.5 if "impute" in options else 1e-6
    assert ((free.estimate - governed.estimate).abs() < tolerance * free.se).all()
    assert (free.estimate.abs() < 3 * free.se).all()


def test_with_sites_of_one_or_two_rows_that_leave_their_limits_to_the_total():
    frame = trial()
    frame.loc[:2, "site"] = ["one", "two", "two"]
    model = {"formula": "y ~ treated + age", "exposure": "treated", "loss": "logistic"}
    model |= {"site_column": "site", "site_intercepts": True}
    governed = Hospitals(frame, Policy(study_wide=STUDY_WIDE), **model).run().to_dict()
    for found, free in zip(
        governed["marginal"], dissd.fit(frame, **model).to_dict()["marginal"], strict=True
    ):
        assert found == pytest.approx(free)


def test_the_replies_hold_no_row_and_a_site_refuses_weights_on_one():
    rng = np.random.default_rng(0)
    frame = trial().join(pd.DataFrame(rng.normal(size=(900, 20))).add_prefix("x"))
    formula = "y ~ treated + " + " + ".join(f"x{k}" for k in range(20))
    model = {"formula": formula, "exposure": "treated", "loss": "logistic", "site_column": "site"}
    hospitals = Hospitals(frame, Policy(secure_sums=False), secure_sums=False, **model)
    hospitals.run()
    for name, member in hospitals.members.items():
        ((request, reply),) = hospitals.replies(name, "query.standardise")
        rows = scaled_rows(member.site, query_of(request)).x.values
        low, high = reply.sums["gradients"][0]
        factual = hospitals.replies(name, "train.step")[-1][1].sums["columns"][0]
        sums = np.array([low, high, high - low, low - factual, high - factual, reply.sums["terms"]])
        cosines = sums @ rows.T / np.outer(*(np.linalg.norm(a, axis=1) for a in (sums, rows)))
        assert np.abs(cosines).max() < 0.9

    # One more unit of this exposure makes one row's prediction dwarf all others.
    frame = trial("poisson").assign(x=lambda f: rng.normal(0, 0.11, 900), z=rng.normal(size=900))
    frame.loc[0, ["x", "z"]] = 0.0, 12.0
    frame["y"] = rng.poisson(np.exp(1 + frame.x * frame.z))
    model |= {"formula": "y ~ x * z", "exposure": "x", "loss": "poisson"}
    with pytest.raises(dissd.DissdError, match="least_spread"):
        Hospitals(frame, **model).run()
    assert Hospitals(frame, **model | {"exposure": None}).run().valid


def test_p_values_without_an_effect_and_intervals_with_one():
    """A rough guard. benchmarks/calibration/effects.py measures these properly."""
    levels, covered = (
        pd.DataFrame(
            [effects.measure("subgroups", has_effect, seed) for seed in range(runs)]
        ).mean()
        for has_effect, runs in ((False, 40), (True, 20))
    )
    assert len(levels) == 6
    assert (levels < norm.ppf(0.999) * (0.05 * 0.95 / 40) ** 0.5 + 0.05).all()
    assert (covered >= 0.8).all()
