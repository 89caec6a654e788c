"""Time dissd.scio beside nodewise lassos from scikit-learn and skglm, in one run.

    python benchmarks/scio.py           # the peers, and two threads against one
    python benchmarks/scio.py --wide    # p = 20,000: time against the Gram product, and memory

The pool follows the paper: its precision matrix has blocks of 5, with 0.5 off the diagonal.
The peers solve the nodewise lasso, a different problem with the same purpose. So each solver's
gap is the violation of its own optimality conditions, and its error is the root mean square
distance of a row from the true precision matrix, on the rows that all of them solve.
"""

import argparse
import tracemalloc

import numpy as np
from measuring import timed
from skglm.datafits import QuadraticHessian
from skglm.penalties import WeightedL1
from skglm.solvers import AndersonCD
from sklearn.linear_model import lasso_path
from threadpoolctl import threadpool_limits

from dissd.data.synthetic import paper_covariates
from dissd.numerics.scio.solver import scio, solve_rows

TOLERANCE = 1e-3
PEER_ROWS = 100
BLOCK = 0.5 + 0.5 * np.eye(5)


def draw_pool(n, p):
    return paper_covariates(np.random.default_rng(0), n, p)


def rate(pool):
    return np.sqrt(np.log(pool.shape[1]) / len(pool))


def violation(slope, weights, penalty):
    return np.where(weights, abs(slope + penalty * np.sign(weights)), abs(slope) - penalty).max()


def scio_gap(pool, omega, rows, penalty):
    slope = omega @ pool.T @ pool / len(pool)
    slope[np.arange(len(rows)), rows] -= 1
    return violation(slope, omega, penalty)


def error(omega, rows):
    truth = np.zeros_like(omega)
    for i, row in enumerate(rows):
        truth[i, row - row % 5 : row - row % 5 + 5] = BLOCK[row % 5]
    return np.sqrt(((omega - truth) ** 2).sum(axis=1).mean())


def sklearn_rows(pool, products, rows, penalty):
    """Each node is blanked in the Gram matrix and then restored, which spares a copy."""
    slopes = []
    for row in rows:
        saved = products[row].copy()
        products[row] = products[:, row] = 0
        target = np.where(np.arange(len(saved)) == row, 0, saved)
        options = {"precompute": products, "Xy": target, "check_input": False, "copy_X": False}
        path = lasso_path(pool, pool[:, row], alphas=[penalty], tol=TOLERANCE, **options)
        slopes.append(path[1][:, 0])
        products[row] = products[:, row] = saved
    return np.array(slopes)


def skglm_rows(gram, rows, penalty):
    """Each node is kept out of its own regression by a prohibitive weight."""
    solver, slopes = AndersonCD(tol=TOLERANCE, fit_intercept=False), []
    for row in rows:
        weights = np.where(np.arange(len(gram)) == row, 1e12, 1.0)
        fitted = solver.solve(gram, -gram[row], QuadraticHessian(), WeightedL1(penalty, weights))
        slopes.append(fitted[0])
    return np.array(slopes)


def from_nodewise(gram, slopes, rows, penalty):
    """The nodewise lassos' gap, and the precision rows that they imply."""
    own = np.arange(len(rows)), rows
    gradient = slopes @ gram - gram[rows]
    gradient[own] = 0
    omega = -slopes
    omega[own] = 1
    return violation(gradient, slopes, penalty), omega / (omega * gram[rows]).sum(axis=1)[:, None]


def show(name, seconds, ours, gap, omega, rows):
    print(
        f"  {name:<13}{seconds:8.3f} s {seconds / ours:7.1f} x   gap {gap:.1e}   "
        f"error {error(omega, rows):.3f}   non-zeros {np.count_nonzero(omega) / len(rows):.1f}"
    )


def against_peers(n, p, share):
    pool = draw_pool(n, p)
    penalty, rows = share * rate(pool), np.linspace(0, p - 1, PEER_ROWS).astype(int)
    floor, products = timed(np.matmul, pool.T, pool)
    print(f"p = {p:,}, pool {n:,}, {share} sqrt(log p / n); the Gram product takes {floor:.3f} s")
    repeats = 5 if share == 1 else 1
    ours, omega = timed(scio, pool, penalty, tolerance=TOLERANCE, threads=1, repeats=repeats)
    omega = omega[rows].toarray()
    show("dissd.scio", ours, ours, scio_gap(pool, omega, rows, penalty), omega, rows)
    gram = np.asfortranarray(products / n)
    for name, solve, arguments in (
        ("scikit-learn", sklearn_rows, (np.asfortranarray(pool), products)),
        ("skglm", skglm_rows, (gram,)),
    ):
        solve(*arguments, rows[:1], penalty)
        seconds, slopes = timed(solve, *arguments, rows, penalty, repeats=2)
        gap, omega = from_nodewise(gram, slopes, rows, penalty)
        show(name, seconds * p / len(rows), ours, gap, omega, rows)


def two_threads(n, p, share):
    pool = draw_pool(n, p)
    (one, first), (two, second) = (
        timed(scio, pool, share * rate(pool), tolerance=TOLERANCE, threads=threads)
        for threads in (1, 2)
    )
    print(
        f"p = {p:,}, pool {n:,}, {share} sqrt(log p / n): one thread {one:.3f} s, two {two:.3f} s, "
        f"{one / two:.2f} x (target 1.7); largest difference {abs(first - second).max():g}"
    )


def gram_product(pool, tile=2000):
    """One triangle of the Gram matrix, in tiles that are thrown away."""
    for a in range(0, pool.shape[1], tile):
        for b in range(0, a + 1, tile):
            np.matmul(pool[:, a : a + tile].T, pool[:, b : b + tile])


def wide(n, p=20_000):
    pool, rows = draw_pool(n, p), np.linspace(0, p - 1, PEER_ROWS).astype(int)
    floor, _ = timed(gram_product, pool, repeats=1)
    print(f"p = {p:,}, pool {n:,}; the Gram product takes {floor:.1f} s (target: 6 x that)")
    for share, cap in ((1, None), (0.7, 8)):
        options = {"max_support": cap, "tolerance": TOLERANCE, "threads": 1, "repeats": 1}
        tracemalloc.start()
        seconds, solved = timed(solve_rows, pool, share * rate(pool), **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  {share} sqrt(log p / n), max_support {cap}: {peak / 1e6:.0f} MB beyond the pool")
        show("dissd.scio", seconds, floor, solved.gap, solved.omega[rows].toarray(), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--wide", nargs="?", type=int, const=500, metavar="POOL_ROWS")
    pool_rows = parser.parse_args().wide
    for p in (50, 2000):  # Compile both routes before any timing.
        solve_rows(draw_pool(20, p), 0.6)
    if pool_rows:
        wide(pool_rows)
        return
    print(f"One thread. Peers are timed on {PEER_ROWS} rows and scaled up to all p, with the Gram")
    print("matrix given free. dissd.scio solves every row, and its time includes that matrix.")
    print("Target: scikit-learn takes 20 x as long in the first setting.\n")
    for p, share in ((2000, 1), (2000, 0.7), (5000, 1)):
        against_peers(1000, p, share)
    print()
    for p, share in ((2000, 1), (2000, 0.7), (5000, 1)):
        two_threads(1000, p, share)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
