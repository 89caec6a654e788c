"""Collecting a round's replies, where the nodes are trusted to say which site they hold."""

import time
from collections.abc import Iterable, Sequence

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from dissd.protocol.messages import Request
from dissd.support.errors import DissdError, FederationError
from dissd.support.types import Json
from dissd.support.wording import listed
from dissd.transport import codec
from dissd.transport.grid import exchange_messages, new_message, pause


class Collector:
    """Gets one reply from each site that is asked, and lets none go missing in silence."""

    def __init__(self, sites: Sequence[str], timeout: float, nodes: Sequence[int] = ()) -> None:
        self.sites, self.timeout = tuple(sorted(sites)), timeout
        self._nodes = list(nodes)
        self._names: dict[int, str] = {}
        self._round = 0
        self._wanted: Sequence[str] = ()

    def messages(self, request: Request, number: int, grid: Grid) -> list[Message]:
        self._round, self._wanted = number, request.sites or self.sites
        if self._names:
            wanted = set(self._wanted)
            nodes = [node for node, name in self._names.items() if name in wanted]
        else:
            nodes = self._nodes or wait_for_nodes(grid, len(self.sites), self.timeout)
        content, group = codec.encode_request(request), str(number)
        return [new_message(grid, content, request.action, node, group) for node in nodes]

    def collect(self, messages: Sequence[Message], grid: Grid) -> list[Message]:
        return exchange_messages(grid, messages, self.timeout, until_error=bool(self._names))

    def by_site(self, replies: Iterable[Message]) -> dict[str, RecordDict]:
        arrived: dict[str, RecordDict] = {}
        wanted, lost = set(self._wanted), []
        for reply in replies:
            if reply.has_error():
                lost.append(self._names.get(reply.metadata.src_node_id, ""))
                continue
            content = reply.content
            claimed = codec.sender(content)
            if not claimed and isinstance(failure := codec.decode_reply(content), DissdError):
                raise type(failure)(f"a node could not open its site: {failure.message}")
            site = self._names.setdefault(reply.metadata.src_node_id, claimed)
            if claimed != site or site not in wanted or site in arrived:
                raise FederationError(
                    f"a node answered as '{claimed}', which is not its name in this study"
                )
            arrived[site] = content
        if len(arrived) < len(wanted):
            raise self._absence(wanted.intersection(lost) or wanted - arrived.keys())
        return arrived

    def dismiss(self, grid: Grid, error: DissdError | None, record: Json | None) -> None:
        """Tell the sites that the run is over. Here the launcher does that."""

    def _absence(self, absent: Iterable[str]) -> FederationError:
        return FederationError(
            f"no reply from {listed('site', sorted(absent))} in round {self._round}: it has "
            f"stopped, or took longer than {self.timeout:g} seconds (see --timeout)"
        )


def wait_for_nodes(grid: Grid, count: int, timeout: float) -> list[int]:
    deadline = time.monotonic() + timeout
    while len(nodes := list(grid.get_node_ids())) < count:
        if time.monotonic() > deadline:
            raise FederationError(
                f"only {len(nodes)} of {count} sites connected within {timeout:g} seconds"
            )
        pause(grid)
    return nodes
