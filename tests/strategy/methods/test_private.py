"""Private fits: their numbers against statsmodels and a known truth, their refusals and report."""

import dataclasses
import importlib.util
import json

import numpy as np
import pytest
import tomli_w
from helpers import clinic, pooled_fit
from privacy_helpers import CODEBOOK, COLUMNS, FORMULA, MODEL, seed_the_noise
from typer.testing import CliRunner

import dissd
from benchmarks.privacy.regimes import REGIMES, simulated
from dissd.cli import app
from dissd.client.answers.private import noise
from dissd.protocol.options import Options
from dissd.strategy.methods.private.forecast import Forecast

pytestmark = pytest.mark.filterwarnings("ignore::dissd.FitWarning")


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    seed_the_noise(monkeypatch)


def codes(result):
    return [notice["code"] for notice in result.to_dict()["notices"]]


def with_columns(**changes):
    columns = {name: entry for name, entry in (COLUMNS | changes).items() if entry is not None}
    return MODEL | {"codebook": {"format": 1, "columns": columns}}


@pytest.mark.parametrize("has_pool", [True, False])
@pytest.mark.parametrize("loss", ["linear", "huber", "logistic"])
def test_without_its_noise_it_is_the_pooled_fit(loss, has_pool, tmp_path, monkeypatch):
    monkeypatch.setattr(noise, "with_noise", lambda sums, _: sums)
    frame, options = clinic(loss, rows=8000), {"loss": loss, "test": "ward", "contrast": "age-dose"}
    pool = clinic(loss, seed=1).drop(columns=["site", "y"]) if has_pool else None
    result = dissd.fit(frame, unlabelled=pool, private=100, **MODEL, **options)
    if loss == "linear":  # It cuts the largest residuals, as a Huber fit at that threshold does.
        least_squares = pooled_fit(frame, FORMULA, loss)
        assert (
            (result.table.estimate - least_squares.params).abs() < 0.4 * least_squares.bse
        ).all()
        options |= {"loss": "huber", "delta": result.to_dict()["privacy"]["residual_cap"]}
    exact = dissd.fit(frame, **MODEL, **options)
    estimate, se = exact.table.estimate, exact.table.se
    if loss == "logistic":
        reference = pooled_fit(frame, FORMULA, loss)
        estimate, se = reference.params, reference.bse
    assert ((result.table.estimate - estimate).abs() < 0.4 * se).all()
    assert np.allclose(result.table.se / se, 1, atol=0.04)
    ours, theirs = result.to_dict(), exact.to_dict()
    assert ours["tests"][0]["statistic"] == pytest.approx(theirs["tests"][0]["statistic"], rel=0.1)
    assert ours["contrasts"][0]["se"] == pytest.approx(theirs["contrasts"][0]["se"], rel=0.04)
    assert result.rounds == (8 if has_pool else 10)
    assert 'id="privacy"' in result.write(tmp_path)[-1].read_text()


@pytest.mark.parametrize("loss", ["linear", "huber", "logistic"])
def test_intervals_hold_where_the_noise_is_much_of_the_error(loss):
    errors, shares, widths = [], [], []
    for seed in range(40):
        drawn = simulated(loss, np.random.default_rng(seed), terms=9, rows=3000, sites=2)
        result = drawn.private(1.5)
        errors += list((result.table.estimate - np.r_[0, drawn.truth]) / result.table.se)
        shares.append(result.to_dict()["privacy"]["noise_share"])
        widths += [np.median(result.table.se / drawn.exact().table.se)] if seed < 8 else []
    assert 0.92 <= np.mean(np.abs(errors) < 1.96) <= 0.985  # 400 intervals, 160 without an effect.
    assert np.mean(shares) > 0.25
    forecast = Forecast(Options(loss=loss, select="all", private=1.5), 3000, 9, surplus=2)
    assert forecast.fitted_width() == pytest.approx(np.median(widths), rel=0.2)


def test_gusto_loses_little_at_an_epsilon_of_three(shared_data):
    drawn = REGIMES["gusto-no-pool"](np.random.default_rng(0), shared_data)
    private, exact = drawn.private(3).table, drawn.exact().table
    assert 1 < np.median(private.se / exact.se) < 1.10
    assert ((private.estimate - exact.estimate).abs() < 1.5 * exact.se).all()


