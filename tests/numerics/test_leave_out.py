import numpy as np
import pytest

from dissd.numerics.leave_out import leave_out_shifts


@pytest.mark.parametrize("is_clustered", [False, True])
def test_it_is_the_refit_of_a_weighted_ridge_without_each_patient(is_clustered):
    rng = np.random.default_rng(0)
    z, y, weights = rng.normal(size=(40, 5)), rng.normal(size=40), rng.uniform(0.2, 2, 40)
    patient = rng.integers(15, size=40) if is_clustered else np.arange(40)

    def fit(rows):
        inverse = np.linalg.inv((z[rows].T * weights[rows]) @ z[rows] + np.eye(5))
        return z @ inverse @ (z[rows].T @ (weights * y)[rows]), inverse

    eta, inverse = fit(patient >= 0)
    shifts = leave_out_shifts(
        z, inverse, weights * (eta - y), weights, patient if is_clustered else None
    )
    refitted = [fit(patient != patient[row])[0][row] for row in range(40)]
    assert eta + shifts == pytest.approx(refitted, abs=1e-10)
