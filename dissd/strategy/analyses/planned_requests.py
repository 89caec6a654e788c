"""The requests that a fit may make once its design is agreed, for a dry run and the scaffold."""

from collections.abc import Iterable, Iterator

from dissd.families import Widths
from dissd.protocol.options import Options
from dissd.protocol.queries import Cells, by_site, effects, intervals, scaling, survival
from dissd.protocol.queries.unlike import Unlike
from dissd.strategy.analyses import level_events
from dissd.strategy.inference.intervals import interval_settings
from dissd.strategy.methods.method import Planned
from dissd.strategy.methods.private import method as private
from dissd.strategy.methods.registry import METHODS
from dissd.strategy.proxy import procedure as proxy
from dissd.strategy.validation import held_out
from dissd.strategy.variation import record as variation


def planned_requests(options: Options, *, has_pool: bool) -> Iterator[Planned]:
    if options.method == "private":
        yield from private.planned(options)
        return
    yield Planned(scaling.Describe.outline())
    yield Planned(Cells.outline())
    yield from METHODS[options.method].planned(options, has_pool=has_pool)
    select = "sparse" if options.select in ("sparse", "grouped", "elastic-net") else "all"
    loss = options.family.loss(Widths())
    yield Planned(intervals.Intervals.outline(loss=loss, **interval_settings(options, select)))
    yield from proxy.planned(options)
    if options.family.has_follow_up:
        yield Planned(survival.Trends.outline(loss=loss), "costs")
        yield Planned(survival.LifeTable.outline(), "costs")
        yield Planned(survival.Baseline.outline(loss=loss), "costs")
    if options.exposure is not None and options.family.is_standardised:
        yield Planned(effects.Standardise.outline())
    yield from variation.planned(options)
    yield from level_events.planned(options)
    if options.by_site:
        yield Planned(by_site.OwnFit.outline(), "costs")
        yield Planned(by_site.LeaveOut.outline(), "costs")
    if options.validate:
        yield from held_out.planned()
    yield Planned(Unlike.outline(), "costs")


def permissions_of(planned: Iterable[Planned], *, masked: bool) -> dict[str, str]:
    """The permissions that give the user all that they asked for, each with its purpose."""
    needed: dict[str, str] = {}
    for request in planned:
        if request.refusal != "is_harmless":
            needed = request.needs(masked=masked) | needed
    return needed
