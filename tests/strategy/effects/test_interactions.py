"""Grouped selection, curves, average effects, the names of terms, and the covariance."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import LOSSES, clinic, pooled_fit
from scipy.special import expit

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Limits, Policy
from dissd.launch.flower.run_config import RunConfig
from tests.results.test_report import browser, show  # noqa: F401
from tests.strategy.effects.test_exposure import SPLINE, rows_of

PAIRS = "y ~ (age + height + dose + ward + sex + stage)**2"


def fit(frame, formula, loss="logistic", **options):
    return dissd.fit(frame, site_column="site", formula=formula, loss=loss, **options)


def crossed(seed=0, rows=3000, loss="logistic"):
    """Age has an effect in ward b alone, and dose has one everywhere."""
    rng = np.random.default_rng(seed)
    frame = clinic(rows=rows, seed=seed).assign(
        height=rng.normal(170, 9, rows),
        sex=rng.choice(["f", "m"], rows),
        stage=rng.choice(list("pqrs"), rows),
    )
    eta = 0.08 * (frame.age - 60) * (frame.ward == "b") - 0.3 * frame.dose
    if loss == "poisson":
        return frame.assign(y=rng.poisson(np.exp(eta)))
    noisy = eta + rng.logistic(size=rows)
    return frame.assign(y=1.0 * (noisy > 0) if loss == "logistic" else noisy)


def selected(result):
    return set(result.table.query("selected").index) - {"Intercept"}


TRUE_TERMS = {"age", "dose", "ward[T.b]", "ward[T.c]", "age:ward[T.b]", "age:ward[T.c]"}


@pytest.mark.parametrize("loss", LOSSES)
def test_grouped_selection_finds_whole_terms_and_those_under_them(loss):
    result = fit(crossed(loss=loss), PAIRS, loss, select="grouped")
    assert selected(result) == TRUE_TERMS
    # Beside no selected interaction, a main effect is not the effect at a height of 0.
    assert result.table.se.dose < 0.05
    assert abs(result.table.estimate.dose + 0.3) < 3 * result.table.se.dose


def test_grouped_selection_is_free_of_zeros_and_reference_levels():
    frame = crossed(1)
    moved = frame.assign(
        age=frame.age - 60, height=frame.height - 170, ward=frame.ward.replace("a", "d")
    )
    first, second = (fit(rows, PAIRS, select="grouped") for rows in (frame, moved))
    assert first.predict(frame) == pytest.approx(second.predict(moved), abs=1e-3)
    reference = pooled_fit(frame, "y ~ age * ward + dose", "logistic")
    assert first.predict(frame) == pytest.approx(reference.fittedvalues.to_numpy(), abs=1e-3)


def test_grouped_selection_keeps_a_spline_whole_and_what_a_kept_term_needs():
    frame = crossed(loss="linear")
    frame["y"] += ((frame.height - 170) / 20) ** 2
    formula = "y ~ bs(height, df=5) + bs(age, df=3) + age:sex + dose * stage + ward"
    result = fit(frame, formula, "linear", select="grouped", contrast="dose + dose:stage[T.q]")
    table = result.table
    assert table.selected.filter(like="bs(height").tolist() == [True] * 5
    assert table.selected.filter(like="stage").all()
    assert "selective_low" not in json.dumps(
        [t for t in result.to_dict()["terms"] if "[" in t["name"]]
    )


def test_grouped_selection_stays_within_a_sites_limit_on_columns():
    policy = Policy(secure_limits=Limits(least_cell=0, least_spread=1.25, working_share=0.012))
    model = {"site_column": "site", "formula": PAIRS, "loss": "logistic", "select": "grouped"}
    result = Hospitals(crossed(), policy, **model).run()
    assert result.valid
    assert result.settings["working_set"] <= 7
    chosen = selected(result)
    assert ("ward[T.b]" in chosen) == ("ward[T.c]" in chosen)
    assert {part for name in chosen for part in name.split(":")} <= chosen


def test_without_any_effect_grouped_selection_has_honest_p_values():
    tables = []
    for seed in range(12):
        frame = crossed(seed, 800).assign(y=np.random.default_rng([1, seed]).integers(2, size=800))
        tables.append(fit(frame, PAIRS, select="grouped").table.drop("Intercept"))
    table = pd.concat(tables)
    assert 0.02 < (table.p_value < 0.05).mean() < 0.08
    assert table.selected.mean() < 0.05


@pytest.mark.parametrize(
    "term",
    [SPLINE, "cr(age, knots=[55, 65], lower_bound=15, upper_bound=105, constraints='center')"],
)
def test_a_curve_is_the_pooled_fits_with_one_test(term):
    frame, formula = crossed(), f"y ~ {term} * ward + dose"
    reference = pooled_fit(frame, formula, "logistic")
    (curve,) = fit(frame, formula, se="hc0").to_dict()["curves"]
    assert curve["reference"] == pytest.approx(frame.age.mean(), abs=0.5)
    usual = rows_of(reference, frame.assign(age=curve["reference"])).mean(axis=0)
    for point in curve["points"][::20]:
        expected = reference.t_test(
            rows_of(reference, frame.assign(age=point["value"])).mean(axis=0) - usual
        )
        found = point["estimate"], point["ci_low"], point["ci_high"]
        assert found == pytest.approx((expected.effect[0], *expected.conf_int()[0]), rel=1e-4)
    test = reference.wald_test(
        np.eye(len(usual))[reference.params.index.str.contains("age")], scalar=True
    )
    assert curve["test"]["statistic"] == pytest.approx(test.statistic, rel=1e-5)


def test_a_polynomial_of_a_transform_is_drawn_along_that_transform():
    frame = crossed(loss="linear")
    (curve,) = fit(frame, "y ~ poly(log(dose), 2)", "linear").to_dict()["curves"]
    parabola = np.polynomial.Polynomial.fit(np.log(frame.dose), frame.y, 2)
    points = pd.DataFrame(curve["points"])
    assert curve["argument"] == "log(dose)"
    assert np.allclose(points.estimate, parabola(points.value) - parabola(curve["reference"]))


def test_a_spline_that_is_selected_in_part_has_no_band():
    frame = crossed(loss="linear")
    frame["y"] += np.maximum(frame.height - 180, 0) ** 2 / 30
    result = fit(frame, "y ~ bs(height, df=8) + dose", "linear", select="sparse")
    (curve,) = result.to_dict()["curves"]
    assert "test" not in curve
    heights = [curve["reference"], *(point["value"] for point in curve["points"])]
    predicted = result.predict(pd.DataFrame({"height": heights, "dose": 1.0}))
    assert [p["estimate"] for p in curve["points"]] == pytest.approx(predicted[1:] - predicted[0])
    assert "--select grouped" in " ".join(result.summary().split())


@pytest.mark.parametrize("select", ["all", "grouped", "sparse"])
def test_average_effects_are_mean_changes_in_the_linear_predictor(select):
    frame = crossed()
    result = fit(frame, "y ~ age * ward + age * height + dose", select=select)
    record = result.to_dict()["interactions"]
    found = {row["name"]: row for row in record["averages"]}
    for name, low, high in [
        ("ward[T.b]", {"ward": "a"}, {"ward": "b"}),
        ("age", {"age": 0}, {"age": 1}),
    ]:
        before, after = (result.predict(frame.assign(**at), scale="linear") for at in (low, high))
        tolerance = 0.3 * found[name]["se"] if select == "grouped" else 1e-7
        assert found[name]["estimate"] == pytest.approx((after - before).mean(), abs=tolerance)
        assert (found[name]["se"] is None) == (select == "sparse")
    far = {"ward[T.b]", "ward[T.c]"} | (set() if select == "grouped" else {"age", "height"})
    assert set(record["extrapolated"]) == far


def test_a_term_that_cannot_change_alone_has_no_average_effect():
    record = fit(crossed(rows=500), "y ~ I(age / 10) * sex + I(age**2)").to_dict()
    assert [row["name"] for row in record["interactions"]["averages"]] == ["sex[T.m]"]


def test_testing_an_interaction_that_is_left_out_moves_no_average_effect():
    plain, tested = (
        pd.DataFrame(
            fit(crossed(), PAIRS, select="grouped", test=test).to_dict()["interactions"]["averages"]
        )
        for test in ([], ["age:height", "height:ward"])
    )
    assert np.allclose(plain[["estimate", "se"]], tested[["estimate", "se"]])


def test_average_effects_count_a_factors_levels_among_its_observed_rows():
    frame = crossed(rows=900, loss="linear")
    frame["ward"] = frame.ward.mask(frame.index % 2 == 0)
    result = fit(frame, "y ~ age * ward", "linear", impute=2)
    beta, shares = result.table.estimate, frame.ward.value_counts(normalize=True)
    expected = beta.age + sum(beta[f"age:ward[T.{k}]"] * shares[k] for k in "bc")
    assert result.to_dict()["interactions"]["averages"][-1]["estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("keep", [[], ["age"]], ids=["unselected", "kept"])
def test_a_spline_without_an_effect_in_a_sparse_fit_with_few_events(keep):
    """Its columns' likelihoods, taken one by one, would reject a quarter of the time."""
    p_values, formula = [], "y ~ bs(age, knots=[60], lower_bound=28, upper_bound=92)"
    for rng in map(np.random.default_rng, range(1000, 1050)):
        rows = {"age": rng.normal(60, 10, 1200).clip(28, 92), "y": rng.binomial(1, 0.045, 1200)}
        result = fit(
            pd.DataFrame(rows).assign(site=1), formula, select="sparse", test="age", keep=keep
        )
        p_values.append(result.to_dict()["tests"][0]["p_value"])
    assert (np.array(p_values) < 0.05).sum() <= 6
    assert np.median(p_values) < 0.8


