"""No published file shows a patient: not through a coefficient, a mean or a count."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.history import without_spread
from dissd.client.governance.policy import STUDY_WIDE, Policy
from dissd.data.design.design import Design
from dissd.imputation.rows import shared_rows
from dissd.numerics.suppression import differences
from dissd.protocol.queries import query_of
from dissd.results.gate.gate import published
from dissd.results.gate.sums import Count, Sum, hide_small
from dissd.strategy.prepare import scaling
from dissd.strategy.table_one import numbers
from dissd.support.errors import RefusalError

MARK = 91_375.25
NEW = Policy(study_wide=STUDY_WIDE)
OPEN = Policy(study_wide=STUDY_WIDE, allow=("estimates", "counts"))


def start(seed=0, rows=300):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"site": np.resize(["a", "b", "c"], rows), "x": rng.normal(size=rows)})
    return rng, frame.assign(y=rng.normal(500, 100, rows).round())


def fit(frame, policy=NEW, **options):
    return Hospitals(frame, policy, site_column="site", **options).run()


def planted(kind, seed):
    """A study in which one patient, whose outcome is the mark, stands alone in some way."""
    rng, frame = start(seed, 120)
    codings = [("f", "m"), (0, 1), (1, 2), (-0.5, 0.5)]
    (a0, a1), (b0, b1) = (rng.permutation(codings[k]) for k in rng.integers(4, size=2))
    frame["a"], frame["b"] = rng.choice([a0, a1], 120), rng.choice([b0, b1], 120)
    options = {"formula": "y ~ a + b", "select": str(rng.choice(["all", "sparse"]))}
    if kind == "cell":
        frame.loc[frame.a == a0, "b"] = b1
        frame.loc[7, ["a", "b"]], options["formula"] = [a0, b0], "y ~ a * b"
    else:
        frame["a"] = a1
        frame.loc[7, "a"] = a0
    frame.loc[7, "y"] = MARK
    if kind == "site":
        frame.loc[7, "site"] = "d"
    if kind == "gaps":
        frame.loc[40:79, "b"], options["impute"] = None, 2
    if kind == "visits":
        frame = frame.assign(patient=range(120)).loc[np.r_[:120, [7] * 4]]
        options["cluster"] = "patient"
    return frame, options


def shows_the_mark(frame, options):
    """Whether the model's prediction for the patient, or any signed sum of estimates, is it."""
    try:
        result = fit(frame, **options)
    except RefusalError as error:
        assert "least_cell" in str(error)  # noqa: PT017
        return False
    estimates = result.table.estimate.dropna().to_numpy()
    sums = np.array(list(itertools.product((-1, 0, 1, 2), repeat=len(estimates)))) @ estimates
    found = np.r_[sums, result.predict(frame.loc[[7]])]
    return bool((np.abs(found - MARK) < 1).any())


def lone_dose(seed):
    """A group of eight, in which one patient differs, and is that site's only one in the group."""
    rng, frame = start(seed, 120)
    usual = float(rng.choice([0, 15, 100]))
    frame = frame.assign(arm=rng.choice(["p", "q"], 120), dose=rng.gamma(2, 20, 120).round(1))
    members = rng.choice(np.flatnonzero(frame.site != "c"), 7, replace=False)
    frame.loc[members, ["arm", "dose"]] = ["r", usual]
    frame.loc[2, ["arm", "dose"]] = ["r", MARK]
    return frame, (7 * usual + MARK) / 8


def shows_the_mean(frame, mean):
    record = dissd.describe(frame, site_column="site", by="arm", columns=["dose"]).to_dict()
    (column,), sizes = record["columns"], [group["n"] for group in record["groups"]]
    means = [cell["mean"] for cell in column["groups"]]
    if None not in (*means[:2], column["overall"]["mean"]):
        means.append((120 * column["overall"]["mean"] - np.dot(sizes[:2], means[:2])) / 8)
    return any(abs(found - mean) < 1 for found in means if found is not None)


