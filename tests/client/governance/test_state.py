"""A site's state folder: it holds nothing of a patient, and its loss never loosens anything."""

import json
import shutil
import sqlite3
from contextlib import closing
from functools import partial

import pytest
from helpers import FIXTURES
from rehearsing import (
    die_at,
    die_at_round,
    edit,
    failure,
    fill_disk_at,
    finish,
    gap,
    succeed,
    wait_for,
)

import dissd
from benchmarks.spying import note_secrets, noted_secrets, residue
from dissd.client.governance.ledger import Ledger
from dissd.client.site_app import SiteContext, hosted_app
from dissd.client.site_file import hospital, load_site_file
from dissd.server.grids.local import LocalGrid
from dissd.server.session import Session
from dissd.server.study_file import load_study_file
from dissd.strategy.strategy import run_analysis

STOPPED = FIXTURES / "deployment-1-stopped" / "sites" / "west"


def spy_and_die(notes):
    note_secrets(notes)
    die_at("query.intervals", "after")


@pytest.mark.parametrize("ending", ["an answer", "a refusal", "abandoned", "killed"])
def test_no_key_and_no_residual_stays_on_disk(ending, clinics, tmp_path):
    study, notes = clinics(), tmp_path / "notes"
    if ending == "a refusal":
        edit(study.site("north"), policy__most_exchanges=3)
    west = study.join("west", partial(spy_and_die if ending == "killed" else note_secrets, notes))
    study.join_all(but="west")
    dying = partial(die_at_round, 5, "after") if ending == "abandoned" else None
    coordinator = study.serve(prepare=dying)
    assert (coordinator if dying else west).wait() == {"an answer": 0, "a refusal": 2}.get(
        ending, -9
    )
    secrets = noted_secrets(notes)
    assert len(secrets) >= 3
    assert residue(study.folder.rglob("*"), secrets) == []
    assert residue([notes], secrets) == [notes]


def test_sites_that_open_anew_for_each_message_as_on_a_supernode(clinics, tmp_path, local_answer):
    study = clinics()
    edit(study.study, analyses={"one": {}, "two": {"formula": "y ~ age"}})
    nodes = [SiteContext(hospital(study.site(name)), k) for k, name in enumerate(study.names, 2)]
    with Session(load_study_file(study.study), "flower").open() as session:
        session.run(partial(run_analysis, LocalGrid(hosted_app, nodes)), tmp_path / "out", False)
    assert gap(dissd.load(tmp_path / "out" / "one").to_dict(), local_answer) < 1e-8
    with closing(load_site_file(study.site("west")).ledger()) as ledger:
        assert (ledger.run, ledger.masking_key, ledger.last_reply()) == (None, None, None)


def test_a_supernodes_key_goes_with_its_run(tmp_path):
    ledger, key = Ledger(tmp_path), bytes(range(32))
    ledger.keep_masking_key(key)
    assert residue(tmp_path.iterdir(), [key])
    ledger.suspend_run()
    assert not residue(tmp_path.iterdir(), [key])


@pytest.mark.parametrize("has_ended", [False, True])
def test_a_ledger_of_the_first_release_is_cleaned_on_opening(has_ended, tmp_path):
    state = shutil.copytree(STOPPED / "state", tmp_path / "state")
    with closing(sqlite3.connect(state / "ledger.sqlite", isolation_level=None)) as old:
        values = dict(old.execute("SELECT * FROM entries"))
        if has_ended:  # As that release ended a run.
            old.execute("PRAGMA secure_delete = OFF")
            old.execute("DELETE FROM entries WHERE key LIKE 'run/%'")
    secrets = [value[:32] for key, value in values.items() if key.startswith("run/slope/")]
    secrets.append(bytes.fromhex(json.loads(values["run/state"])["secret"]))
    assert residue(state.iterdir(), secrets)
    ledger = Ledger(state, resident=not has_ended)
    assert not residue(state.iterdir(), secrets)
    assert ledger.spent == json.loads(values["budget"])["spent"] > 0
    assert len(ledger.inherited.get("slope", ())) == (0 if has_ended else len(secrets) - 1)


