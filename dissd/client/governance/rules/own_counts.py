"""`least_cell`, for counts of events that a site sends by level, by arm or as its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from dissd.client.answers.level_events import by_outcome
from dissd.client.answers.rows import follow_up_of
from dissd.client.governance.rules.cells import refuse_small
from dissd.client.governance.rules.context import Context
from dissd.numerics.suppression import is_small
from dissd.protocol.messages import Reply
from dissd.protocol.queries.by_site import OwnFit
from dissd.protocol.queries.level_events import LevelEvents
from dissd.protocol.queries.model import ScaledQuery
from dissd.protocol.queries.variation import Level, OwnLevel
from dissd.protocol.query import Query


def of_level_events(at: Context, query: LevelEvents) -> None:
    refuse_small(
        by_outcome(at.site, query),
        at.limits(query).least_cell,
        "a level, with or without the event,",
    )


def of_rivals(at: Context, query: ScaledQuery[Any]) -> None:
    """A model of the competing events has them as its outcome."""
    if query.rivals and (times := follow_up_of(at.site, query)):
        refuse_small(times.event.sum(), at.limits(query).least_cell, "the competing events' count")


def large_arms(at: Context, query: OwnFit, reply: Reply) -> Reply:
    rows, events = np.reshape(reply.info.get("arms", []), (-1, 2)).T
    if _are_large(at, query, rows, events):
        return reply
    return replace(reply, info={key: own for key, own in reply.info.items() if key != "arms"})


def large_level(at: Context, query: OwnLevel, reply: Reply) -> Reply:
    if not reply.own:
        return reply
    level = Level.from_sums(reply.own)
    is_large = _are_large(at, query, level.rows, level.observed * query.linked)
    return reply if is_large else replace(reply, own={})


def _are_large(at: Context, query: Query[Any], rows: Any, events: Any) -> bool:
    counts = np.round([rows, events, rows - events])
    return not is_small(counts, at.limits(query).least_cell).any()
