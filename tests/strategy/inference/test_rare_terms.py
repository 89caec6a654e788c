"""Terms on which few events bear, and terms that separate the outcome."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_matches, clinic, pooled_fit
from rehearsing import gap
from scipy import optimize, stats
from scipy.special import expit

import dissd
from benchmarks.hospitals import Hospitals
from dissd.numerics.selective import truncated_pivots

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward"}


def terms_of(result):
    return pd.DataFrame(result.to_dict()["terms"]).set_index("name")


def mid_p(events, mean):
    """The exact upper tail of a Poisson count."""
    return stats.poisson.sf(events, mean) + stats.poisson.pmf(events, mean) / 2


@pytest.mark.parametrize("select", ["all", "sparse"])
@pytest.mark.parametrize(
    ("events", "carriers"), [(0, 27), (0, 150), (1, 10), (2, 4), (3, 90), (9, 40)]
)
def test_a_lone_code_gets_the_exact_mid_p_and_its_interval(events, carriers, select):
    code = np.r_[np.ones(carriers), np.zeros(100_000)]
    y = np.r_[np.arange(carriers) < events, np.arange(100_000) % 25 == 0]
    result = dissd.fit([(code[:, None], 1.0 * y)], loss="poisson", select=select)
    term = terms_of(result).loc["x0"]
    # A 0/1 outcome varies a little less than a count, which the fit allows for.
    tail = (
        mid_p(events / 0.96, 0.04 * carriers / 0.96)
        if events == 0
        else mid_p(events, 0.04 * carriers)
    )
    assert np.log(term.p_value) == pytest.approx(
        np.log(2 * min(tail, 1 - tail)), rel=0.07, abs=0.07
    )
    high = optimize.brentq(lambda mean: mid_p(events, mean) - 0.975, 1e-3, 100)
    high *= 0.96 if events == 0 else 1
    assert term.ci_high == pytest.approx(np.log(high / (0.04 * carriers)), abs=0.06)
    assert (term.carriers, term.events, term.interval) == (carriers, events, "likelihood")
    assert term.ci_low < term.estimate < term.ci_high
    assert f"{events} event" in result.summary()


def codes(seed, loss, rows=6000, count=200):
    rng = np.random.default_rng(seed)
    x = np.c_[rng.normal(size=rows), rng.random((rows, count)) < 0.004]
    eta = 0.5 * x[:, 0] - 3.3
    y = rng.random(rows) < expit(eta) if loss == "logistic" else rng.poisson(np.exp(eta))
    return list(zip(np.split(x, 3), np.split(1.0 * y, 3), strict=True))


@pytest.mark.parametrize("se", ["robust", "hc0", "model"])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_codes_without_an_effect_are_not_discovered(loss, se):
    table = dissd.fit(codes(0, loss), loss=loss, se=se, adjust="bh").table[2:]
    assert 1 <= (table.p_value < 0.05).sum() <= 12
    assert table.p_adjusted.min() > 0.05
    assert ((table.ci_low > 0) | (table.ci_high < 0)).equals(table.p_value < 0.05)


def test_hospitals_get_the_same_and_show_no_small_cell():
    sites = codes(1, "logistic", count=60)
    pool = np.vstack([x for x, _ in sites])[:2000]
    governed = Hospitals(sites, pool=pool, loss="logistic").run()
    free = dissd.fit(sites, loss="logistic")
    assert gap(governed.to_dict(), free.to_dict()) < 1e-6
    assert governed.table.p_value.tolist() == pytest.approx(free.table.p_value.tolist(), abs=1e-6)
    known, shown = terms_of(free).events[2:], terms_of(governed).events[2:]
    assert shown.isna().equals(known.isin([1, 2]))


@pytest.mark.parametrize("select", ["all", "sparse"])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_separating_term_is_penalised_and_the_rest_are_reported(loss, select):
    frame = clinic(loss)
    frame.loc[frame.ward == "c", "y"] = 0.0
    result = dissd.fit(frame, loss=loss, select=select, keep=["age", "dose", "ward[T.b]"], **MODEL)
    (notice,) = [n for n in result.to_dict()["notices"] if n["code"] == "penalised"]
    assert "term 'ward[T.c]' can" in notice["text"]
    term = result.table.loc["ward[T.c]"]
    assert term.ci_low < term.estimate < term.ci_high < -2
    others = pooled_fit(frame[frame.ward != "c"], MODEL["formula"], loss)
    assert_matches(result.table, others, ["age", "dose", "ward[T.b]"], tolerance=0.2)


def test_a_reference_level_without_events():
    frame = clinic("logistic")
    frame.loc[frame.ward == "a", "y"] = 0.0
    result = dissd.fit(frame, loss="logistic", contrast="ward[T.b] - ward[T.c]", **MODEL)
    table, contrast = result.table, result.to_dict()["contrasts"][0]
    assert (table.ci_low[["ward[T.b]", "ward[T.c]"]] > 2).all()
    assert (table.se[["Intercept", "ward[T.b]"]] > 0.7).all()
    others = pooled_fit(frame[frame.ward != "a"], MODEL["formula"], "logistic")
    assert contrast["estimate"] == pytest.approx(-others.params["ward[T.c]"], abs=0.02)
    assert contrast["se"] == pytest.approx(others.bse["ward[T.c]"], rel=0.03)


def test_real_studies_with_separation_get_numbers(shared_data):
    files = sorted((shared_data / "cnsim").glob("*.csv"))
    term = terms_of(dissd.fit(files, outcome="DIS_DIAB", loss="logistic")).loc["DIS_CVA"]
    assert term.events == 0
    assert term.ci_low < 0 < term.ci_high
    trial = {"site_column": "site", "outcome": "outcome", "exclude": "bleed", "loss": "logistic"}
    assert (
        dissd.fit(shared_data / "indo_rct.csv", **trial).table.ci_high["rx[T.1_indomethacin]"] < 0
    )
    genes = pd.read_csv(shared_data / "riboflavin.csv").iloc[:, :1500]
    genes["y"] = 1 * (genes.y > genes.y.median())
    assert dissd.fit([genes], outcome="y", loss="logistic").valid


def test_selective_intervals_cover_what_was_selected():
    rng = np.random.default_rng(0)
    for mean in (0.0, 2.0, 6.0):
        z = rng.normal(mean, size=2_000_000)
        z = z[np.abs(z) > 3][:3000]
        inner, outer = truncated_pivots(np.abs(z) - 3, np.abs(z) + 3, 0.95)
        pivot = np.sign(z) * (z - mean)
        assert np.mean((outer < pivot) & (pivot < inner)) == pytest.approx(0.95, abs=0.012)


def test_a_clear_effect_pays_nothing_for_its_selection_and_a_marginal_one_does():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(1000, 60))
    noise = rng.normal(size=1000)
    noise -= x[:, :2] @ np.linalg.lstsq(x[:, :2], noise)[0]
    result = dissd.fit([(x, x[:, :2] @ [1.0, -0.105] + noise)], keep="x5")
    clear, marginal, kept = terms_of(result).loc[["x0", "x1", "x5"]].itertuples()
    assert (clear.selective_low, clear.selective_high) == pytest.approx(
        (clear.ci_low, clear.ci_high)
    )
    assert marginal.ci_high < 0 < marginal.selective_high
    assert np.isnan(kept.selective_low)
    assert "Allowing for selection" in result.summary()


def test_model_errors_warn_of_overdispersion():
    frame = clinic("poisson")
    spread = frame.assign(y=frame.y * np.random.default_rng(0).poisson(2, 600))
    for rows, se, warns in (
        (spread, "model", True),
        (spread, "robust", False),
        (frame, "model", False),
    ):
        notices = dissd.fit(rows, loss="poisson", se=se, **MODEL).to_dict()["notices"]
        assert ("overdispersion" in [notice["code"] for notice in notices]) == warns


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
def test_two_codes_that_differ_in_one_row_without_an_event_cannot_be_told_apart(loss):
    frame = clinic("cox", 1500).assign(first=lambda f: 1 * (f.index < 150))
    frame["y"] *= frame.index % 4 == 0
    lone = frame[(frame.y == 0) & (frame["first"] == 0)].time.sub(10).abs().idxmin()
    frame["second"] = frame["first"] + (frame.index == lone)
    left = "Surv(time, y)" if loss == "cox" else "y"
    table = dissd.fit(
        frame, site_column="site", loss=loss, formula=f"{left} ~ first + second"
    ).table
    # That row alone bounds the second from above, and so the first from below.
    assert table.ci_high["second"] > 2 > -2 > table.ci_low["first"]
    assert table.ci_low["first"] + table.ci_high["second"] == pytest.approx(0, abs=0.7)
    assert table.ci_high["first"] + table.ci_low["second"] == pytest.approx(0, abs=0.7)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
def test_a_study_of_two_events_does_not_make_noise_significant(loss):
    frame, rng = clinic("cox", 200).assign(y=lambda f: 1 * (f.index < 2)), np.random.default_rng(0)
    model = {"site_column": "site", "loss": loss, "formula": "y ~ x"}
    model |= {"formula": "Surv(time, y) ~ x"} if loss == "cox" else {}
    fits = (dissd.fit(frame.assign(x=rng.normal(size=200)), **model) for _ in range(30))
    assert sum(result.table.p_value["x"] < 0.05 for result in fits) <= 4
