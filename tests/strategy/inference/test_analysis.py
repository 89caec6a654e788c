"""The analyses that reviewers ask for, against statsmodels on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_matches, clinic, pooled_fit
from scipy import stats
from statsmodels.stats.multitest import multipletests

import dissd

FORMULA = "y ~ age + dose + ward"
SLOPES = ["age", "dose", "ward[T.b]", "ward[T.c]"]
EXACT = ["linear", "logistic", "poisson"]


def fit(frame, formula=FORMULA, **options):
    return dissd.fit(frame, site_column="site", formula=formula, **{"se": "hc0", **options})


def rows_of(result, section, site):
    frame = pd.DataFrame(result.to_dict()[section])
    return frame[frame.site == site].set_index("term")


@pytest.mark.parametrize("loss", EXACT)
def test_intervals_and_p_values(loss):
    frame = clinic(loss)
    reference = pooled_fit(frame, FORMULA, loss)
    table = fit(frame, loss=loss, confidence=0.9).table.loc[reference.params.index]
    assert_matches(table, reference)
    assert table[["ci_low", "ci_high"]].to_numpy() == pytest.approx(reference.conf_int(0.1).values)
    assert table.p_value.to_numpy() == pytest.approx(reference.pvalues.to_numpy(), rel=1e-5)
    assert (table.coefficient == table.estimate).all()


def test_model_based_intervals_use_t():
    frame = clinic(rows=60)
    reference = pooled_fit(frame, FORMULA, "linear", cov_type="nonrobust")
    table = fit(frame, se="model").table.loc[reference.params.index]
    assert table[["ci_low", "ci_high"]].to_numpy() == pytest.approx(reference.conf_int().values)


@pytest.mark.parametrize("loss", EXACT)
def test_no_intercept(loss):
    frame, formula = clinic(loss), "y ~ 0 + ward + dose"
    assert_matches(fit(frame, formula, loss=loss).table, pooled_fit(frame, formula, loss))


def test_the_intercept_alone():
    frame = clinic("logistic")
    table = fit(frame, "y ~ 1", loss="logistic").table
    assert_matches(table, pooled_fit(frame, "y ~ 1", "logistic"))


def test_an_offset():
    frame = clinic("poisson").assign(days=lambda f: 1000 * (1 + f.dose))
    reference = smf.poisson("y ~ age", frame, offset=np.log(frame.days)).fit(disp=0, cov_type="HC0")
    assert_matches(fit(frame, "y ~ age + offset(log(days))", loss="poisson").table, reference)


@pytest.mark.parametrize("loss", EXACT)
def test_site_intercepts(loss):
    frame = clinic(loss)
    table = fit(frame, loss=loss, site_intercepts=True).table
    assert_matches(table, pooled_fit(frame, "y ~ 0 + site + age + dose + ward", loss))
    assert "Intercept" not in table.index


@pytest.mark.parametrize(("loss", "width"), [("huber", "delta"), ("median", "bandwidth")])
def test_site_intercepts_equal_a_site_factor_for_robust_losses(loss, width):
    frame, options = clinic(), {"loss": loss, width: 0.8}
    profiled = fit(frame, site_intercepts=True, **options).table
    explicit = fit(frame.assign(at=frame.site), FORMULA + " + at", **options).table
    assert np.abs((profiled.estimate - explicit.estimate) / explicit.se)[SLOPES].max() < 1e-3


@pytest.mark.parametrize("loss", EXACT)
def test_errors_clustered_by_site(loss):
    frame = clinic(loss).assign(site=lambda f: (f.index % 25).astype(str))
    groups = {"groups": frame.site.astype(int), "use_correction": False}
    reference = pooled_fit(frame, FORMULA, loss, cov_type="cluster", cov_kwds=groups)
    result = fit(frame, loss=loss, se="cluster")
    table, se = result.table.loc[reference.params.index], reference.bse * np.sqrt(25 / 24)
    assert table.se.to_numpy() == pytest.approx(se.to_numpy())
    assert (table.ci_high - table.estimate).to_numpy() == pytest.approx(stats.t.ppf(0.975, 24) * se)
    assert not any("clustered" in text for text in result.warnings)


def test_few_clusters_warn():
    assert any("only 3 sites" in text for text in fit(clinic(), se="cluster").warnings)


@pytest.mark.parametrize(("adjust", "name"), [("holm", "holm"), ("bh", "fdr_bh")])
def test_adjusted_p_values(adjust, name):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 30))
    table = dissd.fit(
        [(x, x[:, :8].sum(axis=1) / 8 + rng.standard_normal(400))], adjust=adjust
    ).table
    expected = multipletests(table.p_value[1:], method=name)[1]
    assert table.p_adjusted[1:].to_numpy() == pytest.approx(expected)


def test_a_joint_test_and_contrasts():
    frame = clinic("logistic")
    reference = pooled_fit(frame, FORMULA, "logistic")
    contrasts = ["ward[T.b] - ward[T.c]", "10*age + 0.5 * dose"]
    record = fit(frame, loss="logistic", test="ward", contrast=contrasts).to_dict()
    joint = reference.wald_test("ward[T.b] = 0, ward[T.c] = 0", scalar=True)
    (test,) = record["tests"]
    assert (test["statistic"], test["df"]) == (pytest.approx(joint.statistic), 2)
    assert test["p_value"] == pytest.approx(joint.pvalue)
    for found, text in zip(record["contrasts"], contrasts, strict=True):
        expected = reference.t_test(text)
        assert found["estimate"] == pytest.approx(expected.effect[0])
        assert found["se"] == pytest.approx(expected.sd[0, 0])


def test_a_contrast_of_one_unselected_term_is_its_row():
    result = fit(clinic(), select="sparse", contrast="ward[T.c]", test="ward[T.c]")
    row, record = result.table.loc["ward[T.c]"], result.to_dict()
    assert not row.selected
    assert record["contrasts"][0]["se"] == pytest.approx(row.se)
    assert record["tests"][0]["p_value"] == pytest.approx(row.p_value)


@pytest.mark.parametrize("text", ["", "age -", "age dose", "weight", "age * 2"])
def test_a_bad_contrast(text):
    with pytest.raises(dissd.InputError, match="--contrast"):
        fit(clinic(), contrast=[text])


@pytest.mark.parametrize("site_intercepts", [False, True])
@pytest.mark.parametrize("loss", EXACT)
def test_leave_one_out(loss, site_intercepts):
    frame = clinic(loss)
    result = fit(frame, loss=loss, by_site=True, site_intercepts=site_intercepts)
    formula = FORMULA + " + site" * site_intercepts
    for site in frame.site.unique():
        others = pooled_fit(frame[frame.site != site], formula, loss)
        assert_matches(rows_of(result, "leave_one_out", site), others, SLOPES)


@pytest.mark.parametrize(("loss", "width"), [("huber", "delta"), ("median", "bandwidth")])
def test_leave_one_out_for_robust_losses(loss, width):
    frame, options = clinic(), {"loss": loss, width: 0.5}
    result = fit(frame, by_site=True, **options)
    expected = fit(frame[frame.site != "south"], **options).table.loc[SLOPES]
    found = rows_of(result, "leave_one_out", "south").loc[SLOPES]
    assert np.abs((found.estimate - expected.estimate) / expected.se).max() < 0.01
    assert rows_of(result, "by_site", "west").se.notna().all()


@pytest.mark.parametrize("level", [0.05, 0.25, 0.5, 0.9])
def test_quantile_regression(level):
    frame = clinic(rows=3000)
    reference = smf.quantreg(FORMULA, frame).fit(q=level, max_iter=5000)
    table = fit(frame, loss="quantile", quantile=level).table.loc[reference.params.index]
    assert np.abs((table.estimate - reference.params) / reference.bse).max() < 0.5
    assert np.exp(np.log(table.se / reference.bse).mean()) == pytest.approx(1, abs=0.25)


def test_every_row_is_accounted_for():
    frame = clinic()
    frame.loc[:9, "y"] = np.nan
    frame.loc[10:14, "age"] = np.nan
    frame.loc[15:17, "ward"] = None
    record = fit(frame).to_dict()
    assert record["accounting"] == {
        "rows": 600,
        "rows_used": 582,
        "rows_unlabelled": 10,
        "dropped": {"age": 5, "ward": 3},
    }
    for site in record["sites"]:
        accounted = site["rows_used"] + site["rows_unlabelled"] + sum(site["dropped"].values())
        assert accounted == site["rows"] == (frame.site == site["name"]).sum()


def test_the_master_site_can_be_named():
    assert fit(clinic(), select="sparse").settings["pool"]["sites"] == ["north"]
    assert fit(clinic(), select="sparse", master="west").settings["pool"]["sites"] == ["west"]
    with pytest.raises(dissd.InputError, match="'east' is none of the sites"):
        fit(clinic(), master="east")


@pytest.mark.parametrize(("event", "sign"), [(None, 1), ("alive", -1)])
def test_a_text_outcome_that_sites_meet_in_different_orders(event, sign):
    frame = clinic("logistic")
    labelled = frame.assign(y=frame.y.map({0: "alive", 1: "dead"}))
    sites = {
        site: rows.drop(columns="site").sort_values("y", ascending=site == "north")
        for site, rows in labelled.groupby("site")
    }
    result = dissd.fit(sites, outcome="y", loss="logistic", se="hc0", event=event)
    table = result.table.assign(estimate=sign * result.table.estimate)
    assert_matches(table, pooled_fit(frame, "y ~ age + dose + ward", "logistic"))
    assert f"The event is y = {event or 'dead'}." in result.summary()


def test_a_column_that_is_empty_in_the_pool_is_named():
    pool = clinic(seed=1).drop(columns=["site", "y"]).assign(dose=np.nan)
    result = fit(clinic(), unlabelled=pool, select="sparse")
    assert result.valid
    assert any("unlabelled rows" in text and "'dose'" in text for text in result.warnings)
