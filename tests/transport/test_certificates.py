"""Renewing certificates without an outage, and wrong clocks."""

from contextlib import contextmanager
from datetime import datetime, timedelta

import pytest

from dissd.support.errors import InputError
from dissd.transport import grpc
from dissd.transport.address import Address
from dissd.transport.identity import certificates, renewal


@pytest.fixture
def files(tmp_path):
    made = renewal.ServerFiles(tmp_path / "server.crt", tmp_path / "server.key")
    made.renew("127.0.0.1", overlap=True)
    return made


@contextmanager
def clock_moved(days):
    class Moved(datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime.now(zone) + timedelta(days)

    with pytest.MonkeyPatch.context() as patch:
        for module in (certificates, renewal):
            patch.setattr(module, "datetime", Moved)
        yield


def admitted(files, *authorities):
    """Whether a site with each ca.crt can reach a coordinator with these files."""
    tls = grpc.Certificates(*(path.read_bytes() for path in files))
    listener = grpc.Listener(Address("127.0.0.1", 0), print, print, tls)
    try:
        return [grpc.probe(grpc.Route(listener.address, own)) is None for own in authorities]
    finally:
        listener.stop()


def test_sites_may_accept_a_renewal_in_their_own_time(files):
    old = files.authority.read_bytes()
    files.renew("127.0.0.1", overlap=True)
    new = files.authority.read_bytes()
    assert admitted(files.in_use(), old, new) == [True, True]
    with clock_moved(364):
        last_days = files.in_use()
    assert admitted(last_days, old, new) == [False, True]


def test_the_next_years_renewal_keeps_the_certificate_in_use(files):
    with clock_moved(340):
        files.renew("127.0.0.1", overlap=True)
    with clock_moved(690):
        used = [path.read_bytes() for path in files.in_use()]
        assert files.in_use() == files.successor
        files.renew("127.0.0.1", overlap=True)
        assert [path.read_bytes() for path in files.in_use()] == used
    assert files.authority.read_text().count("BEGIN") == 2


def test_a_revoked_certificate_is_trusted_no_more(files, tmp_path):
    stolen = renewal.ServerFiles(*(tmp_path / f"stolen-{path.name}" for path in files))
    for copy, path in zip(stolen, files, strict=True):
        copy.write_bytes(path.read_bytes())
    files.renew("127.0.0.1", overlap=True)
    files.renew("127.0.0.1", overlap=False)
    assert files.handover is None
    assert admitted(files, files.authority.read_bytes()) == [True]
    assert admitted(stolen, files.authority.read_bytes()) == [False]


@pytest.mark.parametrize(("days", "words"), [(-3, "valid only from"), (400, "has expired")])
def test_a_wrong_clock_is_named(files, days, words):
    with clock_moved(days), pytest.raises(InputError, match=f"{words}.*this machine's clock says"):
        certificates.read_certificates(files.authority)
