"""Collecting replies among strangers: all messages are signed, and a lost site may return."""

import math
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from dissd.protocol.messages import Request
from dissd.strategy.driver.checkpoint import Checkpoint
from dissd.strategy.driver.collector import Collector
from dissd.strategy.driver.handshake import RESEND_SECONDS, Handshake
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.support.errors import DissdError, FederationError
from dissd.support.types import Json
from dissd.support.wording import listed
from dissd.transport import codec
from dissd.transport.grid import HostedGrid, exchange_messages, new_message, pause
from dissd.transport.identity import signing

_LATECOMERS_SECONDS = 3.0
_GOODBYE_SECONDS = 5.0
_GOODBYE_SECONDS_ON_A_SUPERLINK = 60.0


class SignedCollector(Collector):
    def __init__(self, study: SignedStudy, checkpoint: Checkpoint) -> None:
        super().__init__(study.sites, study.options.timeout)
        self._study, self._checkpoint = study, checkpoint
        self._handshake = Handshake(
            study.credentials, checkpoint.run, checkpoint.keys, patient=study.governed
        )
        self._digest = b""
        self._genuine: dict[str, RecordDict] = {}

    def messages(self, request: Request, number: int, grid: Grid) -> list[Message]:
        handshake, self._round, self._wanted = self._handshake, number, request.sites or self.sites
        deadline = time.monotonic() + self.timeout
        while absent := set(self._wanted) - handshake.nodes.keys():
            handshake.poll(grid)
            if absent <= handshake.nodes.keys():
                continue
            if time.monotonic() > deadline:
                raise self._absence(absent - handshake.nodes.keys())
            pause(grid)
        self._checkpoint.keep_keys(handshake.keys)
        envelope: dict[str, codec.Scalar] = {"run": handshake.run, "round": number}
        if self._study.options.secure_sums:
            envelope["keys"] = b"".join(handshake.keys[site] for site in self.sites)
        content, self._digest = handshake.seal(request, study=self._study.name, **envelope)
        self._genuine = {}
        nodes = [handshake.nodes[site] for site in self._wanted]
        return [new_message(grid, content, request.action, node, str(number)) for node in nodes]

    def collect(self, messages: Sequence[Message], grid: Grid) -> list[Message]:
        """Genuine replies only. A site that returns is sent the same request again."""
        handshake, deadline = self._handshake, time.monotonic() + self.timeout
        content, action = messages[0].content, messages[0].metadata.message_type
        asked: dict[str, tuple[str, int]] = {}
        sent_at: dict[str, float] = {}
        replies: list[Message] = []
        outgoing = dict(zip(self._wanted, messages, strict=True))
        while True:
            keys = grid.push_messages(list(outgoing.values())) if outgoing else []
            for key, site in zip(keys, outgoing, strict=False):
                asked[key], sent_at[site] = (site, handshake.nodes[site]), time.monotonic()
            for reply in grid.pull_messages([key for key in asked if key]):
                if self._accept(*asked.pop(reply.metadata.reply_to_message_id), reply):
                    replies.append(reply)
            if len(self._genuine) == len(self._wanted) or time.monotonic() > deadline:
                return replies
            pause(grid)
            handshake.poll(grid)
            asked = {
                key: to for key, to in asked.items() if key and handshake.nodes.get(to[0]) == to[1]
            }
            oldest = (
                -math.inf if isinstance(grid, HostedGrid) else time.monotonic() - RESEND_SECONDS
            )
            covered = {site for site, _ in asked.values() if sent_at[site] > oldest}
            covered |= self._genuine.keys()
            outgoing = {
                site: new_message(grid, content, action, handshake.nodes[site], str(self._round))
                for site in self._wanted
                if site in handshake.nodes and site not in covered
            }

    def by_site(self, replies: Iterable[Message]) -> dict[str, RecordDict]:
        # Flower's own loop, unlike `collect`, hands replies over unchecked.
        checked = set(map(id, self._genuine.values()))
        names = {node: site for site, node in self._handshake.nodes.items()}
        for reply in replies:
            node = reply.metadata.src_node_id
            if not reply.has_error() and id(reply.content) not in checked and node in names:
                self._accept(names[node], node, reply)
        if absent := set(self._wanted) - self._genuine.keys():
            raise self._absence(absent)
        return {site: self._genuine[site] for site in self._wanted}

    def dismiss(self, grid: Grid, error: DissdError | None) -> None:
        if not self._study.governed:
            return
        handshake, deadline = self._handshake, time.monotonic() + _LATECOMERS_SECONDS
        while len(handshake.nodes) < len(self.sites) and time.monotonic() < deadline:
            with suppress(DissdError):
                handshake.poll(grid)
            pause(grid)
        messages = [
            handshake.goodbye(grid, node, _last_words(site, error), handshake.run)
            for site, node in handshake.nodes.items()
        ]
        patience = _GOODBYE_SECONDS_ON_A_SUPERLINK
        if isinstance(grid, HostedGrid):
            # A node that has not proved its key is told nothing of the study.
            others = set(grid.get_node_ids()) - set(handshake.nodes.values())
            ended = {"status": 4, "reason": signing.RUN_ENDED}
            messages += [handshake.goodbye(grid, node, ended) for node in others]
            patience = _GOODBYE_SECONDS
        if messages:
            exchange_messages(grid, messages, patience)

    def _accept(self, site: str, node: int, reply: Message) -> bool:
        handshake = self._handshake
        if not reply.has_error() and handshake.is_from(site, reply.content, self._digest):
            self._genuine[site] = reply.content
            return True
        if handshake.nodes.get(site) != node:
            return False
        if reply.has_error():
            handshake.lose(site)
        else:
            handshake.refusals[site] = "its reply was replayed, altered or not signed"
            handshake.lose(
                site, "sent a reply that was replayed, altered or not signed, so it was refused"
            )
        return False

    def _absence(self, absent: Iterable[str]) -> FederationError:
        handshake, absent = self._handshake, sorted(absent)
        gone = [site for site in absent if site not in handshake.nodes]
        silent = [site for site in absent if site in handshake.nodes]
        parts = [f"{listed('site', gone, 30)} not connected"] if gone else []
        parts += [f"no reply from {listed('site', silent, 30)}"] if silent else []
        parts += [
            f"{f'a connection as {site!r}' if site else 'a connection'} was refused, as {reason}"
            for site, reason in handshake.refusals.items()
            if site in absent or (gone and not site)
        ]
        return FederationError(
            f"after {self.timeout:g} seconds in round {self._round}: {'; '.join(parts)}. "
            "Start or check each such site, then run this again to resume"
        )


def _last_words(site: str, error: DissdError | None) -> Json:
    """What a site is told of the end. One site's refusal is not for the others to read."""
    if error is None:
        return {"status": 0, "reason": "", "final": True}
    reason, is_fault = error.message, isinstance(error, FederationError)
    if error.exit_status == 2 and not reason.startswith(f"site '{site}':"):
        reason = "another site refused, or the model cannot be used; the coordinator knows why"
    return {"status": error.exit_status, "reason": reason, "final": not is_fault}
