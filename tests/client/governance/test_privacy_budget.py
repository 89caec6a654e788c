"""A private study in real processes: no kill draws twice, and nothing renews the budget."""

import os
import shutil
import signal
import sqlite3
import tomllib
from contextlib import closing
from functools import partial

import pytest
import tomli_w
from helpers import FIXTURES, clinic
from privacy_helpers import CODEBOOK, FORMULA, never_wait
from rehearsing import Rehearsal, die_at_round, edit, failure, finish, succeed

import dissd
from benchmarks.forking import free_port
from dissd.client.answers.private import noise
from dissd.client.governance import audit
from dissd.client.governance.ledger import Ledger
from dissd.client.governance.private_site import PrivateSite
from dissd.client.site_file import load_site_file
from dissd.launch.private_dry_run import has_answered_exactly
from dissd.numerics import zcdp

KILLED = -signal.SIGKILL
PRICE = pytest.approx(zcdp.cost_for(8, 1e-6), abs=50)


@pytest.fixture(autouse=True)
def _prompt(monkeypatch):
    def join(self, name, prepare=never_wait):
        return self.start("join", self.site(name), prepare=prepare)

    monkeypatch.setattr(Rehearsal, "join", join)


@pytest.fixture
def study(rehearse, tmp_path):
    """Three sites, each with the budget for one study at ε = 8."""
    clinic("huber", rows=3000).to_csv(tmp_path / "all.csv", index=False)
    (tmp_path / "codebook.toml").write_text(tomli_w.dumps(CODEBOOK))
    model = ["--formula", FORMULA, "--loss", "huber", "--codebook", tmp_path / "codebook.toml"]
    made = rehearse(tmp_path / "all.csv", "--site-column", "site", *model, "--private", 8)
    for name in made.names:
        edit(made.site(name), policy__privacy__reply_seconds=3600)
    return made


def spent(study, name="west"):
    with closing(load_site_file(study.site(name)).ledger()) as ledger:
        return ledger.privacy_spent


def format_of(study, name="west"):
    with closing(sqlite3.connect(study.site(name).parent / "state" / "ledger.sqlite")) as ledger:
        return ledger.execute("PRAGMA user_version").fetchone()[0]


def note_draws(path, phase=None, call=1):
    """For a site's process: note each draw, and be killed at a phase of some private request."""
    never_wait()
    with_noise, calls = noise.with_noise, []

    def note(sums, scale):
        with path.open("a") as file:
            file.write("drawn\n")
        return with_noise(sums, scale)

    noise.with_noise = note
    if phase is None:
        return
    owner, name, when = {
        "asked": (PrivateSite, "_answer", "before"),
        "drawn": (Ledger, "commit_draw", "before"),
        "charged": (Ledger, "commit_draw", "after"),
        "tallied": (audit, "append", "before"),
        "logged": (audit, "append", "after"),
        "ready": (PrivateSite, "respond", "after"),
    }[phase]
    original = getattr(owner, name)

    def wrapped(*arguments):
        is_courtesy = "query.hello" in (arguments[1], getattr(arguments[-1], "get", str)("action"))
        calls.extend([] if is_courtesy else [name])
        if (len(calls), when) != (call, "before"):
            result = original(*arguments)
        if len(calls) == call:
            os.kill(os.getpid(), signal.SIGKILL)
        return result

    setattr(owner, name, wrapped)


