"""One empty cell in a paper of several parts is found beforehand, and `complete` mends it."""

import json

import numpy as np
import pytest
from helpers import clinic
from rehearsing import edit, failure, finish, gap, succeed

import dissd
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Policy
from dissd.protocol import same_rows
from dissd.protocol.queries.consortium import Check
from dissd.support.errors import FederationError

MODELS = {"crude": "y ~ dose", "adjusted": "y ~ age + dose + ward"}
PAPER = {name: {"formula": formula} for name, formula in MODELS.items()}
TABLE = {"table": {"kind": "describe", "by": "y", "columns": ["dose", "ward"]}}


@pytest.fixture
def frame():
    frame = clinic("logistic")
    frame.loc[frame.index[frame.site == "west"][0], "age"] = np.nan
    return frame


@pytest.fixture
def study(clinics, frame, tmp_path):
    study = clinics()
    frame.to_csv(tmp_path / "all.csv", index=False)
    edit(study.study, model__formula=None, analyses=PAPER | TABLE)
    return study


def dry_run(study, name):
    return succeed(study.start("join", study.site(name), "--dry-run", study.study))


@pytest.mark.parametrize("analyses", [PAPER, {"adjusted": PAPER["adjusted"]} | TABLE])
def test_the_dry_run_and_the_check_name_the_column(study, analyses):
    edit(study.study, analyses=analyses)
    shown = dry_run(study, "west")
    assert "Nothing here would stop" not in shown
    study.join_all()
    check = study.start("check", study.study, "--json")
    assert check.wait() == 2
    for said in (shown, *json.loads(check.stdout)["problems"]):
        assert "a gap in column 'age'." in said
        assert 'complete = ["age"]' in said


def test_the_same_rows_throughout_need_their_own_approval(study, frame):
    site = study.site("west")
    edit(site, policy__approval=True)
    succeed(study.start("approve", site, "--study", study.study))
    succeed(study.start("invite", study.folder, "--complete-in", "age"))
    for name in study.names:
        study.stay(name)
    assert "policy.approval" in failure(study.serve(), 2)
    shown = succeed(study.start("approve", site, "--study", study.study))
    assert "leaves out 1 row without 'age'" in shown
    assert "Nothing here would stop" in shown
    assert len(shown.split()) < 300
    records = finish(study.serve(), [])["analyses"]
    for name, formula in MODELS.items():
        local = dissd.fit(frame.dropna(), site_column="site", formula=formula, loss="logistic")
        assert gap(records[name], local.to_dict()) < 1e-8
    assert {record["n"] for record in records.values()} == {599}
    assert all("lack 'age'" in record["warnings"][0] for record in records.values())
    assert "only the rows that have 'age'" in succeed(study.start("audit", site))
    assert "'agee'" in failure(study.start("invite", study.folder, "--complete-in", "agee"), 2)


def test_a_dry_run_lists_each_reply_once_and_only_what_the_study_uses(study):
    shown = dry_run(study, "north")
    assert shown.count("train.step: ") == 1
    assert not any(words in shown for words in ("--impute", "Cox", "random", "binomial"))
    edit(study.study, model__impute=5)
    assert "with --impute, each imputation's gradient" in dry_run(study, "north")


def test_the_rows_cannot_change_within_a_run(frame):
    def twice(_):
        query = Check(columns=["dose"])
        yield from query.ask("all rows")
        yield from same_rows.on_complete_rows({"age": {}}, query.ask("all but one"))

    hospitals = Hospitals(frame, Policy(), site_column="site", outcome="y")
    with pytest.raises(FederationError, match="leaves out other rows"):
        hospitals.run(twice)
