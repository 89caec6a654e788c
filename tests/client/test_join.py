"""Sites as services: silent links, proxies, certificates, exports and `dissd status`."""

import json
import os
import re
import signal
import tomllib
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from rehearsing import (
    die_at_round,
    edit,
    failure,
    finish,
    gap,
    pause_at,
    succeed,
    until,
    wait_for,
    with_environment,
)

from benchmarks.relay import Relay
from benchmarks.spying import hurry
from dissd.transport import grpc
from dissd.transport.identity.certificates import create_certificates
from dissd.transport.identity.keys import create_key, private_pem
from dissd.transport.proxy import proxy_from_environment


def port_of(study):
    return grpc.Address.parse(tomllib.loads(study.study.read_text())["listen"]).port


@pytest.fixture
def relay():
    made = []
    yield lambda *arguments: made.append(Relay(*arguments)) or made[-1]
    for one in made:
        one.close()


def certify(study, hosts, days=365):
    create_certificates(folder := study.folder / f"tls{days}", hosts, days)
    edit(
        study.study,
        tls={"certificate": str(folder / "server.crt"), "key": str(folder / "server.key")},
    )
    for name in study.names:
        study.site(name).with_name("ca.crt").write_bytes((folder / "ca.crt").read_bytes())


@pytest.mark.parametrize("when", ["idle", "answering"])
def test_a_site_dials_again_when_its_link_falls_silent(
    when, clinics, relay, local_answer, tmp_path
):
    study = clinics()
    firewall = relay(port_of(study))
    edit(study.site("west"), coordinator=f"127.0.0.1:{firewall.port}")
    coordinator = study.serve(prepare=hurry)
    west = study.join("west", partial(pause_at, "train.step", tmp_path))
    wait_for(coordinator, "site 'west' is connected")
    others = []
    if when == "answering":
        others = study.join_all(but="west")
        until((tmp_path / "reached").exists)
    assert firewall.forget()
    (tmp_path / "go").touch()
    wait_for(west, "the link fell silent")
    others = others or study.join_all(but="west")
    assert gap(finish(coordinator, [west, *others]), local_answer) < 1e-8


def test_a_silent_link_is_given_up_in_time_and_a_quiet_one_is_kept():
    assert 2 * grpc._SILENCE_MILLISECONDS / 1000 + grpc._PROBE_SECONDS < 90
    assert grpc._SILENCE_MILLISECONDS > 2 * grpc._KEEPALIVE_MILLISECONDS


def test_a_proxy_is_honoured_and_its_refusal_is_named(clinics, relay):
    study, host = clinics(), "coordinator.localhost"
    certify(study, [host, "127.0.0.1"])
    edit(study.site("west"), coordinator=f"{host}:{port_of(study)}")
    closed, proxy = (relay(port_of(study), words) for words in ("407 Who are you", "200 OK"))
    coordinator = study.serve()
    wait_for(coordinator, "listening")
    refused = study.join(
        "west", partial(with_environment, HTTPS_PROXY=f"ann:pw7@127.0.0.1:{closed.port}")
    )
    wait_for(refused, f"through the proxy 127.0.0.1:{closed.port}: the proxy answered 407")
    refused.kill()
    assert "pw7" not in refused.stderr
    edit(study.site("west"), proxy=f"127.0.0.1:{proxy.port}")
    west = study.join("west", partial(with_environment, NO_PROXY=host, no_proxy=host))
    finish(coordinator, [west, *study.join_all(but="west")])
    assert proxy.requests[0].startswith(f"CONNECT {host}:")


def test_no_proxy_and_loopback_are_spared(monkeypatch):
    monkeypatch.setattr(os, "environ", {"https_proxy": "proxy.test:3128", "NO_PROXY": ".nhs.test"})
    found = [proxy_from_environment(grpc.Address(h, 1)) for h in ("a.test", "a.nhs.test", "::1")]
    assert found == ["http://proxy.test:3128", None, None]
    os.environ["NO_PROXY"] = "a.test, 192.0.2.0/25,2001:db8::/32"
    hosts = ("192.0.2.7", "2001:db8::1", "192.0.2.200")
    found = [proxy_from_environment(grpc.Address(host, 1)) for host in hosts]
    assert found == [None, None, "http://proxy.test:3128"]


