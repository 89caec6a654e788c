"""Real multi-site data against the independent fits in references.json."""

import json

import numpy as np
import pandas as pd
import pytest

import dissd

EXACT = [
    "heart_logistic",
    "heart_linear",
    "gusto_logistic",
    "gusto_wide_logistic",
    "ist_logistic",
    "ist_wide_logistic",
    "ames_linear",
    "ames_na_level_linear",
    "crime_linear",
    "crime_wide_linear",
    "riboflavin_3genes_linear",
    "cnsim_logistic",
    "cnsim_linear",
    "medpar_poisson",
    "indo_rct_logistic",
]


@pytest.fixture(scope="module")
def models(shared_data):
    return json.loads((shared_data / "references.json").read_text())["models"]


@pytest.fixture
def fit_model(shared_data, models):
    def fit(name, **options):
        model = models[name]
        options = {"select": "all", "se": "hc0", "site_column": model.get("site_column")} | options
        files = [shared_data / file for file in model["files"]]
        result = dissd.fit(files, formula=model["formula"], loss=model["loss"], **options)
        assert result.status == "converged"
        return result

    return fit


def distance(result, reference, ours, theirs, unit):
    """The largest difference, in the reference's standard errors."""
    expected = pd.DataFrame(reference["coefficients"]).set_index("term")
    gaps = (result.table.loc[expected.index, ours] - expected[theirs]) / expected[unit]
    return np.abs(gaps.to_numpy()).max()


def test_every_exact_model_is_listed(models):
    exact = {name for name, model in models.items() if model["loss"] not in ("huber", "median")}
    assert exact == set(EXACT)


@pytest.mark.parametrize("se", ["hc0", "model"])
@pytest.mark.parametrize("name", EXACT)
def test_pooled_fit(name, se, models, fit_model):
    result, model = fit_model(name, se=se), models[name]
    pooled, record = model["pooled"], result.to_dict()
    assert len(result.table) == len(pooled["coefficients"])
    assert distance(result, pooled, "estimate", "estimate", "se_hc0") < 1e-6
    assert distance(result, pooled, "se", f"se_{se}", f"se_{se}") < 1e-6
    assert (result.n, record["df_resid"]) == (pooled["n"], pooled["df_resid"])
    assert record["deviance"] == pytest.approx(pooled["deviance"], rel=1e-10)
    if model["n_complete_by_site"]:
        used = {site["name"]: site["rows_used"] for site in record["sites"]}
        assert used == model["n_complete_by_site"]
    if "datashield_expects" in model:
        assert record["deviance"] == pytest.approx(
            model["datashield_expects"]["deviance"], abs=5e-3
        )


@pytest.mark.parametrize("se", ["hc0", "model"])
@pytest.mark.parametrize("name", [name for name in EXACT if not name.startswith("riboflavin")])
def test_site_intercepts(name, se, models, fit_model):
    model = models[name]
    reference = model["site_intercepts"] or model["site_intercepts_without_separated_sites"]
    result = fit_model(name, se=se, site_intercepts=True)
    assert distance(result, reference, "estimate", "estimate", "se_hc0") < 1e-6
    assert distance(result, reference, "se", f"se_{se}", f"se_{se}") < 1e-6


def test_a_site_without_events_is_named(fit_model):
    result = fit_model("indo_rct_logistic", site_intercepts=True)
    assert any("'4_Case' cannot inform the slopes" in warning for warning in result.warnings)
    assert np.isnan(result.table.loc["site[4_Case]", "estimate"])


def test_site_intercepts_for_466_hospitals(fit_model):
    result = fit_model("ist_logistic", site_column="HOSPNUM", site_intercepts=True)
    assert len(result.to_dict()["sites"]) == 466
    assert any("cannot inform the slopes" in warning for warning in result.warnings)
    assert result.table.loc["AGE", "ci_low"] > 0


@pytest.mark.parametrize("name", ["ames_huber", "crime_huber"])
def test_huber_at_the_reference_threshold(name, models, fit_model):
    pooled = models[name]["pooled"]
    result = fit_model(name, delta=pooled["threshold"])
    assert distance(result, pooled, "estimate", "estimate", "se_sandwich") < 1e-6
    assert distance(result, pooled, "se", "se_sandwich", "se_sandwich") < 1e-6


@pytest.mark.parametrize("name", ["ames_huber", "crime_huber"])
def test_huber_threshold_follows_the_residual_scale(name, models, fit_model):
    expected = models[name]["pooled"]["threshold"]
    assert fit_model(name).settings["delta"] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("name", ["ames_median", "crime_median"])
def test_median_is_near_the_exact_solution(name, models, fit_model):
    pooled = models[name]["pooled"]
    assert distance(fit_model(name), pooled, "estimate", "estimate_exact", "se_robust") < 0.5


def test_sparse_huber_on_crime(shared_data):
    result = dissd.fit(
        shared_data / "crime.csv",
        site_column="state",
        outcome="ViolentCrimesPerPop",
        loss="huber",
        select="sparse",
    )
    assert result.status == "converged"
    assert 3 <= result.table.selected.sum() <= 30
    assert result.table.se.notna().all()


def test_riboflavin_in_three_sites(shared_data):
    frame = pd.read_csv(shared_data / "riboflavin.csv")
    result = dissd.fit([frame[:24], frame[24:48], frame[48:]], outcome="y")
    assert (result.status, result.settings["select"]) == ("converged", "elastic-net")
    assert len(result.table) == 4089
    losses = result.to_dict()["elastic_net"]["held_out_loss"]
    assert min(losses) < losses[0] / 2
    assert any("too little information" in text for text in result.warnings)
    assert result.table.se[1:].notna().all()