def test_the_report_reads_as_effects(show, tmp_path):  # noqa: F811
    frame = crossed().replace({"sex": {"m": "<b>m"}})
    formula = "y ~ sex * (ward + dose) + bs(height, df=4) + age * ward"
    fit(frame, formula, exposure="sex", select="grouped", keep="height").save(tmp_path / "a.json")
    page = show(dissd.load(tmp_path / "a.json"))
    order = page.eval_on_selector_all("main > section", "all => all.map(one => one.id)")
    assert order[:5] == ["exposure", "averages", "splines", "model", "estimates"]
    assert "Standardised risk difference" in page.inner_text("#exposure")
    assert page.locator("#exposure svg circle").count() == 6
    assert page.locator("#exposure b").count() == 0
    assert page.locator("#splines polygon.band").count() == 1
    journal = page.inner_text("#journal")
    assert "where ward = a, dose = 0" in journal
    assert "bs(height" not in journal + page.inner_text("#forest")
    assert "bs(height, df=4)[0]" in page.text_content("#other-coefficients")


def test_the_report_uses_the_codebooks_labels_and_units(tmp_path):
    columns = {"age": 'label = "Age"\nunit = "years"', "dose": 'label = "Dose"\nunit = "mg"'}
    columns |= {"y": 'label = "Death"', "ward": 'label = "Ward"\nlevels = ["a", "b", "c"]'}
    book = "".join(f"[columns.{name}]\n{keys}\n" for name, keys in columns.items())
    (path := tmp_path / "codebook.toml").write_text("format = 1\n" + book)
    frame, formula = clinic("logistic"), "y ~ ward * dose + bs(age, df=3)"
    page = fit(frame, formula, exposure="ward", codebook=path).write(tmp_path)[-1].read_text()
    for words in (
        "regression of Death",
        "Effect of Ward",
        "Ward: b vs a",
        "Dose (mg) (interaction",
    ):
        assert words in page
    assert ">Age (years)</text>" in page
    assert "where Dose = 0" in page


