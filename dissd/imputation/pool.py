"""Completing rows that have no outcome: those of a pool, and those to be predicted."""

from dataclasses import replace

import numpy as np

from dissd.data.tables.storage import Numbers
from dissd.imputation.completion import Completion
from dissd.imputation.equations import Equations
from dissd.imputation.gapped import GappedRows
from dissd.imputation.noise import EvenNoise, Noise
from dissd.support.types import Floats

_PREDICTION_DRAWS = 64


def completed_pool(equations: Equations, rows: GappedRows, noise: Noise) -> Numbers:
    """The design's terms in their own units, under the first imputation."""
    return rows.in_own_units(Completion(equations.first(), rows, noise).draws()[0])


def expected_terms(equations: Equations, rows: GappedRows) -> Floats:
    """The mean of the `varying` terms over many draws. It depends on no other row."""
    regressions = (
        replace(
            r,
            coefficients=np.repeat(r.coefficients[:1], _PREDICTION_DRAWS, axis=0),
            noise=np.repeat(r.noise[:1], _PREDICTION_DRAWS),
        )
        for r in equations.regressions
    )
    repeated = replace(equations, regressions=tuple(regressions))
    completion = Completion(repeated, rows, EvenNoise(_PREDICTION_DRAWS), has_own_intercepts=False)
    return np.asarray(sum(map(rows.completed, completion.draws())) / _PREDICTION_DRAWS)
