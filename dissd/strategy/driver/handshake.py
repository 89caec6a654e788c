"""Admitting nodes. Each must prove a key of the roster before it learns anything of the study."""

import dataclasses
import logging
import secrets
import time
from collections.abc import Mapping

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from dissd import __version__
from dissd.protocol.messages import MalformedError, Request
from dissd.protocol.version import VERSION, release_of
from dissd.support.errors import DissdError, FederationError
from dissd.support.types import Json
from dissd.support.wording import listed
from dissd.transport import codec
from dissd.transport.grid import HostedGrid, new_message
from dissd.transport.identity import signing
from dissd.transport.identity.roster import Credentials

RESEND_SECONDS = 120.0
"""A SuperNode that restarts under the same id loses its message, and no error says so."""

_HELLO_SECONDS = 60.0
_SECONDS_BEFORE_A_SECOND_TRY = 10.0
"""On a SuperLink a refused node stays, and its owner may put things right."""

_log = logging.getLogger("dissd.progress")


class Handshake:
    """Knows which connection has proved which name. Nothing that a stranger does can stop a run."""

    def __init__(
        self,
        credentials: Credentials,
        run: str,
        keys: Mapping[str, bytes],
        *,
        patient: bool,
        words: Json | None = None,
    ) -> None:
        """Without a run it only calls the roll. `words` are more settings for each hello."""
        self.credentials, self.run = credentials, run
        self.nodes: dict[str, int] = {}
        self.keys = dict(keys)
        """Each site's signed masking key for this run."""
        self.editions: dict[str, str] = {}
        """For each site, a token that changes with its table."""
        self.refusals: dict[str, str] = {}
        """Why the last connection under a name was refused."""
        self.facts: dict[str, Json] = {}
        """What each site said of itself in its answer to the hello."""
        self.declined: set[str] = set()
        """The sites that proved their key, and then refused the run."""
        self._patient, self._words = patient, words or {}
        self._greeted: dict[str, tuple[int, bytes, float]] = {}
        self._resting: dict[int, float] = {}
        self._parting: dict[str, tuple[bytes, str]] = {}
        """For each goodbye in another version: its digest, and the reason that it gave."""

    def seal(self, request: Request, **envelope: codec.Scalar) -> tuple[RecordDict, bytes]:
        """A signed request, and its digest."""
        if request.action in (signing.HELLO, signing.GOODBYE):
            named = {**request.settings, "roster": self.credentials.roster.digest.hex()}
            request = dataclasses.replace(request, settings=named)
        content = codec.encode_request(request, **envelope)
        digest = signing.digest(content, request.action)
        statement = signing.request_statement(
            request.action, self.credentials.roster.digest, digest
        )
        return signing.sign(content, self.credentials.key, statement), digest

    def is_from(self, site: str, content: RecordDict, request: bytes, roster: bytes = b"") -> bool:
        """Whether a site signed this very reply to this very request."""
        known = self.credentials.roster
        try:
            reply = signing.digest(content)
        except MalformedError:
            return False
        statement = signing.reply_statement(roster or known.digest, request, reply)
        return signing.is_signed(content, known.sites[site], statement)

    def poll(self, grid: Grid) -> None:
        """Notice who has left, greet who is new, and judge the answers that have come."""
        present = set(grid.get_node_ids())
        for site in [site for site, node in self.nodes.items() if node not in present]:
            self.lose(site)
        now = time.monotonic()
        self._greeted = {k: v for k, v in self._greeted.items() if now - v[2] < RESEND_SECONDS}
        known = {*self.nodes.values(), *(node for node, *_ in self._greeted.values())}
        self._resting = {node: until for node, until in self._resting.items() if until > now}
        for node in sorted(present - known - self._resting.keys()):
            hello = Request(signing.HELLO, {"challenge": secrets.token_hex(32), **self._words})
            content, digest = self.seal(hello, run=self.run)
            message = new_message(grid, content, signing.HELLO, node, "", _HELLO_SECONDS)
            self._greeted |= {
                key: (node, digest, now) for key in grid.push_messages([message]) if key
            }
        for reply in grid.pull_messages(list(self._greeted)) if self._greeted else ():
            node, digest, _ = self._greeted.pop(reply.metadata.reply_to_message_id)
            if not reply.has_error():
                self._judge(grid, node, reply.content, digest)
            elif not self._patient:
                raise FederationError("a site stopped before it had proved its key")
        for reply in grid.pull_messages(list(self._parting)) if self._parting else ():
            digest, reason = self._parting.pop(reply.metadata.reply_to_message_id)
            site = "" if reply.has_error() else codec.sender(reply.content)
            if site in self.credentials.roster.sites and self.is_from(site, reply.content, digest):
                self.refusals.pop("", None)
                self._note_refusal(site, reason)

    def lose(self, site: str, why: str = "has disconnected") -> None:
        """The site must prove its key again before it is asked anything."""
        if not self._patient:
            raise FederationError(f"site '{site}' {why}")
        del self.nodes[site]
        _log.info(f"site '{site}' {why}; waiting for it to return")

    def goodbye(self, grid: Grid, node: int, words: Json, run: str = "") -> Message:
        content, _ = self.seal(Request(signing.GOODBYE, words), run=run)
        return new_message(grid, content, signing.GOODBYE, node, "", _HELLO_SECONDS)

    def _judge(self, grid: Grid, node: int, content: RecordDict, hello: bytes) -> None:
        site = codec.sender(content)
        if self._patient and (version := codec.other_version(content)):
            self._part_with_version(grid, node, site, version)
            return
        if reason := self._objection(site, content, hello):
            self._turn_away(grid, node, site, reason)
            return
        try:
            reply = codec.decode_reply(content)
            if isinstance(reply, DissdError):
                raise reply
            key = codec.field(content, "masking_key", bytes) if self.run else b""
            if self.run and len(key) != signing.SIGNED_KEY_BYTES:
                raise MalformedError("its masking key is malformed")
        except DissdError as error:
            if not self.run:
                self._turn_away(grid, node, site, error.message)
                return
            self.declined.add(site)
            self._resting[node] = time.monotonic() + _SECONDS_BEFORE_A_SECOND_TRY
            raise type(error)(f"site '{site}': {error.message}") from None
        if site in self.nodes:
            # A masking key lives in one process, so the same key means that its old line is dead.
            if key != self.keys[site] or not isinstance(grid, HostedGrid):
                self._turn_away(grid, node, site, signing.ALREADY_CONNECTED)
                return
            grid.release(self.nodes[site])
        self.keys[site], self.facts[site] = key, reply.info
        self.nodes[site] = node
        self.editions[site] = str(codec.header_of(content).get("edition", self.run))
        self.refusals.pop(site, None)
        if self._patient:
            absent = sorted(self.credentials.roster.sites.keys() - self.nodes.keys())
            rest = f"waiting for {listed('site', absent, 4)}" if absent else "all sites are here"
            _log.info(f"site '{site}' is connected; {rest}")

    def _objection(self, site: str, content: RecordDict, hello: bytes) -> str | None:
        roster = self.credentials.roster
        try:
            codec.check_version(content)
            if not site:
                return f"it says that {codec.field(content, 'message', str)[:200]}"
            theirs = codec.field(content, "roster", bytes)
        except MalformedError as error:
            return error.message
        if site not in roster.sites or not self.is_from(site, content, hello, theirs):
            return "its key is not on the coordinator's roster under that name"
        if theirs != roster.digest:
            return signing.OTHER_ROSTER
        return None

    def _part_with_version(self, grid: Grid, node: int, site: str, version: int) -> None:
        """An older site gives its name only to a message in its own version, such as this one."""
        remedy = "upgrade that site" if version < VERSION else "upgrade the coordinator"
        reason = (
            f"it runs {release_of(version)}, and the coordinator dissd {__version__} (protocol "
            f"version {VERSION}); {remedy}, so that all run the same release"
        )
        self._note_refusal(site, reason)
        goodbye = Request(signing.GOODBYE, {"status": 4, "reason": reason})
        content, digest = self.seal(goodbye, run="", version=version)
        message = new_message(grid, content, signing.GOODBYE, node, "", _HELLO_SECONDS)
        self._parting |= {key: (digest, reason) for key in grid.push_messages([message]) if key}
        self._release(grid, node)

    def _turn_away(self, grid: Grid, node: int, site: str, reason: str) -> None:
        self._note_refusal(site, reason)
        if isinstance(grid, HostedGrid):
            grid.push_messages([self.goodbye(grid, node, {"status": 4, "reason": reason})])
        self._release(grid, node)

    def _note_refusal(self, site: str, reason: str) -> None:
        who = f"a connection as '{site[:80]}'" if site else "a connection"
        if not self._patient:
            raise FederationError(f"{who} was refused: {reason}")
        _log.info(f"refused {who}: {reason}")
        self.refusals[site if site in self.credentials.roster.sites else ""] = reason

    def _release(self, grid: Grid, node: int) -> None:
        self._resting[node] = time.monotonic() + _SECONDS_BEFORE_A_SECOND_TRY
        if isinstance(grid, HostedGrid):
            grid.release(node)
