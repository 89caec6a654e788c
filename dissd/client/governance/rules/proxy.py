"""With `--proxy`, a sum over all rows can be told apart into its labelled and unlabelled parts."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dissd.client.answers.proxy.labelled import patients_apart
from dissd.client.answers.proxy_rows.features import Features
from dissd.client.governance.rules import working_set
from dissd.client.governance.rules.cells import refuse_small
from dissd.client.governance.rules.context import Context
from dissd.data.design.proxy import proxy_layout, proxy_values
from dissd.numerics.suppression import is_small
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries.model import ScaledQuery
from dissd.protocol.queries.proxy.requests import Predict
from dissd.support.errors import RefusalError


def of_predictions(at: Context, query: ScaledQuery[Any]) -> None:
    """For a request about a fit, if its outcome is the corrected predictions."""
    if query.predictor is not None:
        of_parts(at, query)


def of_parts(at: Context, query: ScaledQuery[Any]) -> None:
    """`least_difference` for the unlabelled rows, and `least_cell` for the cells of each part."""
    rows = Features.of(at.site, query)
    if not rows.design.plan.proxy_columns or not rows.labelling.used.any():
        return
    unlabelled, least = np.sum(~rows.labelling.is_labelled), at.policy.least_difference
    if not at.is_hidden(query) and is_small(unlabelled, least):
        raise RefusalError(
            f"it has fewer than {least} unlabelled rows (policy.least_difference), whom sums with "
            "and without them would reveal; use secure sums, or label those rows too"
        )
    if (cell := at.limits(query).least_cell) > 1:
        at.site.remember("proxy cells", (query.design, cell), partial(_check_cells, rows, cell))


def within_share(at: Context, query: Predict) -> None:
    """A proxy's Hessian column counts as a term's does."""
    design = Features.of(at.site, query).design
    proxies = (
        f"{name} as proxy column {k}" for k, (name, _) in enumerate(proxy_layout(design.plan))
    )
    names = ("", *design.terms, *proxies)
    if query.columns.ndim != 1 or not np.isin(query.columns, np.arange(len(names))).all():
        raise MalformedError("its 'columns' is not a list of the predictor's features")
    at.working[:] = dict.fromkeys([*at.working, *(names[k] for k in query.columns)])
    working_set.check_size(at, query, len(at.working))


def _check_cells(rows: Features, least: int) -> None:
    plan, labelling, labelled = rows.design.plan, rows.labelling, rows.labelled
    strata = labelling.strata[labelling.is_labelled]
    if plan.labelled_by is not None:
        counts = replace(labelled, weights=None).patients_in(strata[:, None] == np.unique(strata))
        refuse_small(counts, least, f"the labelled part of a stratum of '{plan.labelled_by}'")
    columns = proxy_values(plan, rows.site.table, labelling.used)
    for name, values in zip(plan.proxies, columns, strict=True):
        apart = patients_apart(labelled, np.nan_to_num(values[labelling.is_labelled]))
        refuse_small(apart, least, f"among the labelled rows, the rare side of proxy '{name}'")
    x = labelled.unlabelled
    rest = replace(labelled, x=x, y=np.zeros(len(x)), weights=None, clusters=None)
    for name, count in zip(rows.design.terms, rest.apart()[0], strict=False):
        refuse_small(count, least, f"among the unlabelled rows, the rare side of '{name}'")
