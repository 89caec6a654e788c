"""`least_cell`, for the codes of an extracted table."""

from dataclasses import replace

import numpy as np

from dissd.client.answers.codes import carriers, code_counts, code_names
from dissd.client.governance.rules.cells import refuse_small
from dissd.client.governance.rules.context import Context
from dissd.protocol.messages import Reply
from dissd.protocol.queries.codes import CodeCounts, CodeNames


def counts(at: Context, query: CodeCounts) -> None:
    """Where no total hides them. The refusal does not say which code is rare."""
    held = carriers(at.site)
    patients = np.array([len(held.get(name, ())) for name in query.codes])
    refuse_small(patients, at.limits(query).least_cell, "a code")


def only_common(at: Context, query: CodeCounts | CodeNames, reply: Reply) -> Reply:
    """No total hides a name, so the site's own limit applies under secure sums too."""
    if (least := at.policy.limits.least_cell) <= query.least:
        return reply
    if isinstance(query, CodeNames):
        return code_names(at.site, replace(query, least=least))
    return code_counts(at.site, replace(query, least=least))
