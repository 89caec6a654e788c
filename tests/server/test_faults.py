"""Kills, restarts and time-outs end in the same answer or in a clear fault."""

import os
import signal
from functools import partial

import pandas as pd
import pytest
from rehearsing import die_at, die_at_round, edit, failure, finish, gap, wait_for

KILLED = -signal.SIGKILL


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize(
    "action", ["query.hello", "query.describe", "train.step", "query.intervals"]
)
def test_a_killed_site_rejoins(action, when, clinics, local_answer):
    study = clinics()
    coordinator, others = study.serve(), study.join_all(but="west")
    assert study.join("west", partial(die_at, action, when)).wait() == KILLED
    assert gap(finish(coordinator, [*others, study.join("west")]), local_answer) < 1e-8
    entries = [entry for entry in study.audit("west") if "round" in entry]
    repeats = [entry for entry in entries if entry["outcome"] == "repeated"]
    assert len(repeats) == (when == "after" and action != "query.hello")
    # One request never gets two different replies, which would lie under one mask.
    assert len({(e["request"], e["hash"]) for e in entries}) == len({e["request"] for e in entries})
    assert study.start("audit", study.site("west")).wait() == 0


@pytest.mark.parametrize(
    ("action", "flags"),
    [
        ("query.precision", ["--select", "sparse", "--sharded"]),
        ("query.local_start", ["--method", "paper", "--master", "west"]),
        ("train.paper_step", ["--method", "paper", "--master", "west"]),
        ("query.leave_out", ["--by-site"]),
    ],
)
def test_a_site_killed_in_the_other_phases(action, flags, clinics):
    study = clinics(*flags)
    for name in study.names:  # So that west, the smallest, computes its share too.
        edit(study.site(name), policy__allow=["precision", "local_start", "estimates"])
    undisturbed = study.run()
    coordinator, others = study.serve(), study.join_all(but="west")
    assert study.join("west", partial(die_at, action, "after")).wait() == KILLED
    assert finish(coordinator, [*others, study.join("west")]) == undisturbed


@pytest.mark.parametrize(("number", "when"), [(2, "before"), (4, "before"), (4, "after")])
def test_a_killed_coordinator_resumes_to_the_same_answer(number, when, clinics):
    study = clinics()
    undisturbed = study.run()
    sites = study.join_all()
    assert study.serve(prepare=partial(die_at_round, number, when)).wait() == KILLED
    coordinator = study.serve()
    assert finish(coordinator, sites) == undisturbed
    assert ("resuming" in coordinator.stderr) == (number > 2)
    sent = [e for e in study.audit("north") if e["outcome"] == "sent" and "round" in e]
    assert len(sent) == 2 * (undisturbed["rounds"] - 1)


def test_a_coordinator_killed_after_the_last_round_still_has_the_answer(clinics):
    study = clinics()
    undisturbed = study.run()
    sites = study.join_all()
    assert (
        study.serve(prepare=partial(die_at_round, undisturbed["rounds"], "after")).wait() == KILLED
    )
    for site in sites:
        site.kill()
    assert finish(study.serve(), []) == undisturbed


def test_a_changed_study_starts_afresh(clinics):
    study = clinics()
    sites = study.join_all()
    assert study.serve(prepare=partial(die_at_round, 4, "after")).wait() == KILLED
    edit(study.study, model__formula="y ~ age")
    coordinator = study.serve()
    assert len(finish(coordinator, sites)["terms"]) == 2
    assert "starting afresh" in coordinator.stderr


def test_an_absent_site_is_named_and_the_study_can_resume(clinics, local_answer):
    study = clinics(timeout=5)
    for name in study.names:
        edit(study.site(name), timeout=120)
    others = study.join_all(but="west")
    west = study.join("west", partial(die_at, "query.intervals", "before"))
    line = failure(study.serve(), 4)
    assert west.wait() == KILLED
    assert "site 'west' not connected" in line
    assert "north" not in line
    assert all("'west'" in failure(site, 4) for site in others)
    edit(study.study, timeout=60)
    coordinator = study.serve()
    assert gap(finish(coordinator, study.join_all()), local_answer) < 1e-8
    assert "resuming" in coordinator.stderr


def test_a_frozen_site_is_named(clinics):
    study = clinics(timeout=5)
    coordinator, west = study.serve(), study.join("west")
    wait_for(coordinator, "site 'west' is connected")
    os.kill(west.pid, signal.SIGSTOP)
    study.join_all(but="west")
    assert "no reply from site 'west'" in failure(coordinator, 4)


def test_a_site_gives_up_on_an_absent_coordinator(clinics):
    assert "nothing from the coordinator" in failure(clinics(timeout=1).join("west"), 4)


def test_a_table_that_changes_during_the_run_is_refused(clinics, tmp_path):
    study = clinics()
    coordinator, _ = study.serve(), study.join_all(but="west")
    assert study.join("west", partial(die_at, "train.step", "after")).wait() == KILLED
    frame = pd.read_csv(tmp_path / "all.csv")
    frame.drop(frame.index[frame.site == "west"][0]).to_csv(tmp_path / "all.csv", index=False)
    west = study.join("west")
    assert "site 'west': its table changed" in failure(coordinator, 2)
    assert "table changed" in failure(west, 2)
    assert study.run()["n"] == 599


def test_a_port_in_use(clinics):
    study = clinics()
    wait_for(study.serve(), "listening")
    assert "already running" in failure(study.serve(), 2)
    edit(study.study, state="elsewhere")
    assert "port is in use" in failure(study.serve(), 2)


def test_ctrl_c_ends_either_side_with_one_message(clinics):
    study = clinics()
    coordinator, west = study.serve(), study.join("west")
    wait_for(coordinator, "site 'west' is connected")
    for command in (west, coordinator):
        os.kill(command.pid, signal.SIGINT)
        assert command.wait() == 130
        assert "Traceback" not in command.stderr


def test_rounds_in_the_clear_do_not_resume_as_secure_ones(clinics):
    study = clinics()
    edit(study.study, secure_sums=False)
    for name in study.names:
        edit(study.site(name), policy__secure_sums=False)
    sites = study.join_all()
    assert study.serve(prepare=partial(die_at_round, 4, "after")).wait() == KILLED
    edit(study.study, secure_sums=True)
    coordinator = study.serve()
    finish(coordinator, sites)
    assert "starting afresh" in coordinator.stderr


def test_a_site_that_cannot_write_its_log_stops_and_keeps_the_cause(clinics):
    study = clinics()
    west = study.join("west")
    wait_for(west, "waiting for the coordinator")
    log = study.site("west").with_name("state") / "audit.jsonl"
    log.unlink()
    log.mkdir()
    coordinator = study.serve()
    assert "audit.jsonl" in failure(west, 2)
    assert "audit" not in coordinator.stderr
