"""Imputation among hospitals: what its replies give away, its guards, and real processes."""

import itertools
import signal
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import clinic
from rehearsing import die_at, finish, gap

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.answers.rows import scaled_rows
from dissd.client.governance.policy import Limits, Policy
from dissd.imputation.sums import split_sums
from dissd.protocol.queries import query_of
from dissd.support.errors import RefusalError

CLEAR = Policy(secure_sums=False)
UNGUARDED = Policy(secure_sums=False, least_gaps=0, limits=Limits(least_cell=0, least_spread=0))


def study(gaps, policy, secure_sums=False):
    """Three sites of 300 rows. `gaps` has the rows that each column lacks."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(900, 25))).add_prefix("x")
    frame = frame.assign(y=frame.x0 + frame.x1 + rng.normal(size=900), site=frame.index % 3)
    for name, rows in gaps.items():
        frame.loc[rows, name] = np.nan
    model = {"site_column": "site", "outcome": "y", "impute": 5, "secure_sums": secure_sums}
    return Hospitals(frame, policy, **model)


def closest_row(hospitals):
    """The best match of a patient's complete columns with a difference of one site's sums."""
    closest, complete = 0.0, slice(3, 26)
    for name, member in hospitals.members.items():
        found = []
        for request, reply in hospitals.replies(name, "train.step"):
            query = query_of(request)
            pairs = itertools.combinations(reply.sums.get("gradients", []), 2)
            found += [(a - b)[complete] for a, b in pairs]
            if "regressions" in reply.sums:
                sums = split_sums(query.equations, reply.sums["regressions"]).values()
                # Each Hessian's rows for the complete columns. The last two are x0 or x1, and y.
                blocks = [own.hessian[-24:-1, -24:-1] for own in sums]
                found += [row for a, b in itertools.combinations(blocks, 2) for row in a - b]
        rows = scaled_rows(member.site, query).x.values[:, complete]
        found = [v / np.linalg.norm(v) for v in found if np.linalg.norm(v) > 1e-9]
        matches = np.array(found).reshape(-1, 23) @ rows.T / np.linalg.norm(rows, axis=1)
        closest = max(closest, np.abs(matches).max(initial=0))
    return closest


MANY = np.arange(150)
LEAKS = {"one gap": {"x0": [0]}, "alike columns": {"x0": MANY, "x1": np.r_[MANY, 300]}}


@pytest.mark.parametrize("gaps", LEAKS.values(), ids=LEAKS)
def test_without_the_guards_the_sums_show_a_patient(gaps):
    hospitals = study(gaps, UNGUARDED)
    hospitals.run()
    assert closest_row(hospitals) > 0.99


@pytest.mark.parametrize("gaps", LEAKS.values(), ids=LEAKS)
def test_with_them_they_do_not(gaps):
    hospitals = study(gaps, Policy(secure_sums=False, limits=Limits(least_cell=0)))
    assert hospitals.run().valid
    assert closest_row(hospitals) < 0.9


def test_a_column_with_few_gaps_takes_its_mean_under_the_default_policy():
    result = study({"x0": [0], "x1": MANY}, Policy(), secure_sums=True).run()
    models = {c["name"]: c["model"] for c in result.to_dict()["imputation"]["columns"]}
    assert (result.n, models) == (900, {"x0": "mean", "x1": "linear"})


def test_too_many_gaps_for_the_mean_and_too_few_for_the_policy():
    with pytest.raises(RefusalError, match=r"'x0'.*least_gaps"):
        study({"x0": np.arange(50)}, Policy(least_gaps=60), secure_sums=True).run()


@pytest.mark.parametrize(("rows", "key"), [([0], "least_cell"), (np.arange(60), "least_gaps")])
def test_without_secure_sums_a_site_guards_its_own_rows(rows, key):
    with pytest.raises(RefusalError, match=f"'x0'.*{key}"):
        study({"x0": rows}, CLEAR).run()


def test_a_hospitals_draws_come_from_its_own_secret():
    first, second = (study({"x0": MANY}, Policy(), secure_sums=True) for _ in range(2))
    once = first.run().to_dict()
    assert gap(once, first.run().to_dict()) < 1e-6
    assert gap(once, second.run().to_dict()) > 1e-3


def test_a_killed_site_resumes_to_the_same_answer(rehearse, tmp_path):
    frame = clinic("logistic")
    frame.loc[frame.index % 4 == 0, ["dose", "ward"]] = np.nan
    frame.to_csv(tmp_path / "all.csv", index=False)
    model = ["--site-column", "site", "--formula", "y ~ age + dose + ward", "--loss", "logistic"]
    study = rehearse(tmp_path / "all.csv", *model, "--impute", "5")
    undisturbed = study.run()
    coordinator, others = study.serve(), study.join_all(but="west")
    assert (
        study.join("west", partial(die_at, "query.intervals", "before")).wait() == -signal.SIGKILL
    )
    assert finish(coordinator, [*others, study.join("west")]) == undisturbed


def test_the_heart_hospitals_use_every_patient(rehearse, shared_data):
    files = sorted((shared_data / "heart").glob("*.csv"))
    model = ["--outcome", "disease", "--loss", "logistic", "--site-intercepts", "--impute", "20"]
    record = rehearse(*files, *model).run()
    assert (record["n"], record["status"]) == (920, "converged")
    assert len(record["design"]["terms"]) == 13
    local = dissd.fit(files, outcome="disease", loss="logistic", site_intercepts=True, impute=20)
    for term in record["terms"][:18]:
        assert abs(term["estimate"] - local.table.estimate[term["name"]]) < 1.2 * term["se"]
