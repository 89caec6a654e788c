"""A study's TLS certificates: an authority of its own, and one certificate for the coordinator."""

import ipaddress
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dissd.support.errors import InputError
from dissd.support.files import read_bytes, refuse_to_replace, write_atomically
from dissd.transport.identity.keys import private_pem, read_private

AUTHORITY, CERTIFICATE, KEY = "ca.crt", "server.crt", "server.key"

_CLOCK_SLACK = timedelta(days=1)


def create_certificates(folder: Path, hosts: Sequence[str], days: int) -> None:
    """The authority's key is never written, so it can never vouch for anyone else."""
    names = x509.SubjectAlternativeName([_name_of(host) for host in hosts])
    refuse_to_replace(*(folder / name for name in (AUTHORITY, CERTIFICATE, KEY)))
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
    write_atomically({folder / KEY: private_pem(server)}, private=True)
    write_atomically(
        {
            folder / name: builder.sign(own, hashes.SHA256()).public_bytes(
                serialization.Encoding.PEM
            )
            for name, builder in ((AUTHORITY, authority), (CERTIFICATE, certificate))
        }
    )


def read_certificates(path: Path) -> bytes:
    """A file of PEM certificates, of which at least one is still valid."""
    try:
        found = x509.load_pem_x509_certificates(read_bytes(path))
    except InputError:
        raise
    except ValueError:
        raise InputError(f"'{path}' is not a certificate; see `dissd certificates`") from None
    if all(item.not_valid_after_utc < datetime.now(UTC) for item in found):
        raise InputError(f"'{path}' has expired; make new ones with `dissd certificates`")
    return b"".join(item.public_bytes(serialization.Encoding.PEM) for item in found)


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
    def name(text: str) -> x509.Name:
        return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])

    now = datetime.now(UTC)
    issued_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer.public_key())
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
