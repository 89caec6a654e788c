"""A running site's files: read when they change, and never while they are being written."""

import logging
import os
import time
from contextlib import suppress
from pathlib import Path

from dissd.client.governance.governed_site import GovernedSite
from dissd.client.site_file import SiteFile, load_site_file
from dissd.support.errors import InputError
from dissd.transport import grpc
from dissd.transport.address import Address
from dissd.transport.identity.certificates import expiry_warning, read_certificates
from dissd.transport.proxy import proxy_from_environment, proxy_url

_SETTLING_SECONDS = 3.0
_A_DAY = 86_400.0

_log = logging.getLogger("dissd.progress")


def route_of(file: SiteFile) -> grpc.Route:
    settings = file.settings
    with settings.about("coordinator"):
        remedy = 'run `dissd accept`, or add it as "host:port"'
        address = Address.parse(settings.need("coordinator", str, remedy))
    path = settings.path("authority")
    if path is None and not address.is_loopback:
        raise settings.error(
            "authority",
            "it is missing, and plain text is refused except on loopback; set it to the path of "
            "the study's ca.crt",
        )
    with settings.about("authority"):
        authority = None if path is None else read_certificates(path)
    if (proxy := settings.get("proxy", str)) is None:
        return grpc.Route(address, authority, proxy_from_environment(address))
    with settings.about("proxy"):
        return grpc.Route(address, authority, proxy_url(proxy) if proxy else None)


class Premises:
    """The open site and its route. A `careful` one waits until an export has ended."""

    def __init__(self, file: SiteFile, *, careful: bool) -> None:
        self.file, self._careful = file, careful
        self._open: tuple[GovernedSite, grpc.Route] | None = None
        self._stamps: object = None
        self._ended_in_newline = False
        self._next_warning = 0.0

    @property
    def has_changed(self) -> bool:
        return self.file.stamps() != self._stamps

    def current(self) -> tuple[GovernedSite, grpc.Route]:
        if self._open and self.has_changed:
            _log.info("the site's files have changed; reading them again")
            earlier = self._open[0]
            self.close()
            self._open = self._read()
            self._open[0].carry_on_from(earlier)
        if self._open is None:
            self._open = self._read()
        if (authority := self._open[1].authority) and time.time() >= self._next_warning:
            self._next_warning = time.time() + _A_DAY
            if warning := expiry_warning(authority, is_chain=False):
                _log.warning(warning)
        return self._open

    def close(self) -> None:
        """Drop the table, the masking key and the rows' weights."""
        if self._open:
            self._open[0].ledger.close()
        self._open = None

    def _read(self) -> tuple[GovernedSite, grpc.Route]:
        file = load_site_file(self.file.settings.file)
        if file.state != self.file.state:
            raise file.settings.error("state", "it has changed; stop the site and start it again")
        self.file = file
        route, table = route_of(file), file.settings.path("table")
        if self._careful and table:
            self._await_export(table)
        stamps, member = file.stamps(), file.open(resident=True)
        if file.stamps() != stamps:
            member.ledger.close()
            raise InputError("the site's files changed while they were being read; try again")
        self._stamps, self._next_warning = stamps, 0.0
        for note in member.site.table.notes:
            _log.info(f"note: {note}")
        _log.info(f"site '{file.name}', roster {member.credentials.roster.fingerprint}")
        return member, route

    def _await_export(self, table: Path) -> None:
        with suppress(OSError):  # Reading the table will say what is wrong.
            while 0 <= (age := time.time() - table.stat().st_mtime) < _SETTLING_SECONDS:
                time.sleep(_SETTLING_SECONDS - age)
            if table.suffix.lower() not in (".csv", ".tsv", ".txt"):
                return
            with table.open("rb") as file:
                file.seek(-2, os.SEEK_END)
                ends_in_newline = file.read().rstrip(b"\0").endswith((b"\n", b"\r"))
            if self._ended_in_newline and not ends_in_newline:
                raise InputError(f"{table} ends in the middle of a line; finish the export")
            self._ended_in_newline = ends_in_newline