@pytest.mark.parametrize("pool", ["like", "shifted"])
def test_a_sparse_fit_finds_the_effects(pool):
    drawn = simulated("huber", np.random.default_rng(0), terms=100, sites=5, pool=pool)
    result = drawn.private(3, keep="x50", contrast="x0 - x70")
    table, kept = result.table.iloc[1:], {*(f"x{k}" for k in range(10)), "x50"}
    assert kept <= set(table.index[table.selected])
    assert table.selected.sum() <= 12
    assert ((table.ci_low < drawn.truth) & (drawn.truth < table.ci_high)).mean() >= 0.89
    assert np.abs(table.coefficient - drawn.truth).max() < 0.07
    assert result.to_dict()["contrasts"][0]["estimate"] == pytest.approx(1, abs=0.1)
    assert result.rounds == 10


@pytest.mark.parametrize("pool", ["uncorrelated", "miscorrelated"])
def test_a_pool_with_other_correlations_gives_no_answer(pool):
    result = simulated("huber", np.random.default_rng(0), terms=100, sites=5, pool=pool).private(3)
    assert (result.status, result.valid) == ("pool_mismatch", False)
    assert result.table.estimate.isna().all()


def test_a_noisy_sparse_fit_warns_that_its_pool_was_hard_to_check():
    drawn = simulated("huber", np.random.default_rng(0), terms=60, rows=4000, sites=3)
    assert ["pool" in codes(drawn.private(epsilon)) for epsilon in (1, 8)] == [True, False]


def test_a_linear_fit_says_that_it_cuts_and_warns_of_skew():
    skewed, even = (simulated(k, np.random.default_rng(0), sites=3) for k in ("skewed", "linear"))
    warned, quiet = skewed.private(1), even.private(1)
    assert (codes(warned), codes(quiet)) == (["cut_residuals"], [])
    assert "Residuals were cut at" in " ".join(quiet.summary().split())


def test_a_level_that_no_row_has_gets_no_estimate():
    model = with_columns(ward={"levels": ["a", "b", "c", "d"]})
    pool = clinic(seed=1).assign(ward=lambda rows: rows.ward.where(rows.age < 70, "d"))
    result = dissd.fit(clinic(rows=6000), unlabelled=pool, private=3, **model)
    assert list(result.table.index[result.table.se.isna()]) == ["ward[T.d]"]
    assert "too_little_information" in codes(result)


def test_an_outcome_far_from_zero_needs_no_range_and_delta_is_kept():
    frame = clinic("huber", rows=6000).assign(y=lambda rows: 5000 + 100 * rows.y)
    result = dissd.fit(frame, loss="huber", private=8, **with_columns(y={}))
    assert abs(result.table.estimate["dose"] + 30) < 4 * result.table.se["dose"] < 6
    result = dissd.fit(clinic("huber", rows=6000), loss="huber", delta=1.5, private=8, **MODEL)
    assert result.settings["delta"] == result.to_dict()["privacy"]["residual_cap"] == 1.5


def test_too_few_rows_stop_the_study_early():
    with pytest.raises(dissd.NoAnswerError, match=r"too few usable rows.* 9\d% of its budget"):
        dissd.fit(clinic(rows=300), private=1, **MODEL)
    with pytest.raises(dissd.NoAnswerError, match="too few rows with the rarer outcome"):
        dissd.fit(clinic(rows=5000).assign(y=0), loss="logistic", private=3, **MODEL)


def test_a_level_without_events_gets_no_finite_interval():
    frame = clinic("logistic", rows=20_000).assign(y=lambda rows: rows.y * (rows.ward != "c"))
    table = dissd.fit(frame, loss="logistic", private=3, **MODEL).table
    assert list(table.index[table.se.isna()]) == ["ward[T.c]"]