KEYS = {
    "P-521": lambda: ec.generate_private_key(ec.SECP521R1()),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
    "P-384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "RSA": lambda: rsa.generate_private_key(65537, 2048),
}


@pytest.mark.parametrize("kind", KEYS)
def test_a_certificate_works_or_is_refused_at_the_start(kind, clinics):
    study, key, now = clinics(), KEYS[kind](), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    period = now - timedelta(1), now + timedelta(99)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, *period)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), critical=False)
        .sign(key, None if kind == "Ed25519" else hashes.SHA256())
        .public_bytes(serialization.Encoding.PEM)
    )
    (study.folder / "tls" / "server.crt").write_bytes(certificate)
    (study.folder / "tls" / "server.key").write_bytes(private_pem(key))
    coordinator = study.serve()
    if kind in ("P-521", "Ed25519"):
        assert re.search("'tls.certificate'.*RSA, P-256 or P-384", failure(coordinator, 2))
        return
    study.site("west").with_name("ca.crt").write_bytes(certificate)
    edit(study.site("west"), coordinator=f"localhost:{port_of(study)}")
    study.join("west")
    wait_for(coordinator, "site 'west' is connected")


def test_a_service_outlasts_exports_certificates_and_rosters(clinics, tmp_path, local_answer):
    study, table = clinics(), tmp_path / "all.csv"
    for name in study.names:
        edit(study.site(name), timeout=0.1)
    sites = [study.stay(name) for name in study.names]
    wait_for(west := sites[-1], "waiting for the coordinator")

    whole = table.read_bytes()
    table.write_bytes(whole[: whole.index(b"\n", len(whole) - 400) - 1])
    wait_for(west, "ends in the middle of a line")
    table.write_bytes(whole)
    certify(study, ["127.0.0.1"], days=20)
    coordinator = study.serve()
    assert gap(finish(coordinator, []), local_answer) < 1e-8
    assert all("certificate expires on" in party.stderr for party in (west, coordinator))

    edit(study.study, key="new.key")
    edit(study.folder / "roster.toml", coordinator=create_key(study.folder / "new.key"))
    for name in study.names:
        study.site(name).with_name("roster.toml").write_text(
            (study.folder / "roster.toml").read_text()
        )
    wait_for(west, "dissd approve")
    for name in study.names:
        succeed(study.start("approve", study.site(name)))
    assert gap(finish(study.serve(), []), local_answer) < 1e-8

    os.kill(west.pid, signal.SIGTERM)
    assert west.wait() == 0
    assert west.stderr.endswith("stopped\n")
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:", line) for line in west.stderr.splitlines())


def test_status_says_who_is_ready_and_disturbs_nothing(clinics):
    study = clinics()
    edit(study.site("south"), policy__approval=True)
    sites = study.join_all(but="west")
    for site in sites:
        wait_for(site, "waiting for the coordinator")
    status = study.start("status", study.study, "--wait", 3)
    assert "sites 'south' and 'west'" in failure(status, 4)
    assert re.search(
        r"north +ready +600 exch.*\nsouth +connected .*approve.*\nwest +absent", status.stdout
    )

    succeed(study.start("approve", study.site("south"), "--study", study.study))
    coordinator = study.serve(prepare=partial(die_at_round, 4, "after"))
    for name in ("north", "south"):
        wait_for(coordinator, f"site '{name}' is connected")
    status = study.start("status", study.study, "--json")
    assert "site 'west'" in failure(status, 4)
    assert json.loads(status.stdout)["running"] == {"study": study.folder.name, "round": 2}

    sites.append(study.join("west"))
    assert coordinator.wait() == -signal.SIGKILL
    assert succeed(study.start("status", study.study)).count("597 exchanges left") == 3
    coordinator = study.serve()
    assert finish(coordinator, sites)["rounds"] - 1 == study.audit("west")[-1]["budget_spent"]
    assert "resuming" in coordinator.stderr
