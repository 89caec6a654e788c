"""A study's TLS certificates: an authority of its own, and one certificate for the coordinator."""

import ipaddress
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dissd.support.errors import InputError
from dissd.support.files import read_bytes, refuse_to_replace, write_atomically
from dissd.transport.identity.keys import private_pem, read_private

AUTHORITY, CERTIFICATE, KEY = "ca.crt", "server.crt", "server.key"

_CURVES = ("secp256r1", "secp384r1")
_NOTICE = timedelta(days=30)
_CLOCK_SLACK = timedelta(days=1)


def create_certificates(folder: Path, hosts: Sequence[str], days: int) -> None:
    made = {folder / name: data for name, data in new_certificates(hosts, days).items()}
    refuse_to_replace(*made)
    write_atomically({folder / KEY: made.pop(folder / KEY)}, private=True)
    write_atomically(made)


def new_certificates(hosts: Sequence[str], days: int) -> dict[str, bytes]:
    """The authority's key is never written, so it can never vouch for anyone else."""
    names = x509.SubjectAlternativeName([_name_of(host) for host in hosts])
    own, server = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    signs_only = x509.KeyUsage(False, False, False, False, False, True, False, False, False)
    authority = (
        _builder("dissd study authority", own, own, days)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(signs_only, critical=True)
    )
    certificate = (
        _builder("dissd coordinator", server, own, days)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(names, critical=False)
    )
    return {KEY: private_pem(server)} | {
        name: builder.sign(own, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
        for name, builder in ((AUTHORITY, authority), (CERTIFICATE, certificate))
    }


def read_certificates(path: Path) -> bytes:
    return parse_certificates(read_bytes(path), f"'{path}'")


def parse_certificates(data: bytes, called: str) -> bytes:
    """PEM certificates, of which at least one is still valid."""
    try:
        found = x509.load_pem_x509_certificates(data)
    except ValueError:
        raise InputError(f"{called} is not a certificate; see `dissd certificates`") from None
    if all(problems := [_untimely(item) for item in found]):
        raise InputError(f"{called} {problems[-1]}")
    return b"".join(item.public_bytes(serialization.Encoding.PEM) for item in found)


def clock_reading() -> str:
    return f"this machine's clock says {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"


def _untimely(certificate: x509.Certificate) -> str | None:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if datetime.now(UTC) < start:
        return (
            f"is valid only from {start:%Y-%m-%d}, and {clock_reading()}; set the clock here, or "
            "else where the certificate was made"
        )
    if datetime.now(UTC) > end:
        return (
            f"has expired, on {end:%Y-%m-%d}, and {clock_reading()}; if the clock is right, the "
            "coordinator runs `dissd invite --renew`"
        )
    return None


def expiry_warning(certificates: bytes, *, is_chain: bool) -> str | None:
    """Words for the last month. A chain lasts until its first end, and authorities their last."""
    ends = [item.not_valid_after_utc for item in x509.load_pem_x509_certificates(certificates)]
    end = min(ends) if is_chain else max(ends)
    if end - datetime.now(UTC) > _NOTICE:
        return None
    return (
        f"warning: the study's certificate expires on {end:%Y-%m-%d}; the coordinator makes a new "
        "one with `dissd invite --renew`, and each site takes it with `dissd accept`"
    )


def check_server_certificate(certificate: bytes) -> None:
    """gRPC starts with any kind of key, but then fails each handshake with most."""
    leaf = x509.load_pem_x509_certificates(certificate)[0]
    key = leaf.public_key()
    is_curve = isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in _CURVES
    if not (is_curve or isinstance(key, rsa.RSAPublicKey)):
        raise InputError(
            "gRPC cannot use its kind of key; get a certificate with an RSA, P-256 or P-384 key, "
            "or make one with `dissd certificates`"
        )
    if problem := _untimely(leaf):
        raise InputError(f"it {problem}")


def read_server_key(path: Path, certificate: bytes) -> bytes:
    data = read_private(path)
    try:
        public = serialization.load_pem_private_key(data, password=None).public_key()
    except (ValueError, TypeError, UnsupportedAlgorithm):
        public = None
    if public != x509.load_pem_x509_certificates(certificate)[0].public_key():
        raise InputError(f"'{path}' is not the private key of the certificate; use {KEY}")
    return data


def _name_of(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not (host.isascii() and host.replace(".", "").replace("-", "").isalnum()):
            raise InputError(f"{host!r} is neither a host's name nor an IP address") from None
        return x509.DNSName(host)


def _builder(
    subject: str, key: ec.EllipticCurvePrivateKey, issuer: ec.EllipticCurvePrivateKey, days: int
) -> x509.CertificateBuilder:
    issued_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer.public_key())
    mark = (issued_by.key_identifier or b"").hex()[:8]  # Two authorities may be trusted at once.

    def name(text: str) -> x509.Name:
        return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"{text} {mark}")])

    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(name(subject))
        .issuer_name(name("dissd study authority"))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SLACK)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(issued_by, critical=False)
    )
