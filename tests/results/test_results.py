"""Storing a result, loading it again, and predicting from it."""

import copy
import csv
import io
import json
import os
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, clinic, pooled_fit, run_dissd
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logit

import dissd
from dissd import InputError
from dissd.results.report.findings import Findings
from dissd.results.report.page import report_html

FIXTURE = FIXTURES / "result-1.json"
ROWS = FIXTURE.with_name("result-1-rows.csv")
"""Its column `expected` is from statsmodels, fitted to the pooled rows."""
FILES = ["coefficients.csv", "report.html", "result.json"]


def fit(frame, **options):
    options = options if "formula" in options else {"outcome": "y", **options}
    with warnings.catch_warnings(action="ignore", category=dissd.FitWarning):
        return dissd.fit(frame, site_column="site", **options)


def separated():
    frame = clinic("logistic")
    return frame.assign(leak=2.5 * frame.y)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def rows():
    return pd.read_csv(ROWS, keep_default_na=False)


def test_a_result_of_format_1_loads_predicts_and_reports(rows, tmp_path):
    result = dissd.load(FIXTURE)
    assert (result.status, result.n, len(result.table)) == ("converged", 600, 16)
    assert result.predict(ROWS) == pytest.approx(rows.expected, abs=1e-8)
    assert result.predict(rows, scale="linear") == pytest.approx(logit(rows.expected), abs=1e-7)
    result.write(tmp_path)
    assert dissd.load(tmp_path).to_dict() == json.loads(FIXTURE.read_text())


def test_columns_match_by_name_in_any_order_and_case(rows):
    untidy = rows.iloc[:, ::-1].rename(columns=str.upper).assign(notes="seen")
    untidy["SITE"] = untidy.SITE.str.title()
    assert dissd.load(FIXTURE).predict(untidy) == pytest.approx(rows.expected, abs=1e-8)


def test_one_row_is_transformed_with_the_values_of_the_study(rows):
    assert dissd.load(FIXTURE).predict(rows[4:5]) == pytest.approx(rows.expected[4:5], abs=1e-8)


def test_the_missing_codes_of_the_fit_are_gaps(rows):
    rows.loc[1, "dose"], rows.loc[2, "age"] = -99, np.nan
    with pytest.warns(UserWarning, match="2 rows with a gap"):
        found = dissd.load(FIXTURE).predict(rows)
    assert found == pytest.approx(rows.expected.mask(rows.index.isin([1, 2])), nan_ok=True)


def test_whose_intercept_a_row_takes(rows):
    result, bare = dissd.load(FIXTURE), rows.drop(columns="site")
    assert result.predict(bare, sites=rows.site) == pytest.approx(rows.expected)
    assert result.predict(bare.assign(at=rows.site), site_column="at") == pytest.approx(
        rows.expected
    )
    gap = result.predict(bare, sites="west", scale="linear") - result.predict(bare, scale="slopes")
    assert gap == pytest.approx(result.table.coefficient["site[west]"])
    with pytest.warns(UserWarning, match="1 row: .* no intercept for site 'east'"):
        found = result.predict(bare, sites=["east", *rows.site[1:]])
    assert np.isnan(found).tolist() == [True] + [False] * 11


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.drop(columns="site"), {}, "--site NAME"),
        (lambda f: f, {"sites": "east"}, "no intercept for site 'east'"),
        (lambda f: f, {"sites": ["west"]}, "12 rows, but sites has 1"),
        (lambda f: f, {"scale": "odds"}, "--scale must be"),
        (lambda f: f.rename(columns={"dose": "doses"}), {}, "no column 'dose'.*'doses'"),
        (lambda f: f.assign(ward="d"), {}, "'ward' has a label that is not among"),
        (lambda f: f.assign(crp=0.0), {}, "log.crp. is infinite"),
        (lambda f: f.assign(age="old"), {}, "'age' holds text"),
    ],
)
def test_rows_that_cannot_be_predicted(rows, change, options, message):
    with pytest.raises(InputError, match=message):
        dissd.load(FIXTURE).predict(change(rows), **options)


