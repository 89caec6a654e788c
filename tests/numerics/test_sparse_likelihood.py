"""A Cox model's sums from the stored cells are those of the same columns held in full."""

import numpy as np
import pytest
from scipy.sparse import csr_array, random_array

import dissd
from dissd.numerics.matrix.sparse import Sparse
from dissd.numerics.matrix.sparse_likelihood import SparseLikelihood
from dissd.numerics.risk_sets import PartialLikelihood, RiskSets

ROWS, TERMS, TIMES = 200, 12, 9


@pytest.mark.parametrize("efron", [True, False])
@pytest.mark.parametrize("spread", [1, 15])
def test_with_ties_strata_weights_and_rows_never_at_risk(efron, spread):
    rng = np.random.default_rng(0)
    first = TIMES * rng.integers(2, size=ROWS)
    end, event = first + rng.integers(TIMES + 1, size=ROWS), rng.random(ROWS) < 0.5
    first[: 2 * TIMES], end[: 2 * TIMES] = np.repeat([0, TIMES], TIMES), 1 + np.arange(2 * TIMES)
    event = (event | (np.arange(ROWS) < 2 * TIMES)) & (end > first)
    sets = RiskSets(first, end, np.repeat([0, 1], TIMES), event, efron=efron)
    point = sets, rng.normal(0, spread, ROWS), rng.uniform(0.5, 2, ROWS)
    found, sparse = PartialLikelihood.at(*point), SparseLikelihood.at(*point)

    cells = rng.normal(size=(ROWS, TERMS)) * (rng.random((ROWS, TERMS)) < np.r_[1, 0, [0.1] * 10])
    x = Sparse.standardised(csr_array(cells), rng.random(TERMS), np.ones(TERMS), intercept=False)
    omega = csr_array(random_array((TERMS, TERMS), density=0.3, random_state=rng))
    u = x.projected(omega, np.array([0, 3]), rng.normal(size=(2, TERMS)))
    columns, directions = (matrix.columns(np.arange(TERMS)) for matrix in (x, u))
    influence, product = found.residuals(directions)
    factors, pattern = rng.random(ROWS), csr_array(1.0 * (rng.random((TERMS, ROWS)) < 0.2))

    for ours, usual in (
        (sparse.hessian_times(directions), product),
        (sparse.diagonal(x), found.information(columns)),
        (sparse.diagonal(u), (product * directions).sum(axis=0)),
        (sparse.diagonal_with(u, x), (product * columns).sum(axis=0)),
        (sparse.influence_squares(u, factors), factors @ influence**2),
        (sparse.hessian_at(u, pattern), product.T[pattern.toarray() > 0]),
    ):
        np.testing.assert_allclose(ours, usual, rtol=1e-10, atol=1e-12 * abs(usual).max())


@pytest.mark.parametrize("options", [{}, {"weights": "x61"}], ids=str)
def test_a_whole_fit_is_that_of_dense_rows(options):
    rng, sites = np.random.default_rng(1), []
    for events in (0.5, 0.5, 0.0):
        x = 1.0 * (rng.random((1500, 60)) < np.geomspace(0.2, 0.004, 60))
        days = np.ceil(50 * rng.exponential(np.exp(x[:, 1] - x[:, 5])))
        rows = np.column_stack([x, days, rng.uniform(0.5, 2, len(x))])
        sites.append((rows, 1.0 * (rng.random(len(x)) < events)))
    options = options | {"loss": "cox", "time": "x60", "select": "sparse"}
    dense = dissd.fit(sites, **options)
    sparse = dissd.fit([(csr_array(x), y) for x, y in sites], **options)
    assert "query.likelihood" in str(sparse.to_dict()["exchanges"])
    for key in ("estimate", "se", "ci_low", "ci_high"):
        assert (abs(sparse.table[key] - dense.table[key]) < 1e-8 * dense.table.se).all()
