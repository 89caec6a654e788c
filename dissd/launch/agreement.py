"""The design that a study would agree on, worked out from tables in hand, without a run."""

from collections.abc import Callable, Sequence
from typing import Any

from dissd.client.answers.handlers import answer
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.tables.codebook import Codebook
from dissd.protocol.messages import Answer
from dissd.protocol.options import Options
from dissd.protocol.queries import query_of
from dissd.protocol.query import Query
from dissd.protocol.totals import add_up
from dissd.strategy.prepare.columns import agree_on_design
from dissd.support.errors import DissdError


def foresee_design(
    sites: Sequence[Site],
    options: Options,
    codebook: Codebook | None,
    observe: Callable[[Query[Any]], None] = lambda _: None,
) -> tuple[Design, list[str]]:
    """The design and its notices. `observe` sees each request before the sites do."""
    procedure = agree_on_design(options, codebook)
    try:
        request = next(procedure)
        while True:
            observe(query_of(request))
            replies = {}
            for site in sites:
                try:
                    replies[site.name] = answer(site, request)
                except DissdError as error:
                    raise type(error)(f"site '{site.name}': {error}") from None
            info = {name: reply.info for name, reply in replies.items()}
            request = procedure.send(Answer(add_up(request, replies), {}, info))
    except StopIteration as finished:
        found: tuple[Design, list[str]] = finished.value
        return found
