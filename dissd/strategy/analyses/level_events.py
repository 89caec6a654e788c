"""The events in each level of a prediction model's factors."""

from collections import defaultdict
from collections.abc import Iterator

from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.level_events import LevelEvents
from dissd.strategy.methods.method import Planned
from dissd.strategy.problem import Problem
from dissd.support.types import Json


def planned(options: Options) -> Iterator[Planned]:
    if options.validate and options.family.has_link:
        yield Planned(LevelEvents.outline(), "is_harmless")


def level_events(problem: Problem) -> Procedure[Json]:
    """For the record, with --validate and an outcome of 0 or 1."""
    design, is_wanted = problem.design, problem.options.validate and problem.family.has_link
    if not (is_wanted and problem.has_binary_outcome and design.level_slots):
        return {}
    events = yield from LevelEvents(design=design.text).ask("events by level", optional=True)
    if events is None:
        return {}
    found: dict[str, dict[str, int]] = defaultdict(dict)
    for (name, level), count in zip(design.term_levels(), events.tolist(), strict=True):
        found[name][level] = round(count)
    return {"level_events": dict(found)}
