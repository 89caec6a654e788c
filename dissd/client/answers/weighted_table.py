"""A site's weighted sums for a Table 1."""

import numpy as np

from dissd.client.answers.table_one import members_of
from dissd.client.site import Site
from dissd.data.design.rows import commonest
from dissd.protocol.messages import Reply
from dissd.protocol.queries.weighted_table import WeightedTable
from dissd.support.errors import InputError
from dissd.support.types import AnyArray, Flags, Floats

_LARGEST_WEIGHT = 1e15


def weighted_table(site: Site, query: WeightedTable) -> Reply:
    shapes, cohort, members = query.sums(), query.agreed, members_of(site, query.cohort)
    used, count = members.group >= 0, len(cohort.groups)
    group, weights = members.group[used], members.values[query.weights][used]
    if not ((weights >= 0) & (weights < _LARGEST_WEIGHT)).all():
        raise InputError(
            f"column '{query.weights}' holds the weights, so each row needs a number of 0 or more"
        )

    def line(rows: Flags, x: Floats) -> list[AnyArray]:
        w, x = weights[rows], x[rows]
        return [np.bincount(group[rows], own, count) for own in (w, w * w, w * x, w * x * x)]

    lines, nothing = [], np.zeros(len(group))
    for name, centre in zip(query.numbers, query.centres, strict=True):
        x = members.values[name][used] - centre
        lines.append(line(~np.isnan(x), x))
    for name in query.categories:
        x = members.values[name][used]
        lines += [line(x == level, nothing) for level in range(len(cohort.levels(name)))]
    each = (weights[group == k, None] for k in range(count))
    apart = [(own != commonest(own)).sum() if len(own) else 0 for own in each]
    sums = {"groups": [*line(group >= 0, nothing)[:2], apart], "lines": lines}
    arrays = {name: np.array(own, np.float64).reshape(shapes[name]) for name, own in sums.items()}
    return Reply(arrays, row_weights={"table": weights})
