"""Awkward data gives the right answer, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from helpers import LOSSES, assert_matches, clinic, pooled_fit

import dissd

FORMULA = "y ~ age + dose + ward"


def fit(frame, formula=FORMULA, **options):
    return dissd.fit(frame, site_column="site", formula=formula, **{"se": "hc0", **options})


def reason(result, name):
    return next(term for term in result.to_dict()["terms"] if term["name"] == name)["reason"]


def with_noise_columns(frame, count=60, seed=1):
    noise = np.random.default_rng(seed).standard_normal((len(frame), count))
    return pd.concat([frame, pd.DataFrame(noise).add_prefix("noise")], axis=1)


def fit_sparse(frame, **options):
    return dissd.fit(frame, site_column="site", outcome="y", select="sparse", **options)


@pytest.mark.parametrize("absent", ["a", "c"])
@pytest.mark.parametrize("loss", ["linear", "logistic"])
def test_a_level_absent_at_one_site(loss, absent):
    frame = clinic(loss)
    frame = frame[~((frame.site == "north") & (frame.ward == absent))]
    assert_matches(fit(frame, loss=loss).table, pooled_fit(frame, FORMULA, loss))


def test_a_level_that_only_incomplete_rows_have():
    frame = clinic()
    frame.loc[frame.ward == "a", "dose"] = np.nan
    result = fit(frame)
    assert_matches(result.table, pooled_fit(frame.dropna(), FORMULA, "linear"))
    assert "ward[T.b]" not in result.table.index


def test_a_column_constant_at_one_site():
    frame = clinic()
    frame.loc[frame.site == "north", "dose"] = 2.0
    assert_matches(fit(frame).table, pooled_fit(frame, FORMULA, "linear"))


def test_a_column_empty_at_one_site_is_named():
    frame = clinic()
    frame.loc[frame.site == "west", "dose"] = np.nan
    result = fit(frame)
    assert_matches(result.table, pooled_fit(frame.dropna(), FORMULA, "linear"))
    assert any("site 'west'" in text and "'dose'" in text for text in result.warnings)


def test_a_column_empty_everywhere_is_named():
    with pytest.raises(dissd.InputError, match="'dose'"):
        fit(clinic().assign(dose=np.nan))


@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 + 0.1])
def test_a_column_constant_everywhere(value):
    frame = clinic().assign(flat=value)
    result = fit(frame, FORMULA + " + flat")
    assert_matches(result.table, pooled_fit(frame, FORMULA, "linear"))
    assert "constant" in reason(result, "flat")


@pytest.mark.parametrize("method", ["default", "paper"])
def test_a_column_constant_in_the_pool(method):
    frame = with_noise_columns(clinic(rows=1500))
    frame.loc[frame.site == "north", "noise0"] = 0.0
    pool = with_noise_columns(clinic(rows=300, seed=5), seed=6).assign(noise0=0.0)
    result = fit_sparse(frame, unlabelled=pool, method=method)
    assert any("constant in term 'noise0'" in text for text in result.warnings)
    assert result.table.se.notna().all()
    assert result.table.loc["dose", "estimate"] == pytest.approx(-0.3, abs=0.1)


def test_a_column_missing_from_the_pool():
    frame = with_noise_columns(clinic())
    with pytest.raises(dissd.InputError, match=r"pool.*'dose'"):
        fit_sparse(frame, unlabelled=frame.drop(columns="dose"))


@pytest.mark.parametrize("loss", ["linear", "logistic"])
def test_copies_and_sums_of_columns(loss):
    frame = clinic(loss)
    frame = frame.assign(months=12 * frame.age, both=frame.age + frame.dose)
    result = fit(frame, FORMULA + " + months + both", loss=loss)
    assert_matches(result.table, pooled_fit(frame, FORMULA, loss))
    assert "copy of 'age'" in reason(result, "months")
    assert "'age' and 'dose'" in reason(result, "both")
    assert any("'months'" in text for text in result.warnings)


def test_copies_in_a_sparse_fit():
    frame = with_noise_columns(clinic())
    plain = fit_sparse(frame).table
    result = fit_sparse(frame.assign(minus_dose=-frame.dose, again=frame.noise3))
    assert "copy of 'dose'" in reason(result, "minus_dose")
    assert "copy of 'noise3'" in reason(result, "again")
    assert abs(result.table.estimate["dose"] - plain.estimate["dose"]) < 0.2 * plain.se["dose"]


@pytest.mark.parametrize("loss", LOSSES)
def test_scales_and_origins_change_nothing(loss):
    frame = clinic(loss)
    moved = frame.assign(age=frame.age * 1e10, dose=1e6 + 0.01 * frame.dose)
    units = {"age": 1e10, "dose": 0.01, "ward[T.b]": 1.0}
    before, after = fit(frame, loss=loss).table, fit(moved, loss=loss).table
    for term, unit in units.items():
        expected = before.loc[term, ["estimate", "se"]].to_numpy(float)
        found = after.loc[term, ["estimate", "se"]].to_numpy(float) * unit
        assert found == pytest.approx(expected, abs=1e-5 * before.se[term])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("loss", ["linear", "huber", "median"])
def test_the_outcome_unit_changes_nothing(loss, unit):
    frame = with_noise_columns(clinic())
    before = fit_sparse(frame, loss=loss).table
    after = fit_sparse(frame.assign(y=frame.y * unit), loss=loss).table
    assert np.abs((after.estimate / unit - before.estimate) / before.se).max() < 1e-8


@pytest.mark.parametrize("loss", ["huber", "median"])
def test_a_wild_outcome_does_not_move_a_robust_fit(loss):
    frame = clinic()
    mild, wild = frame.copy(), frame.copy()
    mild.loc[0, "y"], wild.loc[0, "y"] = 50.0, 1e9
    before, after = fit(mild, loss=loss).table, fit(wild, loss=loss).table
    assert np.abs((after.estimate - before.estimate) / before.se).max() < 0.1


@pytest.mark.parametrize("select", ["all", "sparse"])
def test_complete_separation(select):
    frame = clinic()
    frame["y"] = 1.0 * (frame.age > 60)
    if select == "all":
        with pytest.warns(dissd.FitWarning, match="'age'.*--firth"):
            result = fit(frame, loss="logistic", select=select)
        assert result.status == "separated"
        assert result.table.estimate.isna().all()
    result = fit(frame, loss="logistic", select=select, firth=select == "all")
    if select == "all":  # Wald's interval for age would hold zero, though age decides all.
        assert result.table.p_value.isna().all()
        assert "can predict but has no intervals" in reason(result, "age")
    else:
        assert result.table.ci_low["age"] > 0
    assert ((result.predict(frame) > 0.5) == frame.y).mean() > 0.99


def test_a_strong_effect_is_not_called_separation():
    frame = clinic("logistic")
    frame.loc[frame.ward == "c", "y"] = 0.0
    frame.loc[frame.index[frame.ward == "c"][0], "y"] = 1.0
    assert_matches(fit(frame, loss="logistic").table, pooled_fit(frame, FORMULA, "logistic"))
    sparse = fit(frame, loss="logistic", select="sparse")
    assert sparse.status == "converged"
    assert sparse.table.selected["ward[T.c]"]


def test_a_reference_level_of_one_row_keeps_its_noise():
    frame = clinic()
    frame["ward"] = frame.ward.replace({"a": "c"})
    frame.loc[0, "ward"] = "a"
    found = fit(frame, se="robust").table.se["ward[T.b]"]
    textbook = pooled_fit(frame, FORMULA, "linear", cov_type="nonrobust").bse["ward[T.b]"]
    assert found == pytest.approx(textbook, rel=0.02)


def test_a_site_with_no_events():
    frame = clinic("logistic")
    frame.loc[frame.site == "west", "y"] = 0.0
    assert_matches(fit(frame, loss="logistic").table, pooled_fit(frame, FORMULA, "logistic"))
    own = fit(frame, loss="logistic", site_intercepts=True)
    others = pooled_fit(frame[frame.site != "west"], FORMULA + " + site", "logistic")
    assert_matches(own.table, others, ["age", "dose", "ward[T.b]"])
    assert any("site 'west' cannot inform" in text for text in own.warnings)


def test_a_site_level_column_under_site_intercepts():
    frame = clinic()
    frame["beds"] = frame.site.map({"north": 900.0, "south": 300.0, "west": 120.0})
    result = fit(frame, FORMULA + " + beds", site_intercepts=True)
    assert "within each site" in reason(result, "beds")
    assert_matches(result.table, pooled_fit(frame, FORMULA + " + site", "linear"), ["age", "dose"])


@pytest.mark.parametrize("loss", LOSSES)
def test_a_constant_outcome(loss):
    with pytest.raises(dissd.InputError, match="'y'"):
        fit(clinic().assign(y=0.0), loss=loss)


@pytest.mark.parametrize("loss", ["linear", "huber", "median"])
def test_an_outcome_without_noise(loss):
    frame = clinic()
    with pytest.raises(dissd.NoAnswerError, match="'y'"):
        fit(frame.assign(y=2 * frame.age - frame.dose), loss=loss)


@pytest.mark.parametrize("share", [0.6, 0.7, 0.9])
def test_heavy_ties_under_the_median_loss(share):
    frame = clinic()
    frame["y"] = np.where(np.arange(len(frame)) < share * len(frame), 0.0, np.abs(frame.y))
    with pytest.raises(dissd.NoAnswerError, match=r"'y'.*tied"):
        fit(frame, loss="median")


def test_moderate_ties_under_the_median_loss_warn():
    frame = clinic(rows=1500)
    noise = np.random.default_rng(2).standard_normal(len(frame))
    frame["y"] = np.where(np.arange(len(frame)) % 4 == 0, 0.0, noise)
    assert any("tied" in text for text in fit(frame, loss="median").warnings)
    assert not any("tied" in text for text in fit(clinic(rows=1500), loss="median").warnings)


def test_keeping_a_factor_keeps_all_its_levels():
    frame = with_noise_columns(clinic())
    table = fit_sparse(frame, keep=["ward", "noise7"]).table
    assert table.selected[["ward[T.b]", "ward[T.c]", "noise7"]].all()
    assert not fit_sparse(frame).table.selected[["ward[T.c]", "noise7"]].any()


def test_more_coefficients_than_rows():
    with pytest.raises(dissd.InputError, match="--select sparse"):
        dissd.fit(
            with_noise_columns(clinic(rows=40)), site_column="site", outcome="y", select="all"
        )


def test_running_out_of_rounds():
    with pytest.warns(dissd.FitWarning, match="--max-rounds"):
        result = fit(clinic("logistic"), loss="logistic", max_rounds=2)
    assert result.status == "max_rounds"
    assert result.table.estimate.isna().all()


@pytest.mark.parametrize("select", ["auto", "sparse"])
def test_a_copy_of_the_time_among_the_terms_is_named(select):
    frame = clinic("cox").assign(months=lambda f: (f.time / 30).round(2))
    with pytest.warns(dissd.FitWarning, match="'months'.*copy of the time"):
        result = dissd.fit(
            frame, site_column="site", outcome="y", time="time", loss="cox", select=select
        )
    assert result.status == "separated"


@pytest.mark.parametrize("loss", ["linear", "logistic"])
def test_random_intercepts_for_sites_of_one_row_are_refused(loss):
    frame = clinic(loss, rows=60).assign(site=range(60))
    with pytest.raises(dissd.InputError, match="each site has one row"):
        dissd.fit(frame, site_column="site", formula="y ~ age", loss=loss, random_intercepts=True)
