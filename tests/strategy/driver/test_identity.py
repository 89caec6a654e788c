"""Whoever cannot prove a place on the roster is refused, and the honest sites carry on."""

import shutil
import threading
import tomllib
from contextlib import suppress
from functools import partial

import pytest
from rehearsing import edit, failure, finish, gap, speak_version, spoil_once, wait_for

from dissd.transport import codec, grpc
from dissd.transport.identity.certificates import create_certificates
from dissd.transport.identity.keys import create_key


def copy_of(study, name):
    """A second folder for a site, with no memory of the first."""
    folder = study.folder / "copy"
    shutil.copytree(
        study.site(name).parent, folder, ignore=shutil.ignore_patterns("state", "*.started")
    )
    return folder / "site.toml"


def test_an_unknown_key_learns_nothing(clinics, local_answer):
    study = clinics()
    stranger = copy_of(study, "west")
    edit(stranger, key="own.key")
    edit(stranger.with_name("roster.toml"), sites__west=create_key(stranger.with_name("own.key")))
    coordinator = study.serve()
    assert "key is not on the coordinator's roster" in failure(study.start("join", stranger), 4)
    assert gap(finish(coordinator, study.join_all()), local_answer) < 1e-8
    assert "refused a connection as 'west'" in coordinator.stderr
    log = (stranger.parent / "state" / "audit.jsonl").read_text()
    assert "query.hello" in log
    assert "query.describe" not in log
    assert '"study"' not in log


def test_a_second_connection_under_one_name(clinics, local_answer):
    study = clinics()
    coordinator, first = study.serve(), study.join("west")
    wait_for(coordinator, "site 'west' is connected")
    assert "already connected" in failure(study.start("join", copy_of(study, "west")), 4)
    assert "already running" in failure(study.join("west"), 2)
    assert gap(finish(coordinator, [first, *study.join_all(but="west")]), local_answer) < 1e-8


@pytest.mark.parametrize("how", ["altered", "replayed"])
def test_a_spoilt_reply_is_refused_and_asked_for_again(how, clinics, local_answer):
    study = clinics()
    sites = [study.join("west", partial(spoil_once, how)), *study.join_all(but="west")]
    coordinator = study.serve()
    assert gap(finish(coordinator, sites), local_answer) < 1e-8
    assert "site 'west' sent a reply that was replayed, altered" in coordinator.stderr
    assert "repeated" in [entry["outcome"] for entry in study.audit("west")]


def test_a_wrong_certificate_authority(clinics, local_answer):
    study = clinics()
    create_certificates(study.folder / "other", ["127.0.0.1"], 30)
    misled = copy_of(study, "west")
    edit(misled, authority=str(study.folder / "other" / "ca.crt"))
    coordinator = study.serve()
    assert "certificate" in failure(study.start("join", misled), 4)
    assert gap(finish(coordinator, study.join_all()), local_answer) < 1e-8


def test_a_coordinator_that_is_not_on_the_sites_roster(clinics):
    study = clinics()
    roster = study.site("west").with_name("roster.toml")
    edit(roster, coordinator=create_key(study.folder / "other.key"))
    study.serve()
    assert "not signed by the coordinator" in failure(study.join("west"), 4)


def test_a_site_with_another_roster(clinics):
    study = clinics()
    edit(study.site("west").with_name("roster.toml"), sites__north=None)
    study.serve()
    assert "roster differs" in failure(study.join("west"), 4)


def test_another_protocol_version_is_refused_by_name(clinics):
    study = clinics(timeout=6)
    study.join_all(but="west")
    coordinator, west = study.serve(), study.join("west", partial(speak_version, 1))
    assert "same release" in failure(west, 4)
    line = failure(coordinator, 4)
    assert "site 'west' not connected" in line
    assert "as 'west' was refused, as it runs dissd 0.1.0 (protocol version 1)" in line


@pytest.mark.parametrize(("version", "remedy"), [(2, "that site"), (99, "the coordinator")])
def test_status_names_the_site_with_another_release(clinics, version, remedy):
    study = clinics()
    status = study.start("status", study.study, "--wait", 100)
    west = study.join("west", partial(speak_version, version))
    wait_for(status, "refused a connection as 'west'")
    assert f"(protocol version {version})" in status.stderr
    assert f"upgrade {remedy}" in failure(west, 4)


def test_a_site_gives_its_name_to_an_older_coordinator(clinics):
    study = clinics()
    status = study.start("status", study.study, "--wait", 100, prepare=partial(speak_version, 2))
    study.join("west")
    wait_for(status, "refused a connection as 'west'")
    assert study.audit("west")[1]["outcome"] == "unverified"


@pytest.mark.parametrize("manner", ["silent", "babbling", "nameless"])
def test_a_client_that_is_no_site(manner, clinics, local_answer):
    study, asked, over = clinics(), [], threading.Event()
    coordinator = study.serve()
    wait_for(coordinator, "listening")
    address = grpc.Address.parse(tomllib.loads(study.study.read_text())["listen"])
    greeted = threading.Event()

    def answer(action, content):
        asked.append((action, dict(codec.header_of(content))))
        greeted.set()
        if manner == "silent":
            over.wait()
        header = {"site": "north" if manner == "babbling" else "", "version": 1, "roster": b"?"}
        return codec.assemble(header, {"own/x": codec.flower_array("uint8", (0, 2**62), b"")})

    def dial():
        with suppress(grpc.ConnectionLostError):
            grpc.dial(grpc.Route(address, (study.folder / "tls" / "ca.crt").read_bytes()), answer)

    thread = threading.Thread(target=dial, daemon=True)
    thread.start()
    assert greeted.wait(60)
    try:
        assert gap(finish(coordinator, study.join_all()), local_answer) < 1e-8
    finally:
        over.set()
    thread.join(60)
    assert {action for action, _ in asked} <= {"query.hello", "query.goodbye"}
    assert not any(word in str(asked) for word in ("dose", "south", study.folder.name))
