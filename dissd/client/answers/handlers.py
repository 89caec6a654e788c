"""A site's answer to each kind of request."""

from dissd.client.answers import by_site, columns, describe, intervals, paper, precision, step
from dissd.client.site import Handler

HANDLERS: dict[str, Handler] = {
    **columns.HANDLERS,
    **describe.HANDLERS,
    **precision.HANDLERS,
    **step.HANDLERS,
    **paper.HANDLERS,
    **intervals.HANDLERS,
    **by_site.HANDLERS,
}
