"""A stored model goes to other hospitals in an invitation, and is judged there."""

import json

import pytest
from helpers import clinic
from rehearsing import Rehearsal, edit, failure, finish, succeed
from validating import MODEL, rows_of

import dissd
from benchmarks.forking import free_port

BINS = 0.003
"""A policy allows the overall AUC fewer bins than a validation of files has."""


@pytest.fixture
def stored(tmp_path):
    frame = clinic("logistic", seed=1)
    result = dissd.fit(frame.assign(site="old " + frame.site), **MODEL, loss="logistic")
    result.write(tmp_path / "fit")
    return result


def test_hospitals_approve_a_model_that_they_have_no_file_of(stored, tmp_path):
    study, frame = Rehearsal.stored(tmp_path / "study"), clinic("logistic")
    frame.to_csv(table := tmp_path / "all.csv", index=False)
    try:
        for name in ("north", "south", "west"):
            succeed(study.start("enrol", study.site(name).parent, table, "--site-column", "site"))
        sent = sorted(study.folder.glob("sites/*/*.enrolment.toml"))
        address = ("--host", "localhost", "--port", free_port())
        succeed(study.start("invite", study.folder, *sent, *address))
        edit(study.study, model={"kind": "validate", "result": "../absent"})
        assert "'model.result': cannot load" in failure(study.start("invite", study.folder), 2)
        edit(study.study, model__result="../fit")
        succeed(study.start("invite", study.folder))
        for name in study.names:
            said = succeed(
                study.start("accept", study.site(name), study.folder / "invitation.toml")
            )
            assert "judges a stored logistic model of 'y'" in said
        west = study.site("west")
        edit(west, policy__approval=True, policy__allow=["estimates"])
        succeed(study.start("approve", west, "--study", west.parent / "study" / "study.toml"))
        record = finish(study.serve(), study.join_all())
    finally:
        study.close()
    expected = rows_of(dissd.validate(stored, frame, site_column="site"))
    assert [row["site"] for row in record["validation"]] == [None, "west"]
    for row in record["validation"]:
        for key in ("n", "auc", "auc_low", "brier", "calibration_slope", "observed_over_expected"):
            is_binned = key.startswith("auc") and row["site"] is None
            assert row[key] == pytest.approx(
                expected[row["site"]][key], abs=BINS if is_binned else 1e-9
            )
    (received,) = study.site("north").parent.glob("**/validation.json")
    assert json.loads(received.read_text())["validation"] == record["validation"][:1]


def test_the_command_takes_the_file_of_another_study(stored, clinics, tmp_path):
    study = clinics()
    sites = study.join_all()
    record = finish(study.start("validate", tmp_path / "fit", study.study, "--json"), sites)
    expected = rows_of(dissd.validate(stored, clinic("logistic"), site_column="site"))
    assert record["validation"][0]["auc"] == pytest.approx(expected[None]["auc"], abs=BINS)
    assert "train.step" not in {line["action"] for line in study.audit("west")}