@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson"])
@pytest.mark.parametrize("terms", ["ward * dose + I(age > 60)", "0 + ward + age", "1"])
def test_predictions_are_those_of_statsmodels(loss, terms, tmp_path):
    frame, new = clinic(loss), clinic(loss, 20, seed=1).drop(columns="y")
    fit(frame, formula=f"y ~ {terms}", loss=loss).write(tmp_path)
    expected = pooled_fit(frame, f"y ~ {terms}", loss).predict(new)
    assert dissd.load(tmp_path).predict(new) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", ["default", "paper"])
def test_a_sparse_model_needs_only_its_own_columns(method, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 60))
    y = 2 * X[:, 5] + rng.normal(size=400)
    dissd.fit([(X[:200], y[:200]), (X[200:], y[200:])], method=method).write(tmp_path)
    result = dissd.load(tmp_path)
    used = result.table.query("selected").coefficient.drop("Intercept")
    frame = pd.DataFrame(X).add_prefix("x")[used.index]
    expected = result.table.coefficient["Intercept"] + frame @ used
    assert "x5" in used
    assert len(used) < 5
    assert result.predict(frame) == pytest.approx(expected)
    assert result.predict(X) == pytest.approx(expected)
    with pytest.raises(InputError, match="59 columns, but the fit had 60"):
        result.predict(X[:, 1:])


def test_a_result_without_an_answer_cannot_predict():
    with pytest.raises(dissd.NoAnswerError, match=r"separated.*'leak'"):
        fit(separated(), loss="logistic").predict(separated())


def test_the_predict_command(rows, tmp_path):
    table = rows.assign(id=["=1+1", *(f"P{k}" for k in range(11))])
    table.loc[3, "age"] = np.nan
    table.to_csv(tmp_path / "new.csv", index=False, sep=";", decimal=",")
    run = run_dissd("predict", FIXTURE, tmp_path / "new.csv", "--id", "id")
    found = pd.read_csv(io.StringIO(run.stdout))
    assert found.id.tolist() == ["'=1+1", *table.id[1:]]
    assert found.prediction.to_numpy() == pytest.approx(
        rows.expected.mask(table.age.isna()), nan_ok=True
    )
    assert "1 row with a gap" in run.stderr
    before = contents(tmp_path)
    run = run_dissd("predict", FIXTURE, tmp_path / "new.csv", "--out", tmp_path / "new.csv")
    assert (run.returncode, contents(tmp_path)) == (2, before)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "format 2.*upgrade"),
        ('"format": 1', '"form": 1', "not a result of dissd"),
        ('"status"', '"state"', "lacks 'status'"),
        ('"n": 600', '"n": NaN', "not a finite number"),
        ('"n": 600', '"n": 600, "n": 601', "one key twice"),
        ('"n": 600', '"n": "600"', "'n' must be a whole number"),
        ('"loss": "logistic"', '"loss": "linear"', "loss does not agree"),
        ('"name": "ward[T.b]"', '"name": "ward[T.c]"', "not those of its formula"),
        ('"code": "np.log(crp)"', "\"code\": \"open('ran', 'w')\"", "transforms allowed are"),
        ('"code": "np.log(crp)"', '"code": "crp.__class__"', "only columns, numbers"),
        ('"rounds"', "", "not JSON"),
    ],
)
def test_a_damaged_result_is_refused_with_the_cause(old, new, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("result.json").write_text(FIXTURE.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"cannot load result.json: .*{message}"):
        dissd.load("result.json")
    assert os.listdir() == ["result.json"]


def places(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value[:2])
    for key, item in items:
        yield (*path, key)
        if isinstance(item, dict | list):
            yield from places(item, (*path, key))


RECORD = json.loads(FIXTURE.read_text())
ABSENT = object()


@settings(max_examples=200)
@given(
    path=st.sampled_from(list(places(RECORD))),
    value=st.sampled_from([ABSENT, None, True, -1, 0, 1e308, -1e-308, "", "x", [], [[]], {}]),
)
def test_any_damage_is_refused_or_harmless_to_the_reports(tmp_path_factory, path, value):
    record = place = copy.deepcopy(RECORD)
    for key in path[:-1]:
        place = place[key]
    if value is ABSENT:
        del place[path[-1]]
    else:
        place[path[-1]] = value
    file = tmp_path_factory.getbasetemp() / "damaged.json"
    file.write_text(json.dumps(record))
    try:
        result = dissd.load(file)
        assert "regression of" in result.summary()
        assert len(result.write(file.with_suffix(""))) == 3
        with warnings.catch_warnings(action="ignore"):
            assert len(result.predict(ROWS)) == 12
    except InputError:
        pass


def test_the_spreadsheet_has_every_digit_and_runs_no_formula(tmp_path):
    names = {"age": '=HYPERLINK("x")', "dose": "dosé;\t@cmd"}
    result = fit(clinic("logistic").rename(columns=names), loss="logistic")
    result.write(tmp_path)
    with (tmp_path / "coefficients.csv").open(encoding="utf-8-sig", newline="") as file:
        lines = list(csv.DictReader(file))
    assert [line["name"] for line in lines[3:]] == ['\'=HYPERLINK("x")', "dosé; @cmd"]
    for column in ("estimate", "se", "ci_low", "ci_high", "p_value", "p_adjusted", "coefficient"):
        assert [float(line[column]) for line in lines] == result.table[column].tolist()
    assert lines[0]["odds_ratio"] == ""
    ratios = [float(line["odds_ratio_high"]) for line in lines[1:]]
    assert ratios == pytest.approx(np.exp(result.table.ci_high[1:]))


def test_a_failed_run_leaves_an_earlier_result_whole(tmp_path):
    folder, file = tmp_path / "out", tmp_path / "sites.csv"
    separated().to_csv(file, index=False)
    command = ("fit", file, "--site-column=site", "--outcome=y", "--loss=logistic", "--out", folder)
    assert run_dissd(*command, "--exclude", "leak").returncode == 0
    before = contents(folder)
    assert sorted(before) == FILES
    run = run_dissd(*command)
    assert (run.returncode, run.stdout) == (3, "")
    after = contents(folder)
    assert json.loads(after.pop("failed.json"))["status"] == "separated"
    assert after == before


def test_a_full_disk_leaves_an_earlier_result_whole(tmp_path, monkeypatch):
    dissd.load(FIXTURE).write(tmp_path)
    before, result, room = contents(tmp_path), fit(clinic()), [None, None]

    def fsync(descriptor):
        if not room:
            raise OSError(28, "No space left on device")
        room.pop()

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match="No space left"):
        result.write(tmp_path)
    assert contents(tmp_path) == before


