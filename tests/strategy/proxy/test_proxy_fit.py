"""Fits with proxies, against independent answers and where their assumptions fail."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import pooled_fit

import dissd
from benchmarks.calibration import proxies as calibration
from dissd.data.demos import load_demo
from dissd.data.synthetic import chart_study

TERMS = [f"x{k}" for k in range(1, 8)]


def charts(seed=0, **settings):
    usual = {"rows": 3000, "x": 7, "shares": (0.15,) * 3}
    return chart_study(np.random.default_rng(seed), **usual | settings)


def fit(frame, **options):
    usual = {"loss": "logistic", "formula": "y ~ " + " + ".join(TERMS), "proxy": ["codes", "notes"]}
    return dissd.fit(frame, site_column="site", **usual | options)


def terms(result):
    return pd.DataFrame(result.to_dict()["terms"]).set_index("name")


def said(result, code):
    return [n["text"] for n in result.to_dict()["notices"] if n["code"] == code]


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson"])
def test_a_perfect_proxy_gives_the_fit_with_every_label(loss, own):
    study = charts(loss=loss, shares=(0.3,) * 3, effects=(0.3, -0.3))
    formula = study.formula + " + site" * own
    every = pooled_fit(study.frame.assign(y=study.outcome), formula, loss)
    frame = study.frame.assign(copy=study.outcome)
    table = fit(frame, loss=loss, proxy="copy", site_intercepts=own).table.loc[TERMS]
    # A count's log link cannot quite pass it on unchanged.
    slack = 0.2 if loss == "poisson" else 0.1
    assert np.abs((table.estimate - every.params[TERMS]) / every.bse[TERMS]).max() < 2 * slack
    assert (table.se / every.bse[TERMS]).to_numpy() == pytest.approx(1, abs=slack / 2)


def test_a_category_gives_the_textbook_estimate_of_double_sampling():
    """Within each cell of the exposure and the proxy, the labelled rows give the risk."""
    study = charts(rows=12_000, shares=(0.2,))
    frame = study.frame.assign(
        a=1 * (study.frame.x1 > 0), code=study.frame.coded.map({0: "no", 1: "yes"})
    )
    cells = frame.groupby(["a", "code"]).y.agg(["size", "count", "mean"])
    logits, variance = [], 0.0
    for _, arm in cells.groupby("a"):
        share, mean = arm["size"] / arm["size"].sum(), arm["mean"]
        risk = share @ mean
        spread = share**2 @ (mean * (1 - mean) / arm["count"])
        spread += share @ (mean - risk) ** 2 / arm["size"].sum()
        logits.append(np.log(risk / (1 - risk)))
        variance += spread / (risk * (1 - risk)) ** 2
    row = fit(frame, formula="y ~ a", proxy="code").table.loc["a"]
    assert row.estimate == pytest.approx(logits[1] - logits[0], abs=0.1 * row.se)
    assert row.se == pytest.approx(np.sqrt(variance), rel=0.03)


def test_the_wilms_tumour_subcohort(shared_data):
    references = json.loads((shared_data / "references_studies.json").read_text())
    reference = references.get("models", references)["nwtco_proxy"]
    every, alone = (
        pd.DataFrame(reference[k]).set_index("term") for k in ("every_label", "subcohort_only")
    )
    children = pd.read_csv(shared_data / "nwtco.csv")
    frame = children.assign(central=children.central.where(children.subcohort == 1))
    result = fit(frame, formula=reference["formula"], proxy="local")
    table = terms(result).loc[every.index]
    assert table.estimate_labelled_only.to_numpy() == pytest.approx(alone.estimate, abs=1e-5)
    plain = fit(frame, formula=reference["formula"], proxy=())
    assert table.se_labelled_only.to_numpy() == pytest.approx(plain.table.se[every.index])
    assert ((table.ci_low < every.estimate) & (every.estimate < table.ci_high)).all()
    assert (table.se > every.se).all()
    assert (table.se / table.se_labelled_only).mean() < 0.85
    assert result.rounds <= 20
    assert result.to_dict()["proxy"].items() >= {"labelled": 668, "unlabelled": 3360}.items()


@pytest.mark.parametrize("seed", [10_179, 10_224, 10_021])
def test_draws_in_which_newtons_method_overshoots_a_rare_strong_proxy(seed, shared_data):
    children = pd.read_csv(shared_data / "nwtco.csv")
    kept = np.random.default_rng(seed).permutation(len(children)) < 668
    frame = children.assign(central=children.central.where(kept))
    table = terms(fit(frame, formula="central ~ stage + age", proxy="local"))
    assert (table.se < table.se_labelled_only).all()


@pytest.mark.parametrize(
    ("regime", "widest"),
    [("Good, chosen by code", 0.55), ("Useless, uneven", 1.05), ("Misleading, uneven", 0.9)],
)
def test_intervals_hold_and_are_no_wider(regime, widest):
    runs = pd.DataFrame([calibration.run(regime, seed, None) for seed in range(10_000, 10_010)])
    assert min(runs.Zeros.mean(), runs.Effects.mean()) > 0.85
    assert runs.width.mean() < widest


def test_without_any_effect_the_p_values_are_uniform():
    options = {"test": "x7", "contrast": "x1 - x7", "exposure": "x7"}
    found = []
    for seed in range(10_000, 10_030):
        record = fit(charts(seed, rows=1500, effects=()).frame, **options).to_dict()
        rows = [*record["terms"][1:], *record["tests"], *record["contrasts"], *record["marginal"]]
        found.append([row["p_value"] for row in rows])
    assert np.mean(np.array(found) < 0.05) < 0.09
    assert np.abs(np.mean(found, axis=0) - 0.5).max() < 0.17


@pytest.mark.parametrize("select", ["sparse", "elastic-net"])
def test_proxies_find_effects_that_the_labels_alone_miss(select):
    study = charts(rows=6000, x=80, shares=(0.07,) * 3)
    result = fit(study.frame, formula=study.formula, select=select)
    table, truth = terms(result)[1:], pd.Series(study.truth)[1:]
    assert (np.abs(table.estimate - truth) < 1.96 * table.se).mean() > 0.88
    assert table.selected[["x1", "x2", "x3", "x4"]].all()
    assert (table.p_adjusted[truth != 0] < 0.05).sum() >= 4
    assert not (table.p_adjusted[truth == 0] < 0.05).any()
    assert (table.se / table.se_labelled_only).mean() < 0.65
    alone = terms(fit(study.frame, formula=study.formula, select=select, proxy=()))[1:]
    assert ((table.coefficient - truth) ** 2).sum() < ((alone.coefficient - truth) ** 2).sum()


def test_charts_chosen_by_their_codes():
    frame = charts(rows=12_000, by_code=True).frame
    assert "proxy column 'codes'" in said(fit(frame), "chosen_labels")[0].replace(
        "columns", "column"
    )
    plain = fit(frame, proxy=())
    assert "--labelled-by" in said(plain, "chosen_labels")[0]
    assert plain.table.ci_low["Intercept"] > -1.5
    for proxy in ((), ("codes", "notes")):
        declared = fit(frame, proxy=proxy, labelled_by="coded")
        assert not said(declared, "chosen_labels")
        assert declared.table.ci_low["Intercept"] < -1.5 < declared.table.ci_high["Intercept"]
    shares = frame.y.notna().groupby([frame.site, frame.coded]).transform("mean")
    weights = frame.y.notna().groupby(frame.site).transform("mean") / shares
    weighted = fit(frame.assign(w=weights), proxy=(), weights="w").table
    assert terms(declared).se_labelled_only.to_numpy() == pytest.approx(weighted.se, rel=1e-6)


def test_without_a_proxy_it_says_once_what_the_rows_did():
    frame = charts().frame
    result = fit(frame, proxy=())
    (text,) = result.to_dict()["warnings"]
    assert "changed no estimate" in text
    assert "--proxy" in text
    assert not fit(frame.dropna(), proxy=()).to_dict()["warnings"]
    assert not said(fit(frame), "unlabelled")
    assert "every complete row is labelled" in said(fit(frame.dropna()), "idle_option")[0]


def test_a_site_without_a_label_adds_nothing_and_it_is_said():
    frame = charts(shares=(0.2, 0.2, 0.0), quality=(2.5, 2.5, -2.5)).frame
    result, without = fit(frame), fit(frame[frame.site != "site3"])
    assert result.table.estimate.to_numpy() == pytest.approx(without.table.estimate, abs=1e-9)
    assert "no labelled row at 1 site" in said(result, "proxy")[0]


def test_awkward_proxies():
    study = charts()
    frame = study.frame.assign(flat=1.0, twin=study.frame.codes, far=1e9 + study.frame.notes)
    frame["grade"] = pd.cut(frame.codes, [-1, 0, 1, 9], labels=["no", "few", "many"]).astype(str)
    frame.loc[frame.site == "site2", ["grade", "far"]] = None
    frame.loc[frame.index[frame.y.isna()][0], "twin"] = 1e6
    result = fit(frame, proxy=["codes", "flat", "twin", "far", "grade"])
    table = terms(result)
    assert (np.abs(table.estimate - pd.Series(study.truth)) / table.se).max() < 3.3
    assert (table.se / table.se_labelled_only).mean() < 0.7
    assert "'flat'" in said(result, "proxy")[0]


def test_a_code_with_few_labelled_carriers_keeps_a_sane_interval():
    study = charts(rows=6000, shares=(0.1,) * 3)
    rare = pd.DataFrame(np.random.default_rng(1).random((6000, 8)) < 0.01).add_prefix("c") * 1
    table = terms(fit(study.frame.join(rare), formula="y ~ x1 + x2 + " + " + ".join(rare))).loc[
        list(rare)
    ]
    assert np.abs(table.estimate / table.se).max() < 3
    assert table.se.max() < 1.5


def test_a_standardised_effect_is_near_that_with_every_label():
    study = charts(rows=8000)
    frame = study.frame.assign(x1=1 * (study.frame.x1 > 0))
    for own in (False, True):
        options = {"exposure": "x1", "site_intercepts": own}
        ours, alone, every = (
            fit(rows, proxy=proxy, **options).to_dict()["marginal"][0]
            for rows, proxy in ((frame, "codes"), (frame, ()), (frame.assign(y=study.outcome), ()))
        )
        assert every["se"] < ours["se"] < 0.75 * alone["se"]
        assert abs(ours["estimate"] - every["estimate"]) < 2.5 * ours["se"]


def test_copies_of_a_patient_add_nothing_under_clusters():
    frame = charts().frame.rename_axis("patient").reset_index()
    once, thrice = (fit(frame.loc[frame.index.repeat(n)], cluster="patient").table for n in (1, 3))
    assert np.abs((thrice.estimate - once.estimate) / once.se).max() < 0.5
    assert (thrice.se / once.se).to_numpy() == pytest.approx(1, abs=0.1)


def test_the_report_and_the_stored_model(tmp_path):
    demo = load_demo("proxies")
    demo.sites["site2"] = demo.sites["site2"].assign(y=lambda own: own.y[::4])
    result = dissd.fit(demo.sites, **demo.options)
    result.write(tmp_path)
    stored, page = dissd.load(tmp_path), (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in (
        "From labelled rows alone",
        "more reviews",
        "proxies explain",
        "Another 100 reviews",
    ):
        assert words in page
        assert words in " ".join(stored.summary().split())
    assert "se_labelled_only" in (tmp_path / "coefficients.csv").read_text()
    proxy = stored.to_dict()["proxy"]
    assert proxy["more_reviews"]["site"] == "site2"
    assert 3 < proxy["worth"] / proxy["labelled"] < 6
    elsewhere = demo.sites["site1"].drop(columns=["codes", "notes"])
    assert np.isfinite(stored.predict(elsewhere)).all()
    assert dissd.validate(stored, [elsewhere]).to_dict()["n"] == elsewhere.y.count()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proxy": "x1"}, "is a proxy, and so cannot be a term"),
        ({"proxy": "y"}, "is the outcome"),
        ({"labelled_by": "y"}, "is the outcome"),
        ({"proxy": "cods"}, "no column 'cods'.*codes"),
        ({"labelled_by": "codd"}, "no column 'codd'"),
        ({"labelled_by": "notes"}, "'notes' has a stratum without a labelled row"),
        ({"weights": "known"}, "unlabelled rows need too"),
        ({"cluster": "known"}, "unlabelled rows need too"),
        ({"impute": 5}, "--proxy does not go with --impute"),
        ({"loss": "huber"}, "--proxy does not go with a robust loss"),
        ({"private": 3}, "--private does not go with --proxy"),
    ],
)
def test_bad_input_is_named(options, message):
    frame = charts(rows=900).frame
    with pytest.raises(dissd.InputError, match=message):
        fit(frame.assign(known=frame.y * 0 + 1 + frame.index), **options)


def test_proxies_and_strata_are_no_candidates():
    frame = charts(rows=900).frame
    result = fit(frame, formula=None, outcome="y", labelled_by="coded")
    assert list(result.table.index) == ["Intercept", *TERMS]