def test_a_restarted_site_still_compares_with_its_earlier_replies(clinics, tmp_path):
    study, notes = clinics(), tmp_path / "notes"
    coordinator, others = study.serve(), study.join_all(but="west")
    assert study.join("west", partial(die_at, "query.intervals", "before")).wait() == -9
    record = finish(coordinator, [*others, study.join("west", partial(note_secrets, notes))])
    # A new key, and the residuals of every round after the description.
    assert len(noted_secrets(notes)) == 1 + record["rounds"] - 3  # The last reply has no sums.
    spent = {study.audit(name)[-1]["budget_spent"] for name in study.names}
    assert spent == {record["rounds"] - 1}


def test_damaged_state_is_refused_and_recovery_renews_nothing(clinics, tmp_path):
    study = clinics()
    site, state = study.site("west"), study.site("west").with_name("state")
    ledger, log = state / "ledger.sqlite", state / "audit.jsonl"
    spent = study.run()["rounds"] - 1
    older = ledger.read_bytes()
    study.run()
    backup = shutil.copytree(state, tmp_path / "backup")
    lines = log.read_text().splitlines(keepends=True)
    damages = [
        (ledger.unlink, "missing or empty", 2 * spent),
        (partial(ledger.write_bytes, b""), "missing or empty", 2 * spent),
        (partial(ledger.write_bytes, b"not a ledger" * 99), "restore", 2 * spent),
        (partial(ledger.write_bytes, older), "older than", 2 * spent),
        (partial(log.write_text, "".join(lines[:-2])), "ends after", 600),
        (log.unlink, "moved or removed", 600),
        (partial(shutil.rmtree, state), "has run before", 600),
    ]
    for damage, words, afterwards in damages:
        damage()
        for command in ("join", "audit", "reset")[: 3 if damage == ledger.unlink else 2]:
            assert words in failure(study.start(command, site), 2)
        succeed(study.start("recover", site))
        with closing(load_site_file(site).ledger()) as recovered:
            assert recovered.spent == afterwards
            assert bool(recovered.roster["sites"]) == (afterwards < 600)
        if state.exists():
            shutil.rmtree(state)
        shutil.copytree(backup, state)
    assert "nothing was changed" in succeed(study.start("recover", site))
    shutil.rmtree(state)
    succeed(study.start("recover", site))
    assert "dissd approve" in failure(study.join("west"), 2)
    for command in ("approve", "reset"):
        succeed(study.start(command, site))
    assert study.run()["status"] == "converged"


def test_a_running_site_backs_up_rotates_and_stops_sending_without_its_log(clinics, tmp_path):
    study = clinics()
    site, state = study.site("west"), study.site("west").with_name("state")
    west, *_ = (study.stay(name) for name in reversed(study.names))
    spent = finish(study.serve(), [])["rounds"] - 1
    (tmp_path / "backup").mkdir()
    for name in ("ledger.sqlite", "audit.jsonl"):
        shutil.copy(state / name, tmp_path / "backup")
    with closing(Ledger(tmp_path / "backup")) as restored:
        restored.check_log(in_full=True)
        assert restored.spent == spent

    succeed(study.start("audit", site, "--rotate"))
    archive = shutil.move(*state.glob("audit-to-*.jsonl"), tmp_path)
    finish(study.serve(), [])
    follows = study.audit("west")[0]["previous"]
    assert succeed(study.start("audit", site, "--archive", archive)).split()[-1] == follows
    assert f"{2 * spent} of the budget" in succeed(study.start("audit", site))

    (state / "audit.jsonl").rename(tmp_path / "moved")
    coordinator = study.serve()
    wait_for(west, "moved or removed")
    assert not (state / "audit.jsonl").exists()
    assert "query.describe" not in coordinator.stderr
    (tmp_path / "moved").rename(state / "audit.jsonl")
    finish(coordinator, [])


def test_a_full_disk_is_not_called_tampering(clinics, local_answer):
    study = clinics()
    coordinator, others = study.serve(), study.join_all(but="west")
    west = study.join("west", partial(fill_disk_at, "train.step"))
    assert "No space left" in failure(west, 2)
    assert gap(finish(coordinator, [*others, study.join("west")]), local_answer) < 1e-8
    assert "site 'west' says that its site's files cannot be used" in coordinator.stderr
    assert "altered" not in coordinator.stderr
