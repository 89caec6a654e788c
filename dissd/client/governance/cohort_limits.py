"""A site's own limits on a Table 1."""

import dataclasses
from collections import Counter

import numpy as np

from dissd.client.answers import table_one
from dissd.client.governance.policy import Policy
from dissd.client.site import Site
from dissd.protocol.messages import Reply
from dissd.protocol.queries import table_one as queries
from dissd.support.errors import RefusalError


def rows_of(site: Site, query: queries.CohortQuery[object]) -> int:
    return int((table_one.members_of(site, query.cohort).group >= 0).sum())


def check(site: Site, query: queries.CohortQuery[object], policy: Policy, least: int) -> None:
    """`least` is the fewest rows in a cell that the site requires of its own rows."""
    if isinstance(query, queries.Ranks):
        _check_cuts(query, policy)
    if least > 1:
        coded = query.coded if isinstance(query, queries.Tabulate) else []
        counted = queries.Tabulate(cohort=query.cohort, coded=coded)
        site.remember("cohort cells", (counted, least), lambda: _check_cells(site, counted, least))


def _check_cuts(query: queries.Ranks, policy: Policy) -> None:
    """Many cuts at once would draw a histogram, in which each patient stands alone."""
    cuts = Counter[tuple[str, int]]()
    for cell, own in zip(query.named, query.cuts, strict=False):
        cuts[cell] += len(own)
    if policy.limits.least_cell > 1 and max(cuts.values(), default=0) > queries.CUTS_PER_CELL:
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
        if ((counts > 0) & (counts < least)).any():
            raise RefusalError(
                f"{what} would count fewer than the {least} rows that its policy requires "
                "(policy.least_cell); merge levels, leave the column out, or use secure sums"
            )


def release(
    site: Site, query: queries.CohortQuery[object], reply: Reply, policy: Policy, least: int
) -> Reply:
    """With marks for the groups that would single the site out, or with its values pooled."""
    if isinstance(query, queries.Census):
        guarded = reply.sums["holders"] * ("estimates" not in policy.allow)
        return dataclasses.replace(reply, sums={**reply.sums, "guarded": guarded})
    if isinstance(query, queries.Ranks) and least > 1:
        return table_one.ranks(site, query, least)
    return reply
