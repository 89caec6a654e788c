"""What a study would agree on, worked out from tables in hand, without a run."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from dissd.client.governance.catalogue import answer
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.tables.codebook import Codebook
from dissd.protocol.messages import Answer, Procedure, Reply, Request
from dissd.protocol.options import Options
from dissd.protocol.queries import query_of
from dissd.protocol.query import Query
from dissd.protocol.totals import add_up
from dissd.strategy.prepare.columns import agree_on_design
from dissd.support.errors import DissdError

T = TypeVar("T")
Observer = Callable[[Query[Any]], None]


def foresee(
    sites: Sequence[Site],
    procedure: Procedure[T],
    observe: Observer = lambda _: None,
    respond: Callable[[Site, Request], Reply] = answer,
) -> T:
    """The outcome of a procedure. `observe` sees each request before the sites do."""
    try:
        request = next(procedure)
        while True:
            observe(query_of(request))
            replies = {}
            for site in sites:
                try:
                    replies[site.name] = respond(site, request)
                except DissdError as error:
                    raise type(error)(f"site '{site.name}': {error}") from None
            info = {name: reply.info for name, reply in replies.items()}
            request = procedure.send(Answer(add_up(request, replies), {}, info))
    except StopIteration as finished:
        found: T = finished.value
        return found


def foresee_design(
    sites: Sequence[Site],
    options: Options,
    codebook: Codebook | None,
    observe: Observer = lambda _: None,
) -> tuple[Design, list[str]]:
    """The design and its notices."""
    return foresee(sites, agree_on_design(options, codebook), observe)
