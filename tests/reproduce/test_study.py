"""The plan, the draws, the results file and the report of `dissd reproduce`."""

import dataclasses
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES

import dissd
from dissd.reproduce import draws, plan
from dissd.reproduce.ames import load_ames
from dissd.reproduce.page import write_page
from dissd.reproduce.published import published_rows
from dissd.reproduce.runs import Outcome, Run, Setting
from dissd.reproduce.store import Store
from dissd.reproduce.tables import is_reached
from dissd.reproduce.workers import carry_out
from dissd.support.errors import InputError

FIXTURE = FIXTURES / "reproduce-runs-1.jsonl"


def test_the_plan_has_each_run_once_and_goes_seed_by_seed():
    runs = plan.planned_runs(dict.fromkeys(plan.TABLES, 2), plan.METHODS, None)
    assert len(set(runs)) == len(runs) == 2 * (54 + 54 + 36)
    assert [run.seed for run in runs] == [10_000] * 144 + [10_001] * 144
    shared = plan.planned_runs({"huber_steps": 1, "starts": 1}, ["paper"], None)
    assert len(shared) == 9


def test_settings_of_one_seed_differ_only_in_what_they_vary():
    small, large = (draws.simulated(Setting("huber", 3, 20, pool, 15, 2), 7) for pool in (20, 50))
    assert small.unlabelled is None
    assert large.unlabelled.shape == (30, 15)
    assert np.array_equal(small.sites[2][1], large.sites[2][1])
    assert not np.isin(large.unlabelled, np.vstack([x for x, _ in large.sites])).any()
    assert large.f1(np.r_[1.0, 0.0, 1.0, 1.0, np.zeros(11)]) == pytest.approx(2 * 1 / (3 + 2))


def test_the_oracle_is_least_squares_on_the_true_terms():
    setting = Setting("linear", 3, 50, 50, 20, 4)
    draw = draws.simulated(setting, 1)
    x, y = np.vstack([x for x, _ in draw.sites]), np.concatenate([y for _, y in draw.sites])
    error = np.linalg.norm(np.linalg.lstsq(x[:, :4], y)[0] - draw.truth[:4])
    assert carry_out(Run(setting, "oracle", 1), None).error == pytest.approx([error])


@pytest.mark.parametrize("pool", [40, 90])
@pytest.mark.parametrize("method", ["paper", "default"])
def test_merging_the_other_sites_changes_no_figure(method, pool):
    setting = Setting("huber", 12, 40, pool, 110, 3)
    draw = draws.simulated(setting, 1)
    apart = dissd.fit(
        draw.sites, unlabelled=draw.unlabelled, loss="huber", method=method, intercept=False
    )
    merged = carry_out(Run(setting, method, 1), None)
    assert merged.error[-1] == pytest.approx(draw.error(apart.coefficients), rel=1e-6)
    assert merged.exchanges == apart.rounds


@pytest.mark.parametrize("method", plan.METHODS)
def test_every_method_runs_and_is_stored(method, tmp_path):
    run = Run(Setting("linear", 4, 60, 200, 12, 2, steps=2), method, 1)
    outcome = carry_out(run, None)
    assert outcome.error[-1] < 0.6  # An estimate of zero would be 1.1 away.
    assert outcome.seconds == sorted(outcome.seconds)
    Store(tmp_path / "runs.jsonl").add(run, outcome)
    assert Store(tmp_path / "runs.jsonl").outcomes == {run: outcome}


@pytest.mark.parametrize("loss", ["huber", "median", "logistic"])
def test_both_methods_reach_a_published_figure(loss):
    wanted = Setting(loss, 20, 100, 250)
    (row,) = (row for row in published_rows() if row.setting == wanted)
    for method in ("paper", "default"):
        outcomes = [carry_out(Run(wanted, method, seed), None) for seed in range(3)]
        assert np.mean([outcome.error[-1] for outcome in outcomes]) < row.error[5]