def test_all_pairs_in_gusto_can_be_read(shared_data):
    columns = "age + sex + Killip + sysbp + pulse + height + weight + pmi + htn + dia + miloc"
    frame = pd.read_csv(shared_data / "gusto.csv").assign(site=lambda f: f.regl % 4)
    pooled = pooled_fit(frame, f"day30 ~ {columns} + Killip:(age + sysbp)", "logistic").params
    reference = pooled["Killip[T.III]"]
    reference += sum(pooled[f"Killip[T.III]:{k}"] * frame[k].mean() for k in ("age", "sysbp"))
    for select in ("sparse", "grouped"):
        result = fit(frame, f"day30 ~ ({columns})**2", select=select)
        record = result.to_dict()["interactions"]
        killip = next(row for row in record["averages"] if row["name"] == "Killip[T.III]")
        assert killip["estimate"] == pytest.approx(reference, abs=0.3)
        assert "Killip[T.III]" in record["extrapolated"]
        assert "exp(" not in result.summary()
    assert killip["p_value"] < 0.05 / len(result.table)


SPELT = 'y ~ bs(age, df=4) + C(ward, Treatment("b")) * dose + I(height / 10) + `body mass`'


@pytest.mark.parametrize(
    ("exact", "loose"),
    [
        ("bs(age, df=4)", "bs(age,df=4)"),
        ("bs(age, df=4)[1]", " BS( age , df = 4 ) [1]"),
        ('C(ward, Treatment("b"))', "C(ward,Treatment('b'))"),
        ('C(ward, Treatment("b"))[T.c]:dose', "dose : C(ward,Treatment('b'))[T.c]"),
        ("I(height / 10)", "I(height/10)"),
        ("body mass", 'Q("body mass")'),
    ],
)
def test_a_term_may_be_spelt_in_any_way_wherever_it_is_named(exact, loose):
    frame, records = (
        crossed(rows=400, loss="linear").assign(**{"body mass": np.arange(400) % 7}),
        [],
    )
    for name in (exact, loose):
        options = {"test": name, "keep": name, "exposure": None if ":" in name else name}
        if exact[:2] not in ("bs", "C(") or "[" in exact:
            options["contrast"] = f"2 * {name} - dose"
        record = fit(frame, SPELT, "linear", select="sparse", **options).to_dict()
        asked = [row | {"name": ""} for row in record["tests"] + record["contrasts"]]
        records.append((record["terms"], asked, record.get("marginal")))
    assert records[0] == records[1]


