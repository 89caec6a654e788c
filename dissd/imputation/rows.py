"""The rows on which each of the chained equations is fitted."""

from collections.abc import Sequence

import numpy as np

from dissd.data.design.cases import Cases
from dissd.imputation.equations import Target
from dissd.support.types import Floats


def shared_rows(cases: Cases, targets: Sequence[Target]) -> Floats:
    """For each pair of regressions, the labelled rows that both use."""
    labelled, used = cases.labelled(), []
    missing = np.array([cases.lacks(target.name)[labelled] for target in targets])
    for k, target in enumerate(targets):
        used.append(~missing[[k, *target.companions]].any(axis=0))
        for value in target.values[:-2]:  # A rung leaves out the rows of the rungs before it.
            used.append(used[-1] & (cases.column(target.name)[labelled] != value))
    rows = np.array(used, np.float64)
    return np.asarray(rows @ rows.T)
