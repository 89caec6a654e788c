"""The marks by which the coordinator applies a site's limits to the whole study."""

import dataclasses
from typing import Any

from dissd.client.answers.scaling import with_apart
from dissd.client.governance.rules import working_set
from dissd.client.governance.rules.context import Context
from dissd.numerics.suppression import is_small
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import Reply
from dissd.protocol.queries.scaling import Describe
from dissd.protocol.query import Query
from dissd.support.errors import RefusalError


def marks(at: Context, query: Query[Any], reply: Reply) -> Reply:
    return dataclasses.replace(reply, sums={**reply.sums, "limits": _asked(at, query).marks()})


def marks_with_size(at: Context, query: Describe, reply: Reply) -> Reply:
    """The marks, the site's rows as the limits count them, and the rows that stand apart."""
    rows, columns = at.site.rows(query.design), working_set.limit(at, query)
    asked = dataclasses.replace(_asked(at, query), working_set=columns, size=rows.effective_size)
    return with_apart(
        dataclasses.replace(reply, sums={**reply.sums, "limits": asked.marks()}), rows
    )


def least_difference(at: Context, query: Query[Any], reply: Reply) -> Reply:
    """Without secure sums, the site applies this limit to its own rows."""
    least = at.policy.least_difference
    if not at.masked_among and is_small(reply.sums["differences"], least).any():
        raise RefusalError(
            f"two analyses' rows differ there by fewer than {least} "
            "(policy.least_difference), and their sums' difference would reveal those "
            "patients; use secure sums, or give both the same columns with gaps"
        )
    return reply


def _asked(at: Context, query: Query[Any]) -> StudyLimits:
    policy, own = at.policy, at.limits(query)
    names = {"least_rows": "rows", "working_share": "working_share", "least_spread": "spread"}
    return StudyLimits(
        cell=policy.limits.least_cell,
        sites=policy.least_sites if policy.secure_sums else 0,
        difference=policy.least_difference,
        gaps=policy.least_gaps,
        **{new: getattr(own, k) for k, new in names.items() if at.is_study_wide(k, query)},
    )
