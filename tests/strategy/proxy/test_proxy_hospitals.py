"""Proxies among hospitals: with each option, under each limit, and what leaves."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from rehearsing import gap

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import STUDY_WIDE, Policy
from dissd.data.synthetic import chart_study
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.options import Options
from dissd.strategy.analyses.compare_rows import compare_rows
from dissd.strategy.driver.shared_record import record_for
from dissd.support.errors import RefusalError

MODEL = {"site_column": "site", "formula": "y ~ x1 + x2 + x3 + x7", "proxy": ["codes", "notes"]}
CLEAR = Policy(allow=tuple(PERMISSIONS), secure_sums=False)
OPTIONS = [
    {"site_intercepts": True, "cluster": "patient", "exposure": "x1"},
    {"select": "sparse", "weights": "w", "test": "x2", "contrast": "x1 - x3", "keep": "x7"},
    {"select": "elastic-net", "labelled_by": "coded", "exposure": "x1"},
    {"intercept": False, "se": "hc0"},
]


def charts(loss="logistic", rows=1800, **settings):
    settings = {"x": 7, "shares": (0.25,) * 3, "effects": (0.6, -0.5, 0.4)} | settings
    frame = chart_study(np.random.default_rng(0), rows=rows, loss=loss, **settings).frame
    return frame.assign(w=np.arange(rows) % 3 + 1.0, patient=np.arange(rows) // 4)


def run(frame, policy=Policy(), **options):  # noqa: B008
    options = MODEL | {"loss": "logistic", "secure_sums": policy.secure_sums} | options
    hospitals = Hospitals(frame, policy, **options)
    return hospitals.run(), hospitals


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "+".join(options))
@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson", "negative-binomial"])
def test_each_loss_with_each_option_under_the_default_policy(loss, options, tmp_path):
    frame = charts(loss.replace("negative-binomial", "poisson"))
    if loss == "negative-binomial":
        frame["y"] *= np.random.default_rng(1).poisson(1, len(frame))
    free = dissd.fit(frame, **MODEL | options, loss=loss)
    governed, _ = run(frame, loss=loss, **options)
    governed.write(tmp_path)
    if options.get("intercept", True):
        table = free.table.loc[["x1", "x2", "x3", "x7"]]
        assert np.abs((table.estimate - [0.6, -0.5, 0.4, 0]) / table.se).max() < 3.5
    slopes = [
        {"terms": [t for t in r.to_dict()["terms"] if t["name"][0] == "x"]}
        for r in (governed, free)
    ]
    # Their pools differ, and hospitals draw folds from secrets of their own.
    assert gap(*slopes) < (0.3 if "select" in options else 1e-5)
    assert governed.to_dict()["proxy"]["more_reviews"]["site"] is None


def test_another_runtime_gives_the_same_numbers():
    frame, options = charts(), MODEL | {"loss": "logistic", "labelled_by": "coded"}
    local, remote = (dissd.fit(frame, **options, runtime=name) for name in ("local", "grpc"))
    assert gap(local.to_dict(), remote.to_dict()) < 1e-8


def test_a_proxy_and_the_strata_fall_under_the_policys_columns():
    terms = ("x1", "x2", "x3", "x7", "codes")
    with pytest.raises(RefusalError, match=r"'notes' under policy\.columns"):
        run(charts(), Policy(columns=terms))
    with pytest.raises(RefusalError, match=r"'coded' under policy\.columns"):
        run(charts(), Policy(columns=(*terms, "notes")), labelled_by="coded")


def test_the_limits_count_labelled_rows():
    frame = charts(shares=(0.3, 0.3, 0.01))
    with pytest.raises(RefusalError, match="least_rows"):
        run(frame)
    assert run(frame, Policy(study_wide=STUDY_WIDE))[0].valid

    frame = charts()
    frame["rare"] = 1 * (frame.y.isna() & (frame.codes > 1))
    frame.loc[frame.y.first_valid_index(), "rare"] = 1
    with pytest.raises(
        RefusalError, match="among the labelled rows, the rare side of proxy 'rare'"
    ):
        run(frame, CLEAR, proxy="rare")
    with pytest.raises(RefusalError, match="labelled part of a stratum of 'rare'"):
        run(
            frame[frame.site == frame.site[frame.y.first_valid_index()]],
            replace(
                CLEAR, limits=replace(CLEAR.limits, least_rows=0, least_spread=0, working_share=9)
            ),
            labelled_by="rare",
        )
    result, hospitals = run(frame, proxy=["codes", "rare"])
    assert "leave out proxy column 'rare'" in " ".join(result.to_dict()["warnings"])
    assert not hospitals.replies("site1", "train.predict")[0][0].arrays["scales"][1, 3:].any()


@pytest.mark.parametrize("policy", [Policy(), CLEAR], ids=["masked", "clear"])
def test_a_few_unlabelled_rows_are_refused(policy):
    frame = charts(shares=(1.0,) * 3, rows=600)
    frame.loc[:1, "y"] = np.nan
    with pytest.raises(RefusalError, match=r"unlabelled rows \(policy\.least_difference"):
        run(frame, policy)


def test_two_analyses_may_not_differ_by_one_unlabelled_patient():
    frame = charts()
    frame.loc[frame.index[frame.y.isna()][0], "x7"] = np.nan
    hospitals = Hospitals(frame, **MODEL)
    analyses = {k: Options(formula=f"y ~ {k}", proxy="codes") for k in ("x1", "x7")}
    with pytest.raises(RefusalError, match="differ by fewer than 5"):
        hospitals.run(partial(compare_rows, analyses))


@pytest.mark.parametrize("options", [{}, {"exposure": "x1"}, {"select": "elastic-net"}])
def test_many_terms_and_proxies_stay_within_the_working_share(options):
    frame = charts(x=120, rows=2400, shares=(0.15,) * 3)
    proxies = ["codes", "notes", *(f"x{k}" for k in range(71, 121))]
    formula = "y ~ " + " + ".join(f"x{k}" for k in range(1, 71))
    result, _ = run(frame, formula=formula, proxy=proxies, **options)
    assert result.to_dict()["proxy"]["worth"] > 2 * result.to_dict()["n"]
    assert "no room for" in " ".join(result.to_dict()["warnings"])


def test_no_reply_or_file_holds_a_patients_value_or_another_sites_own(tmp_path):
    frame = charts("linear")
    marks = {"notes": 1.23456789, "x1": 0.87654321}
    for rows in (frame.y.isna(), frame.y.notna()):
        frame.loc[frame.index[rows & (frame.site == "site1")][0], list(marks)] = list(
            marks.values()
        )
    result, hospitals = run(frame, CLEAR, loss="linear")
    for action in ("query.labelled", "train.predict", "train.corrected", "query.intervals"):
        for _, reply in hospitals.replies("site1", action):
            for array in (*reply.sums.values(), *reply.wide.values(), *reply.own.values()):
                assert not np.isclose(np.abs(array)[..., None], list(marks.values()), 1e-7, 0).any()
                assert frame.y[frame.site == "site1"].count() not in array.shape
    result.write(tmp_path)
    for path in tmp_path.iterdir():
        assert not any(f"{mark:.6f}"[:-1].encode() in path.read_bytes() for mark in marks.values())
    assert result.to_dict()["proxy"]["more_reviews"]["site"]
    assert record_for("site1", result.to_dict())["proxy"]["more_reviews"] is None