KINDS = ("level", "cell", "site", "gaps", "visits")


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_no_coefficients_add_up_to_a_lone_patient(kind, seed):
    assert not shows_the_mark(*planted(kind, seed))


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_no_mean_shows_a_patient_who_is_alone_in_a_group_at_a_site(seed):
    assert not shows_the_mean(*lone_dose(seed))


def test_those_searches_find_the_mark_once_a_guard_is_removed(monkeypatch):
    def unguarded(problem, _):
        yield from ()
        return problem

    monkeypatch.setattr(scaling, "without_small_cells", unguarded)
    monkeypatch.setattr(numbers, "_ask_for_lone_rows", unguarded)
    for kind in ("cell", "site"):
        assert any(shows_the_mark(*planted(kind, seed)) for seed in range(4))
    assert shows_the_mean(*lone_dose(0))


def test_a_study_without_a_small_cell_is_not_refused():
    rng, frame = start()
    frame = frame.assign(
        a=rng.choice(["f", "m"], 300), beds=frame.site.map({"a": 5, "b": 7, "c": 90})
    )
    frame["skewed"] = np.where(frame.a == "f", rng.uniform(1, 2, 300), rng.uniform(1, 90, 300))
    frame.loc[frame.index[frame.a == "f"][0], "skewed"] = 80  # The only one above the mean.
    assert fit(frame, formula="y ~ a * skewed + beds").table.estimate.notna().all()


def test_a_site_without_secure_sums_counts_its_own_cells():
    rng, frame = start()
    frame = frame.assign(a=rng.choice(["f", "m"], 300), b=rng.integers(1, 3, 300))
    frame.loc[(frame.a == "f") & (frame.site == "b"), "b"] = 2
    frame.loc[1, ["a", "b"]] = ["f", 1]
    with pytest.raises(RefusalError, match="site 'b': a cell of 'a:b'"):
        fit(frame, Policy(secure_sums=False), formula="y ~ a * b", secure_sums=False)


@pytest.mark.parametrize("kind", ["groups", "rung"])
def test_no_two_imputation_models_differ_by_a_few_rows(kind):
    rng, frame = start(rows=900)
    frame["score"] = rng.normal(50, 9, 900)
    for k in range(4 * (kind == "groups")):
        frame[f"lab{k}"] = rng.normal(10, 2, 900).round(2)
        frame.loc[np.r_[:40, 40 + 14 * k : 54 + 14 * k], f"lab{k}"] = np.nan
    frame.loc[:96, "score"] = np.nan
    if kind == "rung":  # The score is asked only of those who ever smoked, but for one.
        frame["smoking"] = rng.choice(["never", "former", "current"], 900, p=[0.5, 0.3, 0.2])
        frame.loc[:95, "smoking"] = None
        frame.loc[96, "smoking"] = "former"
        frame.loc[frame.smoking == "never", "score"] = np.nan
    hospitals = Hospitals(frame, NEW, site_column="site", outcome="y", impute=2)
    hospitals.run()
    step = query_of(without_spread(hospitals.replies("a", "train.step")[-1][0]))
    cases = (Design.from_text(step.design).cases(m.site.table) for m in hospitals.members.values())
    apart = differences(sum(shared_rows(own, step.equations.targets) for own in cases))
    fitted = [regression.is_fitted for regression in step.equations.regressions]
    apart = apart[np.ix_(fitted, fitted)]
    assert not ((apart > 0) & (apart < 30)).any()


def test_the_imputation_models_hold_no_share_of_a_level():
    rng, frame = start(rows=600)
    frame["origin"] = rng.choice(["p", "q", "r"], 600)
    frame.loc[100, "origin"], frame.loc[:49, "origin"] = "rare", None
    result = fit(frame, formula="y ~ origin + x", impute=5, select="sparse")
    record = result.to_dict()
    equations = record["imputation"]["equations"]
    (target,) = json.loads(equations["structure"])["targets"]
    assert (set(target["centres"]), set(target["spreads"])) == ({0}, {1})
    fewest = frame.origin.value_counts().iloc[-2]
    assert np.abs(np.array(equations["numbers"]) - np.log(fewest)).min() > 0.5
    assert list(record["levels"]["counts"]["origin"].values()).count(None) >= 2
    assert np.isfinite(result.predict(frame)).all()


