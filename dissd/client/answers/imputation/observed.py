"""A site's counts and moments of what it has observed."""

import numpy as np

from dissd.client.site import Site
from dissd.data.design.cases import Cases
from dissd.data.design.design import Design
from dissd.data.tables.limits import LARGEST_VALUE
from dissd.imputation.rows import shared_rows
from dissd.imputation.scales import scales_of
from dissd.numerics import double_double
from dissd.numerics.collinearity import dependent_terms
from dissd.protocol.messages import Reply
from dissd.protocol.queries.imputation import Gaps, GapTotals, SharedRows
from dissd.support.errors import InputError
from dissd.support.types import Floats

_SPARE_ROWS = 10


def gaps(site: Site, query: Gaps) -> Reply:
    design = Design.from_text(query.design)
    cases, scales = site.cases(query.design), scales_of(design.plan)
    rows = cases.labelled()
    counts, moments = np.zeros((2, 3, len(design.columns)))
    levels = []
    for k, name in enumerate(design.columns):
        observed = rows & ~cases.lacks(name)
        values = cases.column(name)[observed]
        counts[:, k] = len(values), ((values != 0) & (values != 1)).any(), rows.any() > len(values)
        if (entry := design.plan.entries.get(name)) and entry.levels:
            positions = cases.level_positions(name, observed)
            levels.append(np.bincount(positions, minlength=len(entry.levels)))
        values = scales[name].forward(values) if name in scales else values
        if not (np.abs(values) < LARGEST_VALUE).all():
            raise InputError(
                f"column '{name}' has a huge value, or one that its transform leaves undefined, "
                "as the log of zero is; correct the cell or change the transform"
            )
        if len(values):
            apart = values - values[0]
            moments[:, k] = values[0], apart.sum(), apart @ apart
    total, squares = double_double.power_sums(counts[0], *moments)
    return GapTotals(
        rows=rows.sum(),
        rows_unlabelled=(cases.complete & ~rows).sum(),
        observed=counts[0],
        not_binary=counts[1],
        sites_without=counts[2],
        levels=np.concatenate([np.zeros(0), *levels]),
        total=total,
        squares=squares,
        combinations=_combinations(design, cases) if query.finds_totals else None,
    ).to_reply("total", "squares")


def _combinations(design: Design, cases: Cases) -> Floats:
    """Imputation blurs a total beside its items, so only the complete rows can show one."""
    rows, marks = cases.labelled(), np.zeros((2, len(design.terms) + 1))
    for name in cases.filled:
        rows &= ~cases.lacks(name)
    if rows.sum() < len(design.terms) + _SPARE_ROWS:
        return marks
    x = np.asarray(design.matrix(cases, rows))
    x, marks[:, -1] = x - x.mean(axis=0) * design.intercept, 1.0
    for term, parts in dependent_terms(x.T @ x).items():
        # Codes may coincide in a few rows by chance, and a measurement cannot.
        if parts and max(len(np.unique(x[:, k])) for k in (term, *parts)) > 2:
            marks[0, term], marks[1, parts] = 1.0, 1.0
    return marks


def shared(site: Site, query: SharedRows) -> Reply:
    return Reply({"shared": shared_rows(site.cases(query.design), query.targets)})
