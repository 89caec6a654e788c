"""One exchange with the sites: their replies are checked and added up, and the traffic is noted."""

import math
from collections.abc import Mapping, Sequence

from flwr.app import RecordDict

from dissd.protocol.messages import Answer, MalformedError, Reply, Request
from dissd.protocol.totals import add_up, check_finite
from dissd.support.errors import DissdError, FederationError, RefusalError
from dissd.support.types import Json
from dissd.transport import codec

_BYTES_PER_NUMBER = 64
"""In the widest ring of secure sums."""
_ROOM_FOR_THE_REST = 2**26
"""For names, and for what is not a sum."""


class Traffic:
    """The record of all exchanges so far."""

    def __init__(self, sites: Sequence[str]) -> None:
        self.log: list[Json] = []
        """For each exchange, what the sites sent."""
        self.bytes_sent = dict.fromkeys(sites, 0)
        self.bytes_received = dict.fromkeys(sites, 0)

    def note(self, traffic: Json) -> None:
        self.log.append(traffic["summary"])
        for site, size in traffic["sent"].items():
            self.bytes_sent[site] += size
            self.bytes_received[site] += traffic["received"]

    def added_to(self, record: Json) -> Json:
        """An analysis's record, with what crossed the wire."""
        sites = [
            site
            | {
                "bytes_sent": self.bytes_sent[site["name"]],
                "bytes_received": self.bytes_received[site["name"]],
            }
            for site in record.get("sites", [])
        ]
        return record | {"rounds": len(self.log), "sites": sites, "exchanges": self.log}


def read_replies(
    request: Request, sent: RecordDict, arrived: Mapping[str, RecordDict], *, masked: bool
) -> tuple[Answer, Json]:
    """The answer to a request, and the traffic that it took."""
    numbers = sum(map(math.prod, [*request.sums.values(), *request.wide.values()]))
    largest = _BYTES_PER_NUMBER * numbers + _ROOM_FOR_THE_REST
    replies: dict[str, Reply] = {}
    refused: dict[str, str] = {}
    sizes: dict[str, int] = {}
    for site, content in sorted(arrived.items()):
        reply, sizes[site] = _decode(site, content, largest)
        if isinstance(reply, RefusalError) and request.optional:
            refused[site] = reply.message
        elif isinstance(reply, DissdError):
            raise type(reply)(f"site '{site}': {reply.message}")
        else:
            check_finite(site, reply.own)
            replies[site] = reply
    if refused:
        totals = {}  # Without one site, a total would describe another study.
    elif masked:
        from dissd.transport.secure_sums.masks import unmask

        totals = unmask(request, replies)
    else:
        totals = add_up(request, replies)
    own = {site: reply.own for site, reply in replies.items()}
    answer = Answer(totals, own, {site: reply.info for site, reply in replies.items()}, refused)
    return answer, traffic_of(request, replies, sizes, codec.size(sent))


def traffic_of(
    request: Request, replies: Mapping[str, Reply], sent: Mapping[str, int], received: int
) -> Json:
    summary = {
        "action": request.action,
        "purpose": request.label,
        "sites": None if request.sites is None else sorted(replies),
        "sums": {name: list(shape) for name, shape in {**request.sums, **request.wide}.items()},
        "not_sums": sorted({name for r in replies.values() for name in (*r.own, *r.info)}),
    }
    return {"summary": summary, "sent": dict(sent), "received": received}


def _decode(site: str, content: RecordDict, largest: int) -> tuple[Reply | DissdError, int]:
    try:
        if (size := codec.size(content)) > largest:
            raise MalformedError(f"its {size:,} bytes are more than the request calls for")
        return codec.decode_reply(content), size
    except MalformedError as error:
        raise FederationError(f"the reply of site '{site}' cannot be used: {error}") from None
