"""One file each way: enrolments and invitations."""

import shutil
import tomllib

import pytest
from helpers import FIXTURES, clinic
from rehearsing import Rehearsal, edit, failure, finish, succeed

from benchmarks.forking import free_port
from dissd.client.site_file import load_site_file
from dissd.launch.enrolment import load_enrolment
from dissd.launch.invitation import accept
from dissd.server.study_file import load_study_file

FIXTURE = FIXTURES / "setup-1"


@pytest.fixture
def consortium(tmp_path):
    """Three enrolled sites and their coordinator."""
    study, frame = Rehearsal.stored(tmp_path / "study"), clinic()
    frame["patient_id"] = [f"Zq7{number}" for number in range(len(frame))]
    frame.loc[frame.index[frame.site == "west"][0], "ward"] = "Zq7rare"
    frame.to_csv(table := tmp_path / "all.csv", index=False)
    for name in ("north", "south", "west"):
        succeed(study.start("enrol", study.site(name).parent, table, "--site-column", "site"))
    sent = sorted(study.folder.glob("sites/*/*.enrolment.toml"))
    succeed(
        study.start("invite", study.folder, *sent, "--host", "localhost", "--port", free_port())
    )
    yield study
    study.close()


def test_no_secret_and_no_rare_value_travels(consortium):
    files = [
        *consortium.folder.glob("sites/*/*.enrolment.toml"),
        consortium.folder / "invitation.toml",
    ]
    travelling = "".join(path.read_text() for path in files)
    assert "ward" in travelling
    assert not any(words in travelling for words in ("PRIVATE", "Zq7", "patient_id"))


def test_a_later_invitation_changes_the_study_and_never_the_policy(consortium):
    study, invitation = consortium, consortium.folder / "invitation.toml"
    site = study.site("west")
    site.write_text(site.read_text() + "# Agreed by the board.\n")
    policy = load_site_file(site).policy
    succeed(study.start("invite", study.folder, "--formula", "y ~ age"))
    succeed(
        study.start(
            "invite", study.folder, "--analysis", "dose", "--formula", "y ~ dose", "--renew"
        )
    )
    assert "takes over on" in succeed(study.start("invite", study.folder))
    for name in study.names:
        assert "Analysis 'dose'" in succeed(study.start("accept", study.site(name), invitation))
    assert list(finish(study.serve(), study.join_all())["analyses"]) == ["main", "dose"]
    assert load_site_file(site).policy == policy
    assert site.read_text().endswith("# Agreed by the board.\n")

    succeed(study.start("keygen", study.folder / "east.key"))
    succeed(study.start("invite", study.folder, study.folder / "east.pub"))
    assert "added site 'east'" in failure(study.start("accept", site, invitation), 2)
    before, text = site.with_name("roster.toml").read_text(), invitation.read_text()
    for changes, words in (
        ({"roster__sites__west": None}, "does not list this site's key"),
        ({"study__codebook": "/etc/passwd"}, "'study.codebook'"),
        ({"policy__budget": 9999}, "'policy'"),
        ({"authority": "none"}, "not a certificate"),
        ({"format": 2}, "upgrade"),
    ):
        edit(invitation, **changes)
        assert words in failure(study.start("accept", site, invitation), 2)
        invitation.write_text(text)
    assert site.with_name("roster.toml").read_text() == before


def test_a_mistake_leaves_no_files(consortium, tmp_path):
    table, sent = tmp_path / "all.csv", sorted(consortium.folder.glob("sites/*/*.enrolment.toml"))
    for command, words in (
        (("enrol", table, "--column", "agee", "--outcome", "y"), "agee"),
        (("enrol", table, "--allow", "rows"), "none of counts"),
        (("invite", *sent), "--host"),
        (("invite", *sent, "--host", "localhost", "--loss", "logit"), "--loss"),
        (("invite", *sent, "--host", "localhost", "--outcome", "y", "--master", "east"), "east"),
        (("invite", *sent, sent[0], "--host", "localhost"), "same name"),
    ):
        assert words in failure(consortium.start(command[0], tmp_path / "new", *command[1:]), 2)
        assert not (tmp_path / "new").exists()


def test_invite_refuses_a_roster_too_small_for_secure_sums(consortium):
    edit(consortium.folder / "roster.toml", sites__west=None)
    before = (consortium.folder / "invitation.toml").read_text()
    assert "secure_sums" in failure(consortium.start("invite", consortium.folder), 2)
    assert (consortium.folder / "invitation.toml").read_text() == before


def test_format_1_still_opens(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "west")
    (folder / "site.key").chmod(0o600)
    enrolment = load_enrolment(folder / "west.enrolment.toml")
    assert enrolment.columns.entry("ward").levels == ("a", "b", "c")
    study = load_study_file(
        accept(load_site_file(folder / "site.toml"), folder / "invitation.toml")
    )
    assert study.analyses[0].options.formula == "y ~ age + ward"
    assert tomllib.loads((folder / "roster.toml").read_text())["sites"]["west"] == enrolment.key