def test_a_spelling_that_fits_two_terms_is_refused_and_a_list_keeps_its_brackets():
    frame = clinic().rename(columns={"age": "a-b", "dose": "a - b"})
    with pytest.raises(dissd.InputError, match="no term 'a -b'"):
        fit(frame, "y ~ `a-b` + `a - b`", "linear", test="a -b")
    options, _ = RunConfig({"formula": "y ~ a", "keep": "bs(age,df=4), sex"}).choices()
    assert options.keep == ("bs(age,df=4)", "sex")


def test_the_covariance_is_the_pooled_fits_and_survives_saving(tmp_path):
    frame, formula = clinic("logistic"), "y ~ age * ward + dose"
    expected = pooled_fit(frame, formula, "logistic").cov_params()
    fit(frame, formula, se="hc0").save(path := tmp_path / "result.json")
    found = dissd.load(path).covariance
    pd.testing.assert_frame_equal(found, expected, check_names=False, rtol=1e-5, atol=0)

    record = json.loads(path.read_text())
    record["covariance"]["lower"][2].pop()
    path.write_text(json.dumps(record))
    with pytest.raises(dissd.InputError, match="covariance does not fit"):
        dissd.load(path)
    del record["covariance"]
    with pytest.raises(dissd.InputError, match="holds no covariance"):
        _ = dissd.Result(record).covariance


@pytest.mark.parametrize("options", [{}, {"site_intercepts": True}, {"method": "paper"}], ids=str)
def test_a_sparse_fits_covariance_is_for_its_selected_and_kept_terms(options):
    frame = crossed().assign(code=lambda f: 1 * (f.index < 15))
    frame["y"] = 1.0 * (np.random.default_rng(3).random(3000) < expit(-0.5 * frame.dose))
    formula, contrast = "y ~ age + dose + height + ward + code", "10*age - dose"
    result = fit(
        frame,
        formula,
        select="sparse",
        keep=["age", "code"],
        contrast=contrast,
        test="ward",
        **options,
    )
    covariance, table = result.covariance, result.table.query("selected")
    assert list(covariance) == [name for name in table.index if "site[" not in name]
    assert {"age", "code", "dose"} <= set(covariance)
    assert np.diag(covariance) == pytest.approx(table.se[list(covariance)].to_numpy() ** 2)
    weights = pd.Series({"age": 10, "dose": -1}).reindex(covariance.index, fill_value=0)
    assert weights @ covariance @ weights == pytest.approx(
        result.to_dict()["contrasts"][0]["se"] ** 2
    )
