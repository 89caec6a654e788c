"""A site's own limits on imputation, where no secure total hides its sums."""

from typing import Any

import numpy as np

from dissd.client.governance.rules.context import Context
from dissd.data.design.cases import Cases
from dissd.data.design.design import Design
from dissd.imputation.equations import Equations
from dissd.imputation.rows import shared_rows
from dissd.numerics.suppression import differences, is_small
from dissd.protocol.queries.model import DesignQuery, FitQuery
from dissd.protocol.queries.validation.held_out import HeldOut
from dissd.support.errors import RefusalError

_REMEDY = "use secure sums, leave the column out, or have its owner lower that key"


def gaps(at: Context, query: DesignQuery[Any]) -> None:
    least = at.limits(query).least_cell
    if least > 1 and Design.from_text(query.design).plan.imputable:
        cases = at.site.cases(query.design)
        at.site.remember("gaps", (query.design, least), lambda: _check_cells(cases, least))


def regressions(at: Context, query: FitQuery[Any]) -> None:
    if query.equations and not at.is_hidden(query):
        _check_regressions(at.site.cases(query.design), query.equations, at.policy.least_gaps)


def regressions_of_steps(at: Context, query: HeldOut) -> None:
    for step in query.steps:
        if step.equations:
            _check_regressions(at.site.cases(query.design), step.equations, at.policy.least_gaps)


def _check_cells(cases: Cases, least: int) -> None:
    """A column's gaps are one more level, and its observed values must fill their cells alone."""
    rows = cases.labelled()
    for name in cases.position:
        gaps = cases.lacks(name)[rows]
        counts = np.unique(cases.column(name)[rows][~gaps], return_counts=True)[1]
        entry = cases.plan.entries.get(name)
        has_cells = len(counts) == 2 or (entry is not None and bool(entry.levels))
        if is_small(np.r_[gaps.sum(), counts.sum(), counts * has_cells], least).any():
            raise RefusalError(
                f"the gaps, the values or a level of column '{name}' number fewer than the "
                f"{least} rows that its policy requires (policy.least_cell); {_REMEDY}"
            )


def _check_regressions(cases: Cases, equations: Equations, least: int) -> None:
    """The imputations, and any two regressions, must differ in no row or in enough."""
    targets = equations.targets
    owners = [k for k, target in enumerate(targets) for _ in target.centres]
    is_fitted = np.array([regression.is_fitted for regression in equations.regressions])
    gaps = np.array([cases.lacks(t.name)[cases.labelled()].sum() for t in targets])[owners]
    shared = shared_rows(cases, targets)
    counts = np.column_stack([gaps, np.diag(shared), differences(shared)[:, is_fitted]])
    for k in np.array(owners)[is_small(counts, least).any(axis=1) & is_fitted][:1]:
        raise RefusalError(
            f"the sums that impute column '{targets[k].name}' would set apart fewer than the "
            f"{least} rows that its policy requires (policy.least_gaps); {_REMEDY}"
        )
