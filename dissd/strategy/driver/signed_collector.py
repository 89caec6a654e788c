"""Collecting replies among strangers: all messages are signed, and a lost site may return."""

import logging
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
from dissd.strategy.driver.shared_record import record_for
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.support.errors import DissdError, FederationError, NewTableError
from dissd.support.types import Json
from dissd.support.wording import listed
from dissd.transport import codec
from dissd.transport.grid import HostedGrid, exchange_messages, new_message, pause
from dissd.transport.identity import signing

_LATECOMERS_SECONDS = 3.0
_GOODBYE_SECONDS = 5.0
_GOODBYE_SECONDS_ON_A_SUPERLINK = 60.0

_log = logging.getLogger("dissd.progress")


class SignedCollector(Collector):
    def __init__(self, study: SignedStudy, checkpoint: Checkpoint) -> None:
        super().__init__(study.sites, study.options.timeout)
        self._study, self._checkpoint = study, checkpoint
        self._handshake = Handshake(
            study.credentials,
            checkpoint.run,
            checkpoint.keys,
            patient=study.governed,
            words={"needs": dict(study.needs)} if study.needs else None,
        )
        self._request: Request | None = None
        self._digest = self._sealed_keys = b""
        self._progress: Json = {}
        self._genuine: dict[str, RecordDict] = {}

    def messages(self, request: Request, number: int, grid: Grid) -> list[Message]:
        handshake, self._round, self._wanted = self._handshake, number, request.sites or self.sites
        self._request, deadline = request, time.monotonic() + self.timeout
        while absent := set(self._wanted) - handshake.nodes.keys():
            self._poll(grid)
            if absent <= handshake.nodes.keys():
                continue
            if time.monotonic() > deadline:
                raise self._absence(absent - handshake.nodes.keys())
            pause(grid)
        if self._study.check_tables:
            self._study.check_tables(handshake.editions)
        self._checkpoint.keep_keys(handshake.keys)
        envelope: dict[str, codec.Scalar] = {"run": handshake.run, "round": number}
        if keys := self._keys():
            envelope["keys"] = self._sealed_keys = keys
        self._report()
        content, self._digest = handshake.seal(request, study=self._study.name, **envelope)
        self._genuine = {}
        nodes = [handshake.nodes[site] for site in self._wanted]
        return [new_message(grid, content, request.action, node, str(number)) for node in nodes]

    def collect(self, messages: Sequence[Message], grid: Grid) -> list[Message]:
        """Genuine replies only. A site that returns is asked again."""
        deadline = time.monotonic() + self.timeout
        while (replies := self._gather(messages, grid, deadline)) is None:
            assert self._request is not None
            messages = self.messages(self._request, self._round, grid)
        return replies

    def _keys(self) -> bytes:
        is_secure = self._study.options.secure_sums
        return b"".join(self._handshake.keys[site] for site in self.sites) if is_secure else b""

    def _poll(self, grid: Grid) -> None:
        self._handshake.poll(grid)
        self._report()

    def _report(self) -> None:
        connected, refusals = sorted(self._handshake.nodes), dict(self._handshake.refusals)
        progress = {"round": self._round, "connected": connected, "refusals": refusals}
        if self._study.watch and progress != self._progress:
            self._progress = progress
            self._study.watch(progress)

    def _gather(
        self, messages: Sequence[Message], grid: Grid, deadline: float
    ) -> list[Message] | None:
        """None if a site has returned with a new masking key, so that all must mask anew."""
        handshake = self._handshake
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
            self._poll(grid)
            if self._keys() != self._sealed_keys:
                return None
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

    def dismiss(self, grid: Grid, error: DissdError | None, record: Json | None) -> None:
        study, handshake = self._study, self._handshake
        if not study.governed:
            return
        deadline = time.monotonic() + _LATECOMERS_SECONDS
        while set(self.sites) - handshake.nodes.keys() - handshake.declined:
            if time.monotonic() > deadline:
                break
            with suppress(DissdError):
                handshake.poll(grid)
            pause(grid)
        is_fatal = isinstance(error, FederationError) or (error is not None and study.is_essential)
        more, messages = (study.more and not is_fatal) or isinstance(error, NewTableError), []
        shared = (
            record if error is None and study.shares_result and not study.is_essential else None
        )
        for site, node in handshake.nodes.items():
            words = _last_words(site, error) | {"more": more}
            if shared:
                words |= {"study": study.name, "result": record_for(site, shared)}
            messages.append(handshake.goodbye(grid, node, words, handshake.run))
        patience = _GOODBYE_SECONDS_ON_A_SUPERLINK
        if isinstance(grid, HostedGrid):
            patience = _GOODBYE_SECONDS
        if isinstance(grid, HostedGrid) and not more:
            # A node that has not proved its key is told nothing of the study.
            others = set(grid.get_node_ids()) - set(handshake.nodes.values())
            ended = {"status": 4, "reason": signing.RUN_ENDED}
            messages += [handshake.goodbye(grid, node, ended) for node in others]
        replies = exchange_messages(grid, messages, patience) if messages else []
        told = {codec.sender(r.content) for r in replies if not r.has_error()} | handshake.declined
        if shared and (missed := [site for site in self.sites if site not in told]):
            _log.info(
                f"the result may not have reached {listed('site', missed, 30)}; send it there"
            )

    def _accept(self, site: str, node: int, reply: Message) -> bool:
        handshake = self._handshake
        if not reply.has_error() and handshake.is_from(site, reply.content, self._digest):
            self._genuine[site] = reply.content
            return True
        if handshake.nodes.get(site) != node:
            return False
        if reply.has_error():
            handshake.lose(site)
        elif _is_out_of_order(reply.content):
            handshake.refusals[site] = f"it says that {signing.UNUSABLE_FILES}"
            handshake.lose(site, f"says that {signing.UNUSABLE_FILES}")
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


def _is_out_of_order(content: RecordDict) -> bool:
    """A site that cannot log a reply does not sign one. To forge this gains only a delay."""
    try:
        return codec.field(content, "message", str) == signing.UNUSABLE_FILES
    except DissdError:
        return False


def _last_words(site: str, error: DissdError | None) -> Json:
    """What a site is told of the end. One site's refusal is not for the others to read."""
    if error is None or isinstance(error, NewTableError):
        return {"status": 0, "reason": "", "final": True}
    reason, is_fault = error.message, isinstance(error, FederationError)
    if error.exit_status == 2 and not reason.startswith(f"site '{site}':"):
        reason = "another site refused, or the model cannot be used; the coordinator knows why"
    return {"status": error.exit_status, "reason": reason, "final": not is_fault}
