"""A hospital's process: it dials the coordinator, and dials again when the line drops."""

import logging
import re
import threading
import time
from queue import Empty, SimpleQueue

from flwr.app import RecordDict

from dissd.client.premises import Premises
from dissd.client.site_app import SiteContext, call
from dissd.client.site_file import SiteFile
from dissd.protocol.messages import LARGEST_MESSAGE
from dissd.support.database import sole_user
from dissd.support.errors import DissdError, FederationError, InputError, with_status
from dissd.support.types import Json
from dissd.transport import grpc
from dissd.transport.identity import signing
from dissd.transport.identity.certificates import clock_reading
from dissd.transport.proxy import without_password

_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 2.0
_PAUSE_AFTER_A_FAULT = 5.0
_SECONDS_TO_FINISH = 20.0
_UNTRUSTED = ("certificate_verify_failed", "peer certificate", "hostname verification")

_log = logging.getLogger("dissd.progress")


class _HangUpError(Exception):
    """The site ends this connection itself."""


def join(file: SiteFile, *, stay: bool = False, stop: threading.Event | None = None) -> None:
    """Take part until a study ends. With `stay`, outlast every fault until `stop` is set."""
    with sole_user(file.state, f"site '{file.name}' is already running from {file.state}"):
        line = _Line(Premises(file, careful=stay), stay)
        # A stream cannot be given a deadline, so this thread keeps the time.
        threading.Thread(target=line.run, daemon=True).start()
        while not (stop and stop.is_set()):
            try:
                ending = line.endings.get(timeout=0.5)
            except Empty:
                if stay or line.idle_seconds() < file.timeout:
                    continue
                ending = FederationError(
                    f"nothing from the coordinator for {file.timeout:g} seconds"
                    f"{line.trouble and f' (last attempt: {line.trouble})'}; check that it runs, "
                    "or raise the site's 'timeout'"
                )
            if ending is None:
                return
            raise ending
        line.working.acquire(timeout=_SECONDS_TO_FINISH)
        _log.info("stopped")


