"""Two tests that the pool has the sites' correlations, from totals that are already paid for.

Each gives a χ² statistic with its degrees of freedom, and allows for the pool's sampling error.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from dissd.strategy.methods.private.exchanges import Exchanges
from dissd.strategy.methods.private.newton import Solution
from dissd.strategy.methods.private.public import PublicPool
from dissd.support.types import Floats

_MOST_TRUSTED_ROWS = 1000
"""A larger pool must match the sites only as well as a sample of this size would."""


def mismatch(
    exchanges: Exchanges, pool: PublicPool, omega: csr_array, scores: Floats, solution: Solution
) -> float:
    """The p-value of both tests together, by Fisher's method."""
    if len(solution.terms) < 3:
        return 1.0
    tests = (
        _of_scores(exchanges.beta, pool, omega, scores, solution),
        _of_hessian(exchanges, pool, solution),
    )
    chances = [max(chdtrc(df, max(misfit, 0.0)), 1e-300) for misfit, df in tests]
    return float(chdtrc(2 * len(tests), -2 * np.log(chances).sum()))


def _of_scores(
    beta: Floats, pool: PublicPool, omega: csr_array, scores: Floats, solution: Solution
) -> tuple[float, int]:
    """If Ω̂ undoes the sites' correlations, each first score follows its own term's effect alone."""
    terms, x = solution.terms[1:], pool.rows[:, 1:]
    along, block = omega[terms - 1] @ x.T, pool.rows[:, terms]
    response = np.diag(np.mean(along * block.T, axis=1))
    predicted, seen = response @ beta[terms], scores[terms - 1]
    factor = np.linalg.norm(seen) / max(float(np.linalg.norm(predicted)), 1e-300)
    sampling = np.var(block @ beta[terms]) / min(len(x), _MOST_TRUSTED_ROWS)
    doubt = (
        sampling * along @ along.T / len(x) + response @ solution.covariance[1:, 1:] @ response.T
    )
    root = np.linalg.cholesky(np.eye(len(terms)) + factor**2 * doubt)
    both = np.asarray(np.linalg.solve(root, np.column_stack([seen, predicted])), np.float64)
    return _misfit(both[:, 0], both[:, 1:])


def _of_hessian(exchanges: Exchanges, pool: PublicPool, solution: Solution) -> tuple[float, int]:
    """The working set's Hessian is the pool's, but for each term's mean and spread."""
    terms, whitener = solution.terms, solution.whitener
    x = pool.rows[:, terms]
    z, eta = x @ whitener.T, x @ exchanges.beta[terms]
    weights = 1 / np.maximum(np.square(z).sum(axis=1) / exchanges.radius**2, 1)
    if exchanges.loss.has_link:
        weights *= exchanges.loss.exact_curvature(eta, eta)
    weights *= max(np.trace(solution.hessian), 1.0) / np.mean(weights * np.square(z).sum(axis=1))
    predicted = (z.T * weights) @ z / len(z)
    sampling = np.square(z.T * weights) @ np.square(z) / len(z) - predicted**2
    noise = solution.hessian_noise * (1 + np.eye(len(terms)))
    deviation = np.sqrt(noise + sampling / min(len(z), _MOST_TRUSTED_ROWS))
    # How the Hessian changes as one term is stretched, or shifted along the intercept.
    moments, upper = np.linalg.solve(whitener, predicted), np.triu_indices(len(terms))
    changes = [np.outer(whitener[:, j], moments[k]) for j in range(len(terms)) for k in {0, j}]
    free = np.array([((change + change.T) / deviation)[upper] for change in changes]).T
    return _misfit(((solution.hessian - predicted) / deviation)[upper], free)


def _misfit(seen: Floats, free: Floats) -> tuple[float, int]:
    """What is left of standardised values after least squares on the columns of `free`."""
    left = seen - free @ np.linalg.lstsq(free, seen)[0]
    return float(left @ left), len(seen) - free.shape[1]
