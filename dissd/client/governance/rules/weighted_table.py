"""`least_cell` in a weighted Table 1, where no secure total hides a site's sums."""

from dissd.client.governance.rules.context import Context
from dissd.numerics.weighted_cells import has_few_weights, thin_lines
from dissd.protocol.messages import Reply
from dissd.protocol.queries.weighted_table import WeightedTable
from dissd.support.errors import RefusalError


def spread_cells(at: Context, query: WeightedTable, reply: Reply) -> Reply:
    least = at.limits(query).least_cell
    if has_few_weights(reply.sums["groups"], least) or thin_lines(reply.sums["lines"], least).any():
        raise RefusalError(
            f"the weights '{query.weights}' would set fewer than {least} of its rows apart "
            "(policy.least_cell); merge levels, trim the weights, or use secure sums"
        )
    return reply