def test_kills_at_every_phase_end_with_one_draw_for_each_charge(study, tmp_path):
    def join(name, *death):
        return study.join(name, partial(note_draws, tmp_path / f"{name}.draws", *death))

    others = [join("north"), join("south")]
    coordinator = study.serve(prepare=partial(die_at_round, 7, "before"))
    # A new process first repeats the round in hand, so its second request is a new round.
    deaths = [("ready", 1), ("asked", 2), ("charged", 1), ("tallied", 2), ("logged", 2)]
    for death in [*deaths, ("drawn", 1), ("ready", 2)]:
        assert join("west", *death).wait() == KILLED
    west = join("west")
    assert coordinator.wait() == KILLED
    assert study.serve(prepare=partial(die_at_round, 9, "after")).wait() == KILLED
    record = finish(study.serve(), [*others, west])

    releases = record["privacy"]["releases"]
    for name in study.names:
        entries = [entry for entry in study.audit(name) if "draw" in entry]
        assert len(entries) > record["rounds"]
        assert len({(e["round"], e["draw"]) for e in entries}) == record["rounds"] - 1
        assert spent(study, name) == PRICE
        # Only the draw that died with its process, uncharged and unseen, was made again.
        lost = 3 * (name == "west")
        assert (tmp_path / f"{name}.draws").read_text().count("drawn") == len(releases) + lost
    terms = {term["name"]: term for term in record["terms"]}
    assert abs(terms["dose"]["estimate"] + 0.3) < 7 * terms["dose"]["se"] < 0.3
    assert (record["privacy"]["honest_sites"], record["rounds"]) == (2, 10)
    assert "ρ = 1.05" in succeed(study.start("audit", study.site("west")))


def test_nothing_renews_the_budget(study, tmp_path):
    site, state = study.site("west"), study.site("west").parent / "state"
    edit(site, policy__privacy__tally="state/spent")
    assert "outside the state folder" in failure(study.start("audit", site), 2)
    edit(site, policy__privacy__tally=None)
    shown = succeed(study.start("join", site, "--dry-run", study.study))
    assert "It costs ρ = 1.05" in shown
    assert "This study would leave ρ = 0.0000 (ε = 0)" in shown
    assert "exact requests" not in shown
    shutil.copytree(state, tmp_path / "backup")
    sites = study.join_all()
    assert succeed(study.start("status", study.study)).count("privacy budget of ε = 8") == 3
    finish(study.serve(), sites)

    def is_spent():
        refusal = failure(study.start("join", site, "--dry-run", study.study), 2)
        return "nothing renews it" in refusal and spent(study) >= zcdp.cost_for(8, 1e-6) - 50

    assert "stays as it was" in succeed(study.start("reset", site))
    clinic("huber", rows=3000, seed=1).to_csv(tmp_path / "all.csv", index=False)
    assert "leaves ρ = 0.0000" in succeed(study.start("audit", site, "--rotate"))
    assert is_spent()
    sites = study.join_all()
    assert "privacy budget has ρ = 0.0000" in failure(study.serve("--fresh"), 2)
    assert all(command.wait() == 2 for command in sites)

    tally = site.with_suffix(".spent").read_text()
    site.with_suffix(".spent").unlink()
    (state / "ledger.sqlite").unlink()
    edit(site, policy__privacy__epsilon=9)
    succeed(study.start("recover", site))
    assert spent(study) == PRICE

    shutil.rmtree(state)
    assert "are gone" in failure(study.join("west"), 2)
    succeed(study.start("recover", site))
    assert spent(study) == zcdp.cost_for(9, 1e-6)

    shutil.rmtree(state)
    shutil.copytree(tmp_path / "backup", state)
    assert spent(study) == 0
    site.with_suffix(".spent").write_text("")
    assert "tally" in failure(study.start("recover", site), 2)
    site.with_suffix(".spent").write_text(tally)
    assert is_spent()

    edit(site, policy__privacy=None)
    edit(study.study, model__private=None, model__method=None, model__honest_sites=None)
    assert "put [policy.privacy] back" in failure(
        study.start("join", site, "--dry-run", study.study), 2
    )
    assert "would be exact" in failure(
        study.start("join", study.site("north"), "--dry-run", study.study), 2
    )


def test_no_privacy_is_spent_on_a_study_that_cannot_be_paid_in_full(study):
    edit(study.study, analyses={"first": {}, "second": {}})
    study.join_all()
    assert "nothing renews it" in failure(study.serve(), 2)
    assert not any("draw" in entry for name in study.names for entry in study.audit(name))


