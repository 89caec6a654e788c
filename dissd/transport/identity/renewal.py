"""Renewing a coordinator's certificate without cutting off any site.

Its successor waits beside it, and the invitation vouches for both. Sites therefore have until the
old one's last days to accept.
"""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from dissd.support.files import read_bytes, write_atomically
from dissd.transport.identity import certificates

_DAYS = 365
_HANDOVER = timedelta(days=2)
"""So that no certificate expires under a running study."""


class ServerFiles(NamedTuple):
    certificate: Path
    key: Path

    @property
    def authority(self) -> Path:
        return self.certificate.with_name(certificates.AUTHORITY)

    @property
    def successor(self) -> "ServerFiles":
        return ServerFiles(*(path.with_name(f"next-{path.name}") for path in self))

    @property
    def handover(self) -> datetime | None:
        """When the successor takes over, if there is one."""
        if not self.successor.certificate.exists():
            return None
        ends = [item.not_valid_after_utc for item in _certificates_in(self.certificate)]
        return min(ends) - _HANDOVER if ends else datetime.now(UTC)

    def in_use(self) -> "ServerFiles":
        return self.successor if self.handover and self.handover <= datetime.now(UTC) else self

    def renew(self, host: str, *, overlap: bool) -> None:
        """Without `overlap`, the old certificate is neither used nor trusted from now on."""
        made, now = certificates.new_certificates([host], _DAYS), datetime.now(UTC)
        files: dict[Path, str | bytes] = {}
        place, trusted = self, list[x509.Certificate]()
        present = self.in_use()
        ends = [item.not_valid_after_utc for item in _certificates_in(present.certificate)]
        if overlap and ends and min(ends) > now and present.key.exists():
            files = dict(zip(self, map(read_bytes, present), strict=True))
            place = self.successor
            trusted = [a for a in _certificates_in(self.authority) if a.not_valid_after_utc > now]
        earlier = b"".join(item.public_bytes(Encoding.PEM) for item in trusted)
        files |= {
            place.key: made[certificates.KEY],
            place.certificate: made[certificates.CERTIFICATE],
            self.authority: earlier + made[certificates.AUTHORITY],
        }
        write_atomically(files, private=True)
        for path in self.successor if place is self else ():
            path.unlink(missing_ok=True)


def _certificates_in(path: Path) -> list[x509.Certificate]:
    """Those that can be read, since a damaged one is a reason to renew."""
    try:
        return x509.load_pem_x509_certificates(path.read_bytes())
    except (OSError, ValueError):
        return []