def test_an_answer_clears_the_record_of_an_earlier_failure(tmp_path):
    answer, failure = dissd.load(FIXTURE), fit(separated(), loss="logistic")
    assert sorted(path.name for path in failure.write(tmp_path)) == FILES
    answer.write(tmp_path)
    assert failure.write(tmp_path) == [tmp_path / "failed.json"]
    answer.write(tmp_path)
    assert sorted(contents(tmp_path)) == FILES


def test_a_folder_that_cannot_be_written_is_refused_before_the_fit(tmp_path):
    (tmp_path / "taken").write_text("mine")
    run = run_dissd("demo", "--out", tmp_path / "taken" / "out")
    assert (run.returncode, contents(tmp_path)) == (2, {"taken": b"mine"})
    assert "is not a folder" in run.stderr
    assert "round" not in run.stderr.replace(str(tmp_path), "")


def without_each_key(value):
    """Copies of a record that each lack one key. Of a list, the first item stands for all."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield {k: v for k, v in value.items() if k != key}
            yield from (value | {key: less} for less in without_each_key(inner))
    elif isinstance(value, list) and value:
        yield from ([less, *value[1:]] for less in without_each_key(value[0]))


def test_a_record_that_lacks_a_key_is_refused_or_works_whole(tmp_path):
    model = {"formula": "y ~ age + ward", "select": "sparse", "keep": "ward", "test": "ward"}
    record = dissd.fit(
        clinic(), site_column="site", contrast="age", by_site=True, **model
    ).to_dict()
    loaded = 0
    for damaged in without_each_key(record):
        (tmp_path / "result.json").write_text(json.dumps(damaged))
        try:
            result = dissd.load(tmp_path)
        except dissd.InputError:
            continue
        loaded += 1
        assert result.path.shape == (0, len(result.table))
        assert all([result.summary(), repr(result), result._repr_html_()])
        assert report_html(Findings(result.to_dict()))
        assert len(result.predict(clinic())) == 600
    assert loaded > 10


def test_a_pickle_of_the_first_release_finds_its_class():
    assert pickle.loads(b"cdissd.result\nResult\n.") is dissd.Result