def test_from_enrolment_to_two_approved_analyses(tmp_path):
    frame, study = clinic("huber", rows=3000), Rehearsal.stored(tmp_path / "study")
    (tmp_path / "codebook.toml").write_text(tomli_w.dumps(CODEBOOK))
    run = lambda *arguments: succeed(study.start(*arguments))  # noqa: E731
    try:
        for name, rows in frame.assign(patient=frame.index % 2500).groupby("site"):
            rows.drop(columns="site").to_csv(table := tmp_path / f"{name}.csv", index=False)
            budget = ("--private", 20, "--patient", "patient", "--approval")
            budget += ("--tally", tmp_path / f"{name}.tally")
            run("enrol", study.site(name).parent, table, *budget)
            edit(study.site(name), policy__privacy__reply_seconds=3600)
        enrolments = list(tmp_path.rglob("*.enrolment.toml"))
        assert not any(tomllib.loads(path.read_text())["columns"] for path in enrolments)
        place = (
            "--host",
            "127.0.0.1",
            "--port",
            free_port(),
            "--codebook",
            tmp_path / "codebook.toml",
        )
        model = ("--loss", "huber", "--private", 8)
        run("invite", study.folder, *enrolments, *place, *model, "--formula", FORMULA)
        run("invite", study.folder, *model, "--formula", "y ~ age", "--analysis", "age")
        exact = study.start("invite", study.folder, "--formula", "y ~ dose", "--analysis", "dose")
        assert "would void" in failure(exact, 2)
        assert load_site_file(study.site("west")).tally == tmp_path / "west.tally"
        for name in study.names:
            shown = run("accept", study.site(name), study.folder / "invitation.toml")
            assert "holds if 2 of the roster's 3 sites" in shown
            assert "as they repeat a patient" in shown
            assert name != "west" or "nobody has approved" in failure(study.join(name), 2)
            run("approve", study.site(name))
            run("approve", study.site(name), "--study", study.study)
        # An approval outlasts a new export, but does not cover a larger ε.
        frame[frame.site == "west"].assign(patient=lambda rows: rows.index)[1:].to_csv(
            table, index=False
        )
        records = study.run()["analyses"]
        assert [len(record["terms"]) for record in records.values()] == [5, 2]
        assert spent(study) / 2 == PRICE
        assert len(list(study.site("west").parent.glob("state/results/*/report.html"))) == 2
        edit(
            study.study, analyses=None, model={"formula": "y ~ age", "loss": "huber", "private": 9}
        )
        study.join_all()
        assert "has not approved this study" in failure(study.serve(), 2)
        edit(study.study, model__honest_sites=3)
        assert "the sites will assume 2" in failure(study.serve(), 2)
        edit(study.site("west").with_name("roster.toml"), honest_sites=3)
        assert "must be honest are now 3" in run("approve", study.site("west"))
    finally:
        study.close()


def test_a_ledger_of_the_first_release_takes_a_budget_and_keeps_the_rest(tmp_path):
    shutil.copytree(FIXTURES / "deployment-1", tmp_path / "study")
    study = Rehearsal.stored(tmp_path / "study")
    file = load_site_file(study.site("west"))
    assert has_answered_exactly(file.state / "audit.jsonl")
    with closing(file.ledger()) as ledger:
        before = ledger.spent, ledger.roster
        assert (ledger.privacy_spent, format_of(study)) == (0, 1)
        with ledger.transaction():
            ledger.spend_privacy(5)
            ledger.spend_privacy(3)
    with closing(file.ledger()) as ledger:
        assert (ledger.spent, ledger.roster) == before
        # An earlier release opens only format 1, and so cannot ignore what was spent.
        assert (ledger.privacy_spent, format_of(study)) == (5, 2)


def test_the_stored_files_of_a_private_site_open(tmp_path):
    shutil.copytree(FIXTURES / "private-1", tmp_path / "study")
    study = Rehearsal.stored(tmp_path / "study")
    file = load_site_file(study.site("west"))
    assert (file.policy.privacy.epsilon, file.roster().honest_sites) == (8, 2)
    assert (spent(study), format_of(study)) == (PRICE, 2)
    result = dissd.load(study.folder / "result.json")
    assert result.to_dict()["settings"]["roster"] == file.roster().fingerprint
    assert "ε = 8" in result.summary()
