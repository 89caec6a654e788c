"""A hospital's process: it dials the coordinator, and dials again when the line drops."""

import logging
import threading
import time
from queue import Empty, SimpleQueue

from flwr.app import RecordDict

from dissd.client.site_app import SiteContext, call
from dissd.client.site_file import UNUSABLE_FILES, SiteFile, load_site_file
from dissd.protocol.messages import LARGEST_MESSAGE
from dissd.support.database import sole_user
from dissd.support.errors import DissdError, FederationError, InputError, with_status
from dissd.support.types import Json
from dissd.transport import grpc
from dissd.transport.identity import signing
from dissd.transport.identity.certificates import read_certificates

_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 2.0
_UNTRUSTED = ("certificate_verify_failed", "peer certificate", "hostname verification")

_log = logging.getLogger("dissd.progress")


def join(file: SiteFile, *, stay: bool = False) -> None:
    """Take part until a study ends, or with `stay` until none comes in time."""
    address, authority = _destination(file)
    with sole_user(file.state, f"site '{file.name}' is already running from {file.state}"):
        line = _Line(file, address, authority, stay)
        # Flower's client cannot be given a deadline, so this thread keeps the time.
        threading.Thread(target=line.run, daemon=True).start()
        while True:
            try:
                ending = line.endings.get(timeout=0.5)
            except Empty:
                if line.idle_seconds() < file.timeout:
                    continue
                ending = FederationError(
                    f"nothing from the coordinator at {address} for {file.timeout:g} seconds"
                    f"{line.trouble}; check that it runs, or raise the site's 'timeout'"
                )
            if ending is None:
                return
            raise ending


def _destination(file: SiteFile) -> tuple[grpc.Address, bytes | None]:
    settings = file.settings
    with settings.about("coordinator"):
        address = grpc.Address.parse(settings.need("coordinator", str, 'add it as "host:port"'))
    path = settings.path("authority")
    if path is None and not address.is_loopback:
        raise settings.error(
            "authority",
            "it is missing, and plain text is refused except on loopback; set it to the path of "
            "the study's ca.crt",
        )
    with settings.about("authority"):
        return address, None if path is None else read_certificates(path)


class _Line:
    def __init__(
        self, file: SiteFile, address: grpc.Address, authority: bytes | None, stay: bool
    ) -> None:
        self.endings: SimpleQueue[BaseException | None] = SimpleQueue()
        self.trouble = ""
        self._address, self._authority, self._stay = address, authority, stay
        self._context = SiteContext(self._respond)
        self._heard: float | None = time.monotonic()
        self._last: Json = {}
        self._refusal = ""
        self._was_admitted = False
        self._open(file)

    def _open(self, file: SiteFile) -> None:
        self._file, self._stamps = file, file.stamps()
        self._member = member = file.open()
        member.observe = self._observe
        for note in member.site.table.notes:
            _log.info(f"note: {note}")
        _log.info(f"site '{file.name}', roster {member.credentials.roster.fingerprint}")

    def _respond(self, action: str, content: RecordDict) -> RecordDict:
        try:
            if action == signing.HELLO and self._file.stamps() != self._stamps:
                _log.info("the site's files have changed; reading them again")
                self._member.ledger.close()
                self._open(load_site_file(self._file.settings.file))
            return self._member.respond(action, content)
        except Exception as error:  # Nothing was logged, so nothing of the cause may leave.
            self.endings.put(error)
            raise InputError(UNUSABLE_FILES) from None

    def idle_seconds(self) -> float:
        return 0.0 if self._heard is None else time.monotonic() - self._heard

    def run(self) -> None:
        try:
            pause = _FIRST_PAUSE
            while not self._attempt():
                time.sleep(pause)
                pause = (
                    min(pause * 1.5, _LONGEST_PAUSE) if self.idle_seconds() > 10 else _FIRST_PAUSE
                )
            self.endings.put(None)
        except BaseException as error:
            self.endings.put(error)

    def _attempt(self) -> bool:
        """One connection. True once the study has ended with an answer."""
        if (obstacle := grpc.probe(self._address, self._authority)) is not None:
            self._note_obstacle(obstacle)
            return False
        self._last, self.trouble = {}, ""
        try:
            grpc.dial(self._address, self._answer, self._authority, LARGEST_MESSAGE)
        except grpc.ConnectionLostError as error:
            self.trouble = f" ({error})"
        try:
            return self._has_ended()
        except DissdError as error:
            is_about_one_run = self._last.get("run") or self._last["reason"] == signing.RUN_ENDED
            if not (self._stay and is_about_one_run):
                raise
            _log.info(str(error))
            return False

    def _answer(self, action: str, content: RecordDict) -> RecordDict:
        self._heard = None  # The site's own work does not count against the coordinator.
        try:
            return call(self._context, action, content)
        finally:
            self._heard = time.monotonic()

    def _note_obstacle(self, obstacle: str) -> None:
        if any(words in obstacle.lower() for words in _UNTRUSTED):
            raise FederationError(
                f"the certificate of {self._address} is not from this site's 'authority', or not "
                "for that host, or has expired; ask the coordinator for its ca.crt and address"
            )
        if not self.trouble.startswith(" (last"):
            _log.info(f"waiting for the coordinator at {self._address}")
        self.trouble = f" (last attempt: {obstacle.rpartition(': ')[2]})"

    def _has_ended(self) -> bool:
        last = self._last
        if last.get("outcome") == "unverified":
            raise FederationError(f"{last['reason']}; compare the roster with the coordinator's")
        if last.get("outcome") != "ended":
            self._was_admitted |= last.get("outcome") in ("sent", "repeated")
            _log.info("the connection dropped; dialling again")
            return False
        if not last["run"]:
            # The coordinator may not have noticed yet that this site's earlier line is dead.
            if last["reason"] == signing.ALREADY_CONNECTED and self._was_admitted:
                return False
            if last["reason"] == signing.ALREADY_CONNECTED:
                last["reason"] += "; if this site has just crashed, try again in a minute"
            if self._refusal:
                raise InputError(f"this site refused: {self._refusal}")
            raise FederationError(f"the coordinator refused this connection: {last['reason']}")
        if last["status"]:
            raise with_status(last["status"], f"the study stopped: {last['reason']}")
        _log.info("the study has ended with an answer")
        return not self._stay

    def _observe(self, event: Json) -> None:
        self._last = event
        if event["action"] == signing.HELLO:
            self._refusal = event["reason"] if event["outcome"] == "refused" else ""
        elif event["outcome"] in ("sent", "repeated"):
            self._was_admitted = True
            _log.info(
                f"round {event['round']:>2}  {event['outcome']} {event['action']}, "
                f"{event['bytes']:,} bytes"
            )
