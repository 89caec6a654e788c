"""The files of a deployment: mistakes in them, their owners' commands, and stored formats."""

import json
import re
import shutil
import stat

import pytest
from helpers import FIXTURES, clinic
from rehearsing import edit, failure

from dissd.client.governance.policy import Policy
from dissd.client.site_file import load_site_file
from dissd.server.session import Session
from dissd.server.study_file import load_study_file
from dissd.transport.identity.roster import load_roster

FIXTURE = FIXTURES / "deployment-1"


def test_private_files_are_for_their_owner_alone(clinics):
    study = clinics()
    study.run()
    private = [p for p in study.folder.rglob("*") if p.suffix in (".key", ".sqlite", ".jsonl")]
    assert len(private) == 5 + 4 + 3
    assert {stat.S_IMODE(path.stat().st_mode) for path in private} == {0o600}
    study.site("west").with_name("site.key").chmod(0o644)
    assert "chmod 600" in failure(study.join("west"), 2)


STUDY_MISTAKES = [
    ({"format": None}, "'format'.*format = 1"),
    ({"format": 2}, "'format'.*upgrade"),
    ({"listen": None}, "'listen'.*missing"),
    ({"listen": 8470}, "'listen'.*text in quotes"),
    ({"listen": "nowhere"}, "'listen'.*host and a port"),
    ({"listen": "0.0.0.0:8470", "tls": None}, "'tls'.*plain text is refused"),
    ({"rooster": "x"}, "'rooster'.*did you mean 'roster'"),
    ({"roster": "none.toml"}, "'roster'.*none.toml"),
    ({"key": "sites/west/site.key"}, "'key'.*not the coordinator's"),
    ({"key": "tls/server.key"}, "'key'.*dissd keygen"),
    ({"tls__key": "coordinator.key"}, "'tls.key'.*not the private key"),
    ({"tls__certificate": "roster.toml"}, "'tls.certificate'.*not a certificate"),
    ({"timeout": -1}, "'timeout'.*positive"),
    ({"model__loss": "logit"}, "'model.loss'.*one of"),
    ({"model__los": "linear"}, "'model.los'.*did you mean 'loss'"),
    ({"model__formula": None}, "'model.formula'.*missing"),
    ({"model__master": "east"}, "'model.master'.*'north'"),
    ({"analyses": {"a": {}, "A": {}}}, "'analyses.A'.*overwrite"),
    ({"analyses": {"../a": {}}}, "'analyses.../a'.*names a folder"),
    ({"analyses__a__los": "huber"}, "'analyses.a.los'.*did you mean"),
    ({"analyses__a__kind": "guess"}, "'analyses.a.kind'.*one of fit"),
    ({"codebook": "none.toml"}, "'codebook'"),
    ({"pool__table": "pool.csv"}, "'pool.share_precision'.*set it to true"),
]
SITE_MISTAKES = [
    ({"name": None}, "'name'.*missing"),
    ({"name": "east"}, "'name'.*only the sites"),
    ({"name": "north"}, "'key'.*not the key"),
    ({"table": "none.csv"}, "'table'.*no such file"),
    ({"site_column": "ward"}, "'site_column'.*no row"),
    ({"coordinator": "https://example.invalid"}, "'coordinator'.*host and a port"),
    ({"coordinator": "example.invalid:8470", "authority": None}, "'authority'.*plain text"),
    ({"authority": "site.pub"}, "'authority'.*not a certificate"),
    ({"timeout": "long"}, "'timeout'.*a number"),
    ({"least_rows": 5}, "'least_rows'.*no such key"),
    ({"policy__least_row": 5}, "'policy.least_row'.*did you mean 'least_rows'"),
    ({"policy__least_rows": True}, "'policy.least_rows'.*whole number"),
    ({"policy__working_share": float("nan")}, "'policy.working_share'"),
    ({"policy__least_sites": 2}, "'policy.least_sites'.*3 or more"),
    ({"policy__allow": ["rows"]}, "'policy.allow'.*none of counts"),
    ({"policy__columns": ["age"]}, "'policy.outcomes'.*missing"),
    ({"policy__under_secure_sums__budget": 5}, "'policy.under_secure_sums.budget'"),
    (
        {"policy__under_secure_sums__study_wide": ["budget"]},
        "'policy.under_secure_sums.study_wide'",
    ),
    ({"proxy": "socks5://localhost:1"}, "'proxy'.*HTTP proxy"),
    ({"reading__decimal": ";"}, "'reading.decimal'"),
]


@pytest.mark.parametrize(
    ("command", "mistakes"), [("serve", STUDY_MISTAKES), ("join", SITE_MISTAKES)]
)
def test_a_mistake_names_its_key_and_the_remedy(command, mistakes, clinics):
    study = clinics(timeout=1)
    path = study.study if command == "serve" else study.site("west")
    original = path.read_text()
    for changes, words in mistakes:
        edit(path, **changes)
        line = failure(study.start(command, path), 2)
        assert re.search(f"{path.name}, {words}", line), line
        path.write_text(original)
    path.write_text(original + "[")
    assert "not valid TOML" in failure(study.start(command, path), 2)


def test_a_policy_hides_the_columns_that_it_does_not_list(clinics):
    path = clinics().site("west")
    edit(
        path,
        policy__columns=["AGE"],
        policy__outcomes=["y"],
        policy__under_secure_sums__least_rows=4,
    )
    file = load_site_file(path)
    assert file.table().columns == ("age", "y")
    assert (file.policy.limits.least_rows, file.policy.secure_limits.least_rows) == (10, 4)


