"""Medians, restricted means and the log-rank test, and curves without any term."""

import numpy as np
import pandas as pd
import pytest
from helpers import clinic
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import dissd


def survival(frame, formula, **options):
    return dissd.fit(frame, site_column="site", loss="cox", formula=formula, **options).to_dict()[
        "survival"
    ]


@pytest.mark.parametrize("right", ["strata(ward)", "ward + age"])
def test_the_log_rank_test_is_exact_and_within_sites(right):
    frame = clinic("cox").assign(time=lambda f: np.ceil(f.time / 5))
    found = survival(
        frame, f"Surv(time, y) ~ {right}", exposure=None if "strata" in right else "ward"
    )
    statistic, p_value = survdiff(frame.time, frame.y, frame.ward, strata=frame.site)
    assert found["log_rank"] == pytest.approx({"statistic": statistic, "df": 2, "p_value": p_value})


def test_medians_and_means_agree_with_the_exact_curves(shared_data):
    frame = (
        pd.read_csv(shared_data / "lung.csv").dropna(subset="inst").rename(columns={"inst": "site"})
    )
    table = survival(frame, "Surv(time, died) ~ strata(sex)", time_grid=[365])["kaplan_meier"]
    assert table["horizon"] == 365
    for curve, (_, rows) in zip(table["curves"], frame.groupby("sex"), strict=True):
        exact, median = SurvfuncRight(rows.time, rows.died), curve["median"]
        low, high = exact.quantile_ci(0.5, method="cloglog")
        found = [median[key] for key in ("estimate", "ci_low", "ci_high")]
        assert found == pytest.approx([exact.quantile(0.5), low, high], abs=(high - low) / 6)

        early = exact.surv_times < 365
        areas = np.diff(np.r_[0, exact.surv_times[early], 365]) * np.r_[1, exact.surv_prob[early]]
        events, at_risk = exact.n_events[early], exact.n_risk[early]
        se = np.sqrt(np.cumsum(areas[:0:-1])[::-1] ** 2 @ (events / at_risk / (at_risk - events)))
        assert curve["restricted_mean"]["estimate"] == pytest.approx(areas.sum(), abs=se / 5)
        assert curve["restricted_mean"]["se"] == pytest.approx(se, rel=0.05)


def test_a_median_that_is_not_reached_says_so(tmp_path):
    frame = clinic("cox").assign(y=lambda f: f.y * (f.time < 10))
    result = dissd.fit(frame, site_column="site", loss="cox", formula="Surv(time, y) ~ 1")
    result.write(tmp_path)
    assert "not reached" in dissd.load(tmp_path).summary()
    assert result.predict(frame, at=10)[0] == pytest.approx(1 - frame.y.mean(), abs=0.02)


def test_a_coarse_curve_has_neither():
    table = survival(clinic("cox"), "Surv(time, y) ~ 1", time_grid=np.arange(1, 41) * 60)[
        "kaplan_meier"
    ]
    assert "horizon" not in table
    assert "median" not in table["curves"][0]


def test_curves_alone_have_nothing_to_validate():
    with pytest.raises(dissd.InputError, match="needs a model with terms"):
        survival(clinic("cox"), "Surv(time, y) ~ 1", validate=True)
