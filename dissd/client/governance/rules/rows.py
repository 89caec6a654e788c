"""`least_rows`: one rule for each set of rows on which a reply can rest."""

import dataclasses
from typing import Any

import numpy as np

from dissd.client.answers.path import row_folds
from dissd.client.answers.table_one import members_of
from dissd.client.governance.rules.context import Context
from dissd.data.design.design import Design
from dissd.numerics.suppression import is_small
from dissd.protocol.messages import Reply
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.queries.path import NO_FOLD, Path
from dissd.protocol.queries.table_one import CohortQuery
from dissd.protocol.query import Query
from dissd.support.errors import FederationError, RefusalError
from dissd.support.wording import counted


def of_table(at: Context, query: Query[Any]) -> None:
    _check(at, len(at.site.table), query)


def of_cases(at: Context, query: DesignQuery[Any]) -> None:
    """The labelled complete rows of each model, before any transform."""
    for text in query.models():
        _check(at, int(Design.from_text(text).cases(at.site.table).labelled().sum()), query)


def labelled(at: Context, query: DesignQuery[Any]) -> None:
    _check(at, at.site.rows(query.design).effective_size, query)


def of_pool(at: Context, query: DesignQuery[Any]) -> None:
    """The complete rows, labelled or not."""
    rows = at.site.rows(query.design)
    _check(at, rows.effective_size + len(rows.unlabelled), query)


def of_cohort(at: Context, query: CohortQuery[Any]) -> None:
    _check(at, int((members_of(at.site, query.cohort).group >= 0).sum()), query)


def of_folds(at: Context, query: Path) -> None:
    """A fit without a fold differs from the whole fit by that fold, as two analyses may."""
    if (query.folds == NO_FOLD).all() or at.is_hidden(query):
        return
    least = at.policy.least_difference
    if is_small(np.bincount(row_folds(at.site, query)), least).any():
        raise RefusalError(
            f"a fold would hold fewer than {least} of its rows (policy.least_difference); use "
            "secure sums, or --select sparse"
        )


def own_needs_rows(at: Context, query: DesignQuery[Any], reply: Reply) -> Reply:
    """No total hides what is not a sum, so for that the site's own rows must be enough."""
    if reply.own and at.site.rows(query.design).effective_size < at.limits(query).least_rows - 1e-9:
        return dataclasses.replace(reply, own={})
    return reply


def states_weights(at: Context, query: Query[Any], reply: Reply) -> Reply:
    """Without each row's weight in the sums, `least_spread` could not be applied to them."""
    if (reply.sums or reply.own) and not reply.row_weights:
        raise FederationError(f"its answer to {query.action} does not state its rows' weights")
    return reply


def _check(at: Context, rows: float, query: Query[Any]) -> None:
    least = at.limits(query).least_rows
    if rows < least - 1e-9 and not at.is_study_wide("least_rows", query):
        raise RefusalError(
            f"it has fewer than the {counted(least, 'complete row')} that its policy requires "
            "(policy.least_rows); leave out columns with many gaps, or "
            + at.remedy("least_rows", query)
        )
