"""The requests that a fit may make once its design is agreed, for a dry run and the scaffold."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from dissd.families import Widths
from dissd.protocol.options import Options
from dissd.protocol.queries import by_site, describe, intervals, paper, precision, step
from dissd.protocol.query import Query
from dissd.strategy.inference.intervals import interval_settings


@dataclass(frozen=True)
class Planned:
    query: Query[Any]
    """An outline: it has settings, but no arrays."""
    refusal: Literal["stops", "costs", "is_harmless"] = "stops"
    """What a site's refusal does. It `costs` something that the user asked for."""
    at_master: bool = False
    extras_for: str = ""
    """Why the study needs the part of the reply that is not sums, if it does."""

    def needs(self, *, masked: bool) -> dict[str, str]:
        extras = {str(self.query.disclosure.extras): self.extras_for} if self.extras_for else {}
        return self.query.needs(masked=masked) | extras


def planned_requests(options: Options, *, has_pool: bool) -> Iterator[Planned]:
    is_paper, loss = options.method == "paper", options.family.loss(Widths())
    is_local = is_paper and options.start == "local"
    choice = "choosing the master site" if is_local and options.master is None else ""
    yield Planned(describe.Describe.outline(), at_master=bool(choice), extras_for=choice)
    if not is_paper:
        yield Planned(step.Step.outline())
    if not has_pool and (is_paper or options.select != "all"):
        is_wanted = is_paper or options.sharded
        yield Planned(precision.Precision.outline(), "costs" if is_wanted else "is_harmless")
    if is_paper:
        yield from _paper(options)
    select = "sparse" if options.select == "sparse" else "all"
    yield Planned(intervals.Intervals.outline(loss=loss, **interval_settings(options, select)))
    if options.by_site:
        yield Planned(by_site.OwnFit.outline(), "costs")
        yield Planned(by_site.LeaveOut.outline(), "costs")


def _paper(options: Options) -> Iterator[Planned]:
    loss = options.family.loss(Widths())
    if options.start == "local":
        yield Planned(paper.LocalStart.outline(), at_master=True)
    measures_scale = options.is_robust and not options.delta
    measures_scale &= not options.bandwidth or options.start != "local"
    if measures_scale or (options.select != "all" and options.threshold is None):
        yield Planned(paper.Scale.outline(loss=loss))
    if options.start == "proximal":
        yield Planned(paper.Proximal.outline())
    yield Planned(paper.PaperStep.outline(loss=loss))


def permissions_of(planned: Iterable[Planned], *, masked: bool) -> dict[str, str]:
    """The permissions that give the user all that they asked for, each with its purpose."""
    needed: dict[str, str] = {}
    for request in planned:
        if request.refusal != "is_harmless":
            needed = request.needs(masked=masked) | needed
    return needed
