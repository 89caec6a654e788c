"""A site's own limits on imputation, where no secure total hides its sums."""

import numpy as np

from dissd.data.design.cases import Cases
from dissd.imputation.equations import Equations
from dissd.support.errors import RefusalError
from dissd.support.types import AnyArray

_REMEDY = "use secure sums, leave the column out, or have its owner lower that key"


def check_cells(cases: Cases, least: int) -> None:
    """A column's gaps are one more level, and its observed values must fill their cells alone."""
    rows = cases.labelled()
    for name, k in cases.position.items():
        gaps = cases.lacks(name)[rows]
        counts = np.unique(cases.values[rows, k][~gaps], return_counts=True)[1]
        entry = cases.plan.entries.get(name)
        has_cells = len(counts) == 2 or (entry is not None and bool(entry.levels))
        if _are_few(np.r_[gaps.sum(), counts.sum(), counts * has_cells], least).any():
            raise RefusalError(
                f"the gaps, the values or a level of column '{name}' number fewer than the "
                f"{least} rows that its policy requires (policy.least_cell); {_REMEDY}"
            )


def check_regressions(cases: Cases, equations: Equations, least: int) -> None:
    """The imputations, and any two regressions, must differ in no row or in enough."""
    targets = equations.targets
    missing = np.array([cases.lacks(target.name) for target in targets])[:, cases.labelled()]
    used = np.array(
        [~missing[[k, *t.companions]].any(axis=0) for k, t in enumerate(targets)], float
    )
    sizes = used.sum(axis=1)
    differences = sizes[:, None] + sizes - 2 * used @ used.T
    is_exposed = _are_few(np.column_stack([missing.sum(axis=1), sizes, differences]), least)
    for k in np.flatnonzero(is_exposed.any(axis=1))[:1]:
        raise RefusalError(
            f"the sums that impute column '{targets[k].name}' would set apart fewer than the "
            f"{least} rows that its policy requires (policy.least_gaps); {_REMEDY}"
        )


def _are_few(counts: AnyArray, least: int) -> AnyArray:
    return (counts > 0) & (counts < least)