@pytest.mark.parametrize("more", [{}, {"impute": 2}])
@pytest.mark.parametrize("policy", [NEW, OPEN])
def test_one_gap_is_neither_told_nor_left_to_subtraction(policy, more, tmp_path):
    rng, frame = start()
    frame["smoker"] = rng.choice(["no", "yes"], 300)
    frame.loc[5, "smoker"] = None
    fit(frame, policy, formula="y ~ smoker", **more).write(tmp_path)
    result = dissd.load(tmp_path)
    record = result.to_dict()
    if more:
        (column,) = record["imputation"]["columns"]
        assert (column["gaps"], column["share"]) == (None, None)
        assert None in record["levels"]["counts"]["smoker"].values()
    else:
        assert (record["accounting"]["rows"], record["accounting"]["dropped"]) == (
            None,
            {"smoker": None},
        )
        assert record["sites"][2]["rows"] is None
        assert "300" not in result.summary()


def test_a_withheld_sites_events_and_its_reason_stay_hidden(tmp_path):
    rng, frame = start(rows=240)
    frame["y"] = 1 * (rng.random(240) < 0.3)
    frame.loc[frame.site == "c", "y"] = [1, 1] + [0] * 78
    result = fit(frame, OPEN, formula="y ~ x", loss="logistic", validate=True, by_site=True)
    result.write(tmp_path)
    overall, *own = dissd.load(tmp_path).to_dict()["validation"]
    assert overall["events"] - sum(row["events"] or 0 for row in own) > 10
    assert not any("fewer than" in warning for warning in result.warnings)


def test_a_fit_hides_the_levels_that_another_analysis_does():
    rng, frame = start()
    frame["ward"] = rng.choice(["p", "q"], 300)
    record = fit(frame, formula="y ~ ward").to_dict()
    table = dissd.describe(
        frame.assign(ward=frame.ward.mask(frame.index < 1)), columns=["ward"], site_column="site"
    )
    assert None not in record["levels"]["counts"]["ward"].values()
    beside = published({"main": record, "table": table.to_dict()})["main"]
    assert set(beside["levels"]["counts"]["ward"].values()) == {None}


def test_a_fit_of_files_hides_nothing_or_everything():
    frame, options = planted("level", 0)
    frame.loc[3, "b"], options = None, options | {"site_column": "site", "select": "sparse"}
    frame["a"] = np.where(frame.index == 7, "rare", "usual")
    whole, guarded = (dissd.fit(frame, least_cell=n, **options).to_dict() for n in (0, 3))
    assert (whole["levels"]["counts"]["a"]["rare"], whole["accounting"]["dropped"]) == (1, {"b": 1})
    assert (guarded["levels"]["counts"]["a"]["rare"], guarded["accounting"]["rows"]) == (None, None)
    assert [t["estimate"] for t in guarded["terms"] if t["name"].startswith("a[")] == [None]


@given(st.lists(st.integers(0, 9), min_size=2, max_size=6), st.integers(2, 5))
def test_a_small_count_could_as_well_be_at_the_limit(values, least):
    told = dict(enumerate(values)) | {"total": sum(values)}
    hide_small(
        [Sum([Count.at(told, k) for k in range(len(values))], Count.at(told, "total"))], least
    )
    hidden = [value for k, value in enumerate(values) if told[k] is None]
    assert not any(0 < count < least for count in told.values() if count)
    if hidden and told["total"] is not None:
        assert len(hidden) > 1
        assert sum(hidden) - (len(hidden) - 1) >= least
