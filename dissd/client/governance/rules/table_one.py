"""A site's own limits on a Table 1."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dissd.client.answers import table_one
from dissd.client.governance.rules.context import Context
from dissd.client.site import Site
from dissd.numerics.suppression import is_small
from dissd.protocol.messages import Reply
from dissd.protocol.queries import table_one as queries
from dissd.support.errors import RefusalError


def cells(at: Context, query: queries.CohortQuery[Any], coded: Sequence[str] = ()) -> None:
    if (least := at.limits(query).least_cell) > 1:
        counted = queries.Tabulate(cohort=query.cohort, coded=list(coded))
        check = partial(_check_cells, at.site, counted, least)
        at.site.remember("cohort cells", (counted, least), check)


def cells_with_codes(at: Context, query: queries.Tabulate) -> None:
    cells(at, query, query.coded)


def few_cuts(at: Context, query: queries.Ranks) -> None:
    """Many cuts at once would draw a histogram, in which each patient stands alone."""
    cuts = Counter[tuple[str, int]]()
    for cell, own in zip(query.named, query.cuts, strict=False):
        cuts[cell] += len(own)
    if at.policy.limits.least_cell > 1 and max(cuts.values(), default=0) > queries.CUTS_PER_CELL:
        raise RefusalError(
            f"its policy allows {queries.CUTS_PER_CELL} cuts of a column at a time "
            "(policy.least_cell)"
        )


def _check_cells(site: Site, query: queries.Tabulate, least: int) -> None:
    """Where no secure total hides its counts, none may be small. Gaps are one more level."""
    blocks = table_one.blocks_of(site, query)
    group = table_one.members_of(site, query.cohort).group
    cells = {"a group, or the rows that are left out,": 1.0 * np.bincount(group + 1)}
    cells |= {f"a level or the gaps of column '{name}'": block for name, block in blocks.items()}
    for what, counts in cells.items():
        if is_small(counts, least).any():
            raise RefusalError(
                f"{what} would count fewer than the {least} rows that its policy requires "
                "(policy.least_cell); merge levels, leave the column out, or use secure sums"
            )


def guarded_groups(at: Context, query: queries.Census, reply: Reply) -> Reply:
    """Mark the groups that would single the site out."""
    guarded = reply.sums["holders"] * ("estimates" not in at.policy.allow)
    return dataclasses.replace(reply, sums={**reply.sums, "guarded": guarded})


def pooled_values(at: Context, query: queries.Ranks, reply: Reply) -> Reply:
    """Where the site applies `least_cell` itself, no two cuts may find one value."""
    least = at.limits(query).least_cell
    return table_one.ranks(at.site, query, least) if least > 1 else reply