def test_a_changed_roster_waits_for_the_sites_owner(clinics, tmp_path):
    study = clinics()
    study.run()
    assert study.start("keygen", tmp_path / "east.key").wait() == 0
    edit(
        study.site("west").with_name("roster.toml"), sites__east=(tmp_path / "east.pub").read_text()
    )
    assert "added site 'east'" in failure(study.join("west"), 2)
    approval = study.start("approve", study.site("west"))
    assert approval.wait() == 0
    assert "added site 'east'" in approval.stdout
    assert "east" in load_site_file(study.site("west")).open().credentials.roster.sites
    assert study.audit("west")[-1]["outcome"] == "approved"


def test_only_the_site_renews_its_budget(clinics):
    study = clinics()
    edit(study.site("west"), policy__budget=study.run()["rounds"])
    sites = study.join_all()
    assert "dissd reset" in failure(study.serve(), 2)
    assert [site.wait() for site in sites] == [2] * 3
    assert "budget" in failure(study.start("join", study.site("west"), "--dry-run", study.study), 2)
    assert study.start("reset", study.site("west")).wait() == 0
    assert study.run()["status"] == "converged"


def test_the_audit_log_shows_any_change(clinics):
    study = clinics()
    rounds = study.run()["rounds"]
    summary = study.start("audit", study.site("west"))
    assert summary.wait() == 0
    counts = {name: int(n) for n, name in re.findall(r"(\d+) x ([\w.]+)", summary.stdout)}
    assert counts["train.step"] > 1
    assert sum(counts.values()) == rounds
    assert "plain sums" not in summary.stdout
    path = study.site("west").with_name("state") / "audit.jsonl"
    lines = path.read_text().splitlines(keepends=True)
    changes = [
        lines[:3] + lines[4:],
        lines[:-1],
        [],
        [*lines[:3], lines[3].replace("sent", "kept"), *lines[4:]],
        [*lines[:-1], lines[-1].replace("ended", "began")],
    ]
    for changed in changes:
        path.write_text("".join(changed))
        assert "has been changed" in failure(study.start("audit", study.site("west")), 2)
    path.write_text("".join(lines) + '{"format": 1, "numb')  # As a power cut leaves it.
    study.run()
    assert study.start("audit", study.site("west")).wait() == 0


def test_a_dry_run_lists_the_messages_and_leaves_no_trace(clinics):
    study = clinics()
    dry_run = ("join", study.site("west"), "--dry-run", study.study)
    done = study.start(*dry_run)
    assert done.wait() == 0
    assert "train.step" in done.stdout
    assert "masked among 3 sites" in done.stdout
    assert not study.site("west").with_name("state").exists()
    edit(study.study, model__se="cluster")
    assert '"estimates"' in failure(study.start(*dry_run), 2)
    edit(study.study, model__se=None)
    edit(study.folder / "codebook.toml", columns__age__max=70)
    done = study.start(*dry_run)
    assert "'age'" in failure(done, 2)
    assert "Against the codebook" in done.stdout


def test_nothing_replaces_a_key(clinics, tmp_path):
    study = clinics()
    before = {path: path.read_bytes() for path in study.folder.rglob("*") if path.is_file()}
    keys = (
        "--coordinator",
        study.folder / "coordinator.pub",
        study.site("west").with_name("site.pub"),
    )
    for command in (
        ("keygen", study.folder / "coordinator.key"),
        ("certificates", study.folder / "tls", "--host", "localhost"),
        ("roster", study.folder / "roster.toml", *keys),
        ("scaffold", study.folder, tmp_path / "all.csv", "--outcome", "y"),
    ):
        assert "exists" in failure(study.start(*command), 2)
    assert before == {path: path.read_bytes() for path in before}


def test_a_site_name_cannot_leave_the_scaffolds_folder(clinics, tmp_path):
    study = clinics()
    clinic().replace("west", "../../west").to_csv(tmp_path / "odd.csv", index=False)
    model = (tmp_path / "odd.csv", "--site-column", "site", "--outcome", "y")
    assert "cannot name a folder" in failure(study.start("scaffold", tmp_path / "odd", *model), 2)
    assert not (tmp_path / "odd").exists()


def test_format_1_files_still_open(clinics, tmp_path):
    """A study that stopped in its third round: both files, keys, ledger, log and checkpoint."""
    folder = shutil.copytree(FIXTURE, tmp_path / "stored")
    for key in folder.rglob("*.key"):
        key.chmod(0o600)
    expected = json.loads((folder / "expected.json").read_text())
    assert load_roster(folder / "roster.toml").fingerprint == expected["roster"]
    with Session(load_study_file(folder / "study.toml"), "serve").open() as session:
        assert session.file.analyses[0].options.loss == "logistic"
        assert session.checkpoint().run == expected["run"]
        saved = list(session.checkpoint().rounds())
        assert len(saved) == expected["saved_rounds"]
        assert saved[0].answer.totals["counts"][0] == expected["rows"]
    member = load_site_file(folder / "sites" / "west" / "site.toml").open()
    assert (member.ledger.run.id, member.ledger.spent) == (expected["run"], expected["spent"])
    assert member.policy == Policy()
    audit = clinics().start("audit", folder / "sites" / "west" / "site.toml")
    assert audit.wait() == 0
    assert expected["head"] in audit.stdout