def test_steps_that_have_not_settled_give_no_answer():
    frame = clinic(rows=20_000)
    frame["y"] = 1 * (np.random.default_rng(0).logistic(size=20_000) < frame.age - 60)
    assert dissd.fit(frame, loss="logistic", private=3, **MODEL).status == "diverged"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"loss": "poisson"}, "--private does not go with --loss poisson"),
        ({"loss": "median"}, "--private does not go with --loss median"),
        ({"loss": "cox", "formula": "Surv(age, y) ~ dose"}, "does not go with --loss cox"),
        ({"select": "grouped"}, "--private does not go with --select grouped"),
        ({"exposure": "ward"}, "--private does not go with --exposure"),
        ({"validate": True}, "--private does not go with --validate"),
        ({"method": "paper"}, "--private does not go with --method paper"),
        ({"site_intercepts": True}, "--private does not go with --site-intercepts"),
        ({"cluster": "ward"}, "--private does not go with --cluster"),
        ({"weights": "dose"}, "--private does not go with --weights"),
        ({"impute": 5}, "--private does not go with --impute"),
        ({"seed": 1}, "--private does not go with --seed"),
        ({"se": "cluster"}, "--private does not go with --se"),
        ({"formula": "y ~ bs(age, df=4)"}, r"--private does not go with bs\(age, df=4\)"),
        ({"formula": "y ~ age + offset(dose)"}, "--private does not go with a model's offsets"),
        ({"formula": "y ~ 0 + age"}, "needs an intercept"),
        ({"formula": "y ~ age + I(2 * age)"}, "is a combination of 'age'"),
        ({"select": "sparse"}, "needs a public pool"),
        ({"unlabelled": clinic(rows=20)}, "the pool has 20 complete rows"),
        ({"unlabelled": clinic().assign(age=1.5)}, "term 'age' cannot vary"),
        ({"codebook": None}, "needs a codebook"),
        (with_columns(age=None), "complete it for column 'age'"),
        (with_columns(ward={"type": "category"}), "complete it for column 'ward'"),
        (with_columns(age={"min": 0}), "a min and a max in the codebook for column 'age'"),
        (with_columns(sex={"min": 0, "max": 1}) | {"formula": "y ~ sex"}, "no single column 'sex'"),
        ({"honest_sites": 4}, "only 3 sites"),
        ({"private": 0}, "--private must be an ε from"),
        ({"privacy_delta": 0.5}, "--privacy-delta must be"),
        ({"private": None, "honest_sites": 2}, "--honest-sites applies only with --private"),
        ({"private": None, "method": "private"}, "needs --private EPSILON"),
    ],
)
def test_what_it_cannot_do_is_refused_before_any_noise(changes, words, monkeypatch):
    monkeypatch.delattr(noise, "with_noise")
    with pytest.raises(dissd.InputError, match=words):
        dissd.fit(clinic(rows=60), **{"private": 3} | MODEL | changes)


def test_a_missing_sampler_names_the_extra(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == "opendp" else find(n))
    with pytest.raises(dissd.InputError, match="extra 'privacy'"):
        dissd.fit(clinic(), private=3, **MODEL)


def test_no_sites_rows_serve_as_the_pool():
    drawn = simulated("huber", np.random.default_rng(0), sites=3)
    assert drawn.private(8, select="sparse").settings["pool"]["rows"] == 550
    with pytest.raises(dissd.InputError, match="are those of site 'site0'"):
        dataclasses.replace(drawn, pool=drawn.sites[0]).private(8)


def test_the_command_writes_a_report_that_states_the_guarantee(tmp_path):
    frame = clinic("logistic", rows=6000)
    frame.to_csv(tmp_path / "all.csv", index=False)
    (tmp_path / "codebook.toml").write_text(tomli_w.dumps(CODEBOOK))
    flags = ["--site-column", "site", "--formula", FORMULA, "--loss", "logistic", "--private", "3"]
    flags += ["--codebook", str(tmp_path / "codebook.toml"), "--out", str(tmp_path / "out")]
    ran = CliRunner().invoke(app, ["fit", str(tmp_path / "all.csv"), *flags])
    assert ran.exit_code == 0, ran.output
    result, page = dissd.load(tmp_path / "out"), (tmp_path / "out" / "report.html").read_text()
    record, methods = result.to_dict(), page.partition('id="methods"')[2]
    for text in " ".join(ran.output.split()), page.partition('id="privacy"')[2], methods:
        assert "with ε = 3 and δ = 1e-06" in text
        assert "at least 2 of the 3 sites" in text
    assert "pooled rows" not in methods
    assert "Where every row went" not in page
    assert 0 < abs(record["n"] - 6000) < 4 * record["privacy"]["rows_noise"]
    assert not record.keys() & {"events", "deviance"}
    assert all(site["rows"] is None for site in record["sites"])
    assert np.corrcoef(result.predict(frame), frame.y)[0, 1] > 0.2


def test_sites_in_processes_of_their_own_add_the_noise():
    result = dissd.fit(clinic(rows=3000), private=8, runtime="grpc", **MODEL)
    assert abs(result.table.estimate["dose"] + 0.3) < 7 * result.table.se["dose"] < 0.3
    assert result.to_dict()["privacy"]["honest_sites"] == 2


def test_the_forecast_needs_no_site():
    def forecast(*flags):
        return CliRunner().invoke(app, ["forecast", "--rows", "10000", "--sites", "10", *flags])

    ran = forecast("--terms", "500", "--loss", "huber", "--honest-sites", "8", "--json")
    _, at_three, _ = json.loads(ran.output)["forecasts"]
    assert at_three == pytest.approx(
        {"epsilon": 3, "width": 1.12, "screened_width": 1.52}, rel=0.05
    )
    assert "7 of 10 sites honest" in forecast("--terms", "15").output
    assert "--events" in str(forecast("--terms", "15", "--loss", "logistic").exception)
