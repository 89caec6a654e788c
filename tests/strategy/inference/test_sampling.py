"""Clusters, weights, Firth's penalty and random intercepts, against R and statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import LOSSES, assert_matches, clinic, pooled_fit
from rehearsing import gap

import dissd

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward"}


@pytest.fixture
def against_r(shared_data):
    """Fits one of R's models. Gives both results, and the largest gaps in standard errors."""
    models = json.loads((shared_data / "references_r.json").read_text())["models"]

    def compare(name, error, **options):
        model = models[name]
        files = [shared_data / file for file in model.get("files") or [model["file"]]]
        options |= {key: model[key] for key in ("site_column", "formula") if key in model}
        result = dissd.fit(files, **options)
        theirs = pd.DataFrame(model["coefficients"]).set_index("term")
        ours = result.table.loc[theirs.index]
        gaps = pd.concat([ours.estimate - theirs.estimate, ours.se - theirs[error]], axis=1)
        return result, model, gaps.abs().div(theirs[error], axis=0).to_numpy().max()

    return compare


@pytest.mark.parametrize("secure_sums", [False, True])
class TestReferences:
    def test_clusters(self, against_r, secure_sums):
        options = {"loss": "poisson", "cluster": "id", "se": "hc0", "secure_sums": secure_sums}
        result, model, largest = against_r("cgd_clustered_poisson", "se_cr0", **options)
        assert largest < 1e-5
        assert result.to_dict()["clusters"] == model["clusters"]

    def test_weights(self, against_r, secure_sums):
        options = {"loss": "logistic", "weights": "los", "se": "hc0", "secure_sums": secure_sums}
        assert against_r("medpar_weighted_logistic", "se_hc0", **options)[2] < 1e-5

    def test_firth(self, against_r, secure_sums):
        options = {"loss": "logistic", "firth": True, "se": "model", "secure_sums": secure_sums}
        assert against_r("cnsim_firth", "se_model", **options)[2] < 1e-5


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("ist_random", "logistic"),
        ("medpar_random_logistic", "logistic"),
        ("medpar_random_poisson", "poisson"),
        ("crime_random_linear", "linear"),
    ],
)
def test_random_intercepts_match_lme4(against_r, name, loss):
    result, model, largest = against_r(
        name, "se_model", loss=loss, random_intercepts=True, se="model"
    )
    assert largest < 0.03
    assert result.to_dict()["site_sd"] == pytest.approx(model["site_sd"], rel=2e-3)


@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson"])
def test_sites_that_do_not_differ_get_no_spread(loss):
    frame = pd.concat([clinic(loss, rows=200).assign(site=name) for name in "abcd"])
    result = dissd.fit(frame, loss=loss, random_intercepts=True, se="hc0", **MODEL)
    assert result.to_dict()["site_sd"] == 0
    assert_matches(result.table, pooled_fit(frame, MODEL["formula"], loss), tolerance=1e-3)


def four_copies(frame):
    return pd.concat([frame.assign(patient_id=np.arange(len(frame)))] * 4)


@pytest.mark.parametrize("site_intercepts", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_copies_of_a_patient_count_once(loss, site_intercepts):
    frame = clinic(loss)
    width = {"huber": {"delta": 1.5}, "median": {"bandwidth": 0.3}}.get(loss, {})
    options = {"loss": loss, "site_intercepts": site_intercepts, **width, **MODEL}
    once = dissd.fit(frame, **options).to_dict()
    copied = dissd.fit(four_copies(frame), cluster="patient_id", **options).to_dict()
    # The quantile's density takes a narrower window from more rows.
    assert gap(copied, once) < (0.15 if loss == "median" else 1e-4)
    assert "repeated_patients" not in [notice["code"] for notice in copied["notices"]]


@pytest.mark.parametrize("identifier", [lambda k: k + 7, lambda k: f"P{k:04}"])
def test_a_repeated_identifier_is_noticed(identifier):
    frame = four_copies(clinic(rows=200))
    frame["patient_id"] = frame.patient_id.map(identifier)
    for rows, is_noticed in ((frame, True), (frame[:200], False)):
        warnings = dissd.fit(rows, **MODEL).warnings
        assert any("--cluster" in text for text in warnings) == is_noticed


def test_copies_do_not_pass_the_threshold_of_a_sparse_fit():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 100))).add_prefix("x")
    frame = four_copies(frame.assign(y=frame.x0 + rng.normal(size=400), site=np.arange(400) % 2))
    options = {"site_column": "site", "outcome": "y"}
    assert dissd.fit(frame, **options).table.selected.sum() > 5
    table = dissd.fit(frame, cluster="patient_id", **options).table
    assert list(table.index[table.selected]) == ["Intercept", "x0"]


@pytest.mark.parametrize("site_intercepts", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_whole_weights_are_copies_in_one_cluster(loss, site_intercepts):
    frame = clinic(loss).assign(w=np.arange(600) % 4, patient=np.arange(600))
    width = {"huber": {"delta": 1.5}, "median": {"bandwidth": 0.3}}.get(loss, {})
    options = {"loss": loss, "site_intercepts": site_intercepts, "se": "hc0", **width, **MODEL}
    weighted = dissd.fit(frame.assign(w=frame.w * 1e-3), weights="w", **options)
    copied = dissd.fit(frame.loc[frame.index.repeat(frame.w)], cluster="patient", **options)
    assert weighted.n == 450
    assert gap(weighted.to_dict(), copied.to_dict()) < (0.15 if loss == "median" else 1e-4)
    assert (abs(weighted.table.estimate - copied.table.estimate) < 2e-3 * copied.table.se).all()


@pytest.mark.parametrize(
    ("option", "value", "words"),
    [
        ("weights", -1.0, "holds the weights"),
        ("weights", np.nan, "holds the weights"),
        ("weights", "heavy", "'w'"),
        ("cluster", np.nan, "marks the clusters"),
    ],
)
def test_a_bad_weight_or_cluster_is_named(option, value, words):
    frame = clinic().assign(w=pd.Series(np.arange(600) % 50 + 1.0, dtype=object))
    frame.loc[5, "w"] = value
    with pytest.raises(dissd.InputError, match=words):
        dissd.fit(frame, **{option: "w"}, **MODEL)
    for model in (MODEL, {"site_column": "site", "outcome": "y"}):
        with pytest.raises(dissd.InputError, match="no column 'absent'"):
            dissd.fit(clinic(), **{option: "absent"}, **model)


def test_weights_are_no_candidate_and_new_rows_need_none(tmp_path):
    frame = clinic().assign(w=np.linspace(1, 3, 600))
    dissd.fit(frame, site_column="site", outcome="y", weights="w").write(tmp_path)
    result = dissd.load(tmp_path)
    assert "w" not in result.table.index
    assert np.isfinite(result.predict(clinic())).all()


def test_firth_removes_the_first_order_bias_of_a_rate():
    frame = pd.DataFrame({"exposed": [0] * 50 + [1] * 10, "y": [1, 0] * 25 + [0] * 10})
    table = dissd.fit([frame], formula="y ~ exposed", loss="poisson", firth=True).table
    assert np.exp(table.estimate.cumsum()).tolist() == pytest.approx([25.5 / 50, 0.5 / 10])
    table = dissd.fit([frame], formula="y ~ exposed", loss="logistic", firth=True).table
    assert np.exp(table.estimate.cumsum()).tolist() == pytest.approx([1, 0.5 / 10.5], rel=1e-5)