class _Line:
    def __init__(self, premises: Premises, stay: bool) -> None:
        self.endings: SimpleQueue[BaseException | None] = SimpleQueue()
        self.working = threading.Lock()
        self.trouble = ""
        self._premises, self._stay = premises, stay
        self._context = SiteContext(self._respond)
        self._heard: float | None = None
        self._last: Json = {}
        self._refusal = self._said = ""
        self._fault: Exception | None = None
        self._failed: DissdError | None = None
        """The first analysis of this study that ended without an answer."""
        self._was_admitted = self._is_between_analyses = False

    def idle_seconds(self) -> float:
        return 0.0 if self._heard is None else time.monotonic() - self._heard

    def run(self) -> None:
        try:
            pause = _FIRST_PAUSE
            while not self._outlast():
                time.sleep(pause)
                is_idle = self.idle_seconds() > 10
                pause = min(pause * 1.5, _LONGEST_PAUSE) if is_idle else _FIRST_PAUSE
            self.endings.put(None)
        except BaseException as error:
            self.endings.put(error)

    def _outlast(self) -> bool:
        try:
            return self._attempt()
        except DissdError as error:
            if not self._stay:
                raise
            self._say(f"waiting, since {error}")
            time.sleep(_PAUSE_AFTER_A_FAULT)
            return False

    def _attempt(self) -> bool:
        """One connection. True once the study has ended with an answer."""
        self._member, route = self._premises.current()
        self._member.observe = self._observe
        self._heard = self._heard or time.monotonic()
        if (obstacle := grpc.probe(route)) is not None:
            self._note_obstacle(route, obstacle)
            return False
        self._last, self.trouble, self._is_between_analyses = {}, "", False
        try:
            grpc.dial(route, self._answer, LARGEST_MESSAGE)
        except grpc.ConnectionLostError as error:
            self.trouble = str(error)
        except _HangUpError:
            if self._fault is None:
                return False
        if fault := self._fault:
            self._fault = None
            self._premises.close()
            raise fault
        return self._has_ended()

    def _answer(self, action: str, content: RecordDict) -> RecordDict:
        # All the analyses of one study see the same table.
        may_reread = action == signing.HELLO and not self._is_between_analyses
        if self._fault or (may_reread and self._premises.has_changed):
            raise _HangUpError
        self._heard = None  # The site's own work does not count against the coordinator.
        try:
            with self.working:
                return call(self._context, action, content)
        finally:
            self._heard = time.monotonic()

    def _respond(self, action: str, content: RecordDict) -> RecordDict:
        try:
            return self._member.respond(action, content)
        except Exception as error:  # Nothing was logged, so nothing of the cause may leave.
            self._fault = error
            raise InputError(signing.UNUSABLE_FILES) from None

    def _note_obstacle(self, route: grpc.Route, obstacle: str) -> None:
        if any(words in obstacle.lower() for words in _UNTRUSTED):
            raise FederationError(
                f"the certificate of {route.address} is not from this site's 'authority', or not "
                f"for that host, or not valid now ({clock_reading()}); check the clock, then ask "
                "the coordinator for its latest invitation"
            )
        self.trouble = _cause_of(obstacle)
        through = f" through the proxy {without_password(route.proxy)}" if route.proxy else ""
        self._say(f"waiting for the coordinator at {route.address}{through}: {self.trouble}")

    def _say(self, words: str) -> None:
        """Log a state of affairs once, however long it lasts."""
        if words != self._said:
            _log.info(words)
        self._said = words

    def _has_ended(self) -> bool:
        last = self._last
        if last.get("outcome") == "unverified":
            hint = "; compare the roster with the coordinator's"
            raise FederationError(last["reason"] + hint * (last["reason"] == signing.UNSIGNED))
        if last.get("outcome") != "ended" or last["more"]:
            self._was_admitted |= last.get("outcome") in ("sent", "repeated")
            if self.trouble:
                _log.info(f"the connection dropped ({_cause_of(self.trouble)}); dialling again")
            return False
        if not last["run"]:
            return self._was_turned_away(last["reason"])
        failed, self._failed = self._failed, None
        if failed and not self._stay:
            raise failed
        _log.info(str(failed or "the study has ended with an answer"))
        return not self._stay

    def _was_turned_away(self, reason: str) -> bool:
        if reason == signing.ALREADY_CONNECTED:
            # The coordinator may not have noticed yet that this site's earlier line is dead.
            if self._was_admitted:
                return False
            reason += "; if this site has just crashed, try again in a minute"
        if self._stay and reason == signing.RUN_ENDED:
            return False
        if self._refusal and self._refusal != signing.OTHER_ROSTER:
            raise InputError(f"this site refused: {self._refusal}")
        raise FederationError(f"the coordinator refused this connection: {reason}")

    def _observe(self, event: Json) -> None:
        self._last, outcome = event, event["outcome"]
        if event["action"] == signing.HELLO:
            self._refusal = event["reason"] if outcome == "refused" else ""
        elif outcome == "ended":
            self._is_between_analyses = event["more"]
            if event["run"] and event["status"] and not self._failed:
                self._failed = with_status(event["status"], f"the study stopped: {event['reason']}")

        elif outcome in ("sent", "repeated"):
            self._was_admitted, self._said = True, ""
            _log.info(
                f"round {event['round']:>2}  {outcome} {event['action']}, {event['bytes']:,} bytes"
            )


def _cause_of(details: str) -> str:
    """gRPC's reason, without the layers that it passed through."""
    if answered := re.search(r"proxy returned response code (\d+)", details):
        hint = "; it wants a user and a password" if answered[1] == "407" else ""
        return f"the proxy answered {answered[1]}{hint}"
    if re.search("DNS|resolving|lookup", details, re.IGNORECASE):
        return "the host's name cannot be resolved"
    if "Deadline Exceeded" in details:
        return "no answer, as when a firewall drops the packets"
    if re.search("ping timeout|keepalive", details, re.IGNORECASE):
        return "the link fell silent"
    return details.rpartition(": ")[2] or "the coordinator closed it"