def test_a_wild_run_does_not_widen_the_monte_carlo_error():
    row = published_rows()[0]  # 0.363, with a standard deviation of 0.093.
    spread = np.resize([-0.093, 0.093], 100)
    assert is_reached(0.388 + spread, row)
    assert not is_reached(0.391 + spread, row)
    assert not is_reached(np.r_[np.full(99, 0.3), 50.0], row)


def test_format_1_stays_readable(tmp_path):
    store = Store(shutil.copy(FIXTURE, tmp_path / "runs.jsonl"))
    outcome = store.outcomes[Run(Setting("huber", 20, 100, 100), "paper", 10_000)]
    assert (outcome.status, len(outcome.error)) == ("completed", 6)
    written = write_page(store, tmp_path, None)
    report = written[0].read_text()
    assert f"| 20 | 100 | {outcome.error[1]:.3f} / 1.227 |" in report
    assert "Do the rivals diverge" in report
    assert "Does a CSL step cost" in report
    assert {path.stem for path in written[1:]} == {"huber_steps", "ames"}
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in written[1:])


def test_the_report_computes_its_ratios_and_counts(tmp_path):
    store = Store(tmp_path / "runs.jsonl")
    for row, factor in zip(published_rows()[:2], (0.5, 2.0), strict=True):
        for seed in range(4):
            status = "diverged" if seed == 0 else "completed"
            error = factor * row.error[5]
            store.add(
                Run(row.setting, "paper", seed), Outcome(status, [error] * 6, [1] * 6, [0] * 6)
            )
    report = write_page(store, tmp_path, None)[0].read_text()
    assert "within Monte Carlo error | 1 of 2 |" in report
    assert "geometric mean | 1.000 |" in report
    assert "diverged | 2 of 8 |" in report
    assert "0.574 / 0.287 ✗" in report


def test_a_line_cut_short_is_dropped_and_the_rest_kept(tmp_path):
    whole, path = Store(FIXTURE).outcomes, tmp_path / "runs.jsonl"
    path.write_bytes(FIXTURE.read_bytes()[:-20])
    store = Store(path)
    (lost,) = whole.keys() - store.outcomes.keys()
    store.add(lost, whole[lost])
    assert Store(path).outcomes == whole


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "has format 2"),
        ('"kind"', '"sort"', "is not from dissd reproduce"),
        ('"error": [', '"error": [1, ', "line 2 .* is damaged"),
        ('"seed"', '"weed"', "line 2 .* is damaged"),
    ],
)
def test_a_foreign_or_damaged_file_is_named_and_left_alone(tmp_path, old, new, message):
    path, text = tmp_path / "runs.jsonl", FIXTURE.read_text().replace(old, new, 1)
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        Store(path)
    assert path.read_text() == text


def test_ames_is_prepared_and_split_as_documented(shared_data, tmp_path):
    ames = load_ames(shared_data / "ames.csv")
    assert ames.x.T @ ames.x / 2902 == pytest.approx(np.eye(51), abs=1e-9)
    frame = pd.read_csv(shared_data / "ames.csv", dtype=str, keep_default_na=False)
    prices = np.sort(frame.SalePrice.astype(float))[:-28]
    assert np.sort(ames.y) == pytest.approx((prices - prices.mean()) / prices.std())

    setting = plan.ames_setting(ames.name, 20, 90)
    draw, validation = ames.split(setting, 0)
    parts = [*draw.sites, validation, draw.test]
    assert [len(y) for _, y in parts] == [20] * 100 + [290, 612]
    assert np.array_equal(np.sort(np.concatenate([y for _, y in parts])), np.sort(ames.y))
    assert np.array_equal(draw.unlabelled, validation[0][:90])
    assert carry_out(Run(dataclasses.replace(setting, steps=3), "paper", 0), ames).error[-1] < 0.5

    frame.assign(SalePrice=frame.SalePrice[::-1].to_numpy()).to_csv(
        tmp_path / "other.csv", index=False
    )
    assert load_ames(tmp_path / "other.csv").name != ames.name
