import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from dissd.numerics.precision.rows import precision_rows
from dissd.numerics.scio import threads as scio_threads
from dissd.numerics.scio.screen import Screen
from dissd.numerics.scio.solver import scio, solve_rows
from dissd.numerics.shifted import standardised_pool
from dissd.support.errors import InputError, NoAnswerError


@pytest.fixture(params=["gram", "screen"])
def either_route(request, monkeypatch):
    if request.param == "screen":
        monkeypatch.setattr(scio_threads, "_MAX_GRAM_COLUMNS", 0)


def blocks(n, p, seed=0):
    root = np.linalg.cholesky(np.linalg.inv(0.5 + 0.5 * np.eye(5)))
    return (np.random.default_rng(seed).standard_normal((n * p // 5, 5)) @ root.T).reshape(n, p)


def violation(pool, solved, rows=None, ridge=0.0, penalise_diagonal=True):
    omega = solved.omega.toarray()
    own = np.arange(len(omega)), np.arange(len(omega)) if rows is None else rows
    slope = omega @ pool.T @ pool / len(pool) + ridge * omega
    slope[own] -= 1
    penalty = solved.penalties[:, None] * np.ones_like(omega)
    penalty[own] *= penalise_diagonal
    return np.where(omega, abs(slope + penalty * np.sign(omega)), abs(slope) - penalty).max()


def smallest_bounded_penalty(pool, row):
    """The least of |pool' z - e_row|_inf over z, by linear programming."""
    n, p = pool.shape
    target, ones = np.eye(p)[row], np.ones((p, 1))
    sides = np.block([[pool.T, -ones], [-pool.T, -ones]])
    return linprog(np.eye(n + 1)[n], sides, np.r_[target, -target], bounds=(None, None)).fun


@pytest.mark.usefixtures("either_route")
class TestBothRoutes:
    @pytest.mark.parametrize("penalise_diagonal", [True, False])
    @pytest.mark.parametrize(
        ("n", "p", "penalty", "ridge"), [(300, 200, 0.02, 0), (40, 300, 0.2, 0.1), (9, 5, 0.3, 0)]
    )
    def test_rows_are_optimal(self, n, p, penalty, ridge, penalise_diagonal):
        pool, options = blocks(n, p), {"ridge": ridge, "penalise_diagonal": penalise_diagonal}
        solved = solve_rows(pool, penalty, tolerance=1e-10, **options)
        assert violation(pool, solved, **options) <= 1e-10
        assert (solved.penalties == penalty).all()
        assert csr_array(
            (solved.omega.data, solved.omega.indices, solved.omega.indptr)
        ).has_sorted_indices

    def test_gap_is_the_true_violation(self):
        pool = blocks(200, 100)
        solved = solve_rows(pool, 0.08, tolerance=0.01)
        assert 1e-4 < solved.gap <= 0.01
        assert solved.gap == pytest.approx(violation(pool, solved), abs=1e-12)

    def test_agrees_with_a_general_optimiser(self):
        pool = blocks(60, 20) * np.linspace(0.5, 2, 20) + 0.3
        gram, omega = pool.T @ pool / 60, scio(pool, 0.1).toarray()

        def objective(halves, row):
            w = halves[:20] - halves[20:]
            slope = gram @ w - np.eye(20)[row]
            return w @ gram @ w / 2 - w[row] + 0.1 * halves.sum(), np.r_[slope, -slope] + 0.1

        for row in range(20):
            limits = {"bounds": [(0, None)] * 40, "options": {"ftol": 0, "gtol": 1e-10}}
            halves = minimize(objective, np.zeros(40), (row,), "L-BFGS-B", True, **limits).x
            np.testing.assert_allclose(omega[row], halves[:20] - halves[20:], atol=1e-6)

    def test_no_penalty_gives_the_inverse(self):
        pool = blocks(100, 30)
        inverse = np.linalg.inv(pool.T @ pool / 100)
        np.testing.assert_allclose(scio(pool, 0, tolerance=1e-11).toarray(), inverse, atol=1e-9)

    @pytest.mark.parametrize("max_support", [None, 1, 4])
    def test_refit_solves_the_support_without_penalty(self, max_support):
        pool, options = blocks(80, 60), {"ridge": 0.05, "max_support": max_support}
        gram = pool.T @ pool / 80 + 0.05 * np.eye(60)
        plain = solve_rows(pool, 0.1, **options).omega.toarray()
        refitted = solve_rows(pool, 0.1, refit=True, **options).omega.toarray()
        for row in range(60):
            support, expected = np.flatnonzero(plain[row]), np.zeros(60)
            expected[support] = np.linalg.solve(gram[np.ix_(support, support)], support == row)
            np.testing.assert_allclose(refitted[row], expected, atol=1e-12)

    def test_a_capped_row_keeps_its_true_neighbours(self):
        solved = solve_rows(blocks(2000, 100), 0.01, max_support=5)
        assert ((solved.omega.toarray() != 0) == np.kron(np.eye(20), np.ones((5, 5)))).all()
        assert solved.gap <= 1e-6

    @pytest.mark.parametrize("options", [{"ridge": 0.1, "max_support": 6}, {"tolerance": 1e-2}])
    def test_threads_and_subsets_change_nothing(self, options):
        pool = 1.0 * (blocks(30, 600) > 0.8)  # Counts, so that many gradients tie.
        rows = np.array([599, 3, 3, 250])
        one = solve_rows(pool, 0.3, threads=1, **options).omega
        with threadpool_limits(2):
            three = solve_rows(pool, 0.3, threads=3, **options).omega
        assert (one != three).nnz == 0
        assert (one[rows] != solve_rows(pool, 0.3, rows=rows, **options).omega).nnz == 0

    @pytest.mark.parametrize("penalty", [0.0, 0.1, 0.25])
    def test_raises_the_penalty_of_exactly_the_unbounded_rows(self, penalty):
        pool = blocks(15, 40)
        needed = np.array([smallest_bounded_penalty(pool, row) for row in range(40)])
        solved = solve_rows(pool, penalty)
        raised = solved.penalties > penalty
        assert raised.any()
        assert (raised == (needed > penalty)).all()
        assert violation(pool, solved) <= 1e-6
        assert (solved.omega.diagonal() * (pool**2).mean(0))[raised].max() <= 5

    @pytest.mark.parametrize("penalise_diagonal", [True, False])
    def test_duplicate_and_zero_columns_leave_other_rows_alone(self, penalise_diagonal):
        pool = blocks(200, 10)
        pool[:, 1], pool[:, 7] = pool[:, 0], 0
        solved = solve_rows(pool, 0.05, penalise_diagonal=penalise_diagonal)
        assert np.flatnonzero(solved.penalties > 0.05).tolist() == [0, 1, 7]
        assert solved.omega[[7]].nnz == 0
        rows = np.delete(np.arange(10), 7)
        rest = solve_rows(pool, 0.05, rows=rows, penalise_diagonal=penalise_diagonal)
        assert violation(pool, rest, rows, penalise_diagonal=penalise_diagonal) <= 1e-6

    def test_awkward_pools_are_solved(self):
        @given(
            n=st.integers(1, 25),
            p=st.integers(1, 40),
            penalty=st.sampled_from([0, 0.01, 0.2, 0.5, 0.99, 1, 3]),
            decades=st.sampled_from([0, 2]),
            seed=st.integers(0, 1000),
        )
        def check(n, p, penalty, decades, seed):
            rng = np.random.default_rng(seed)
            pool = rng.integers(-1, 2, (n, p)) * 10 ** rng.uniform(-decades, decades, p)
            assert violation(pool, solve_rows(pool, penalty)) <= 1e-6

        check()

    def test_a_weight_that_lands_exactly_on_zero_leaves_the_support(self):
        rng = np.random.default_rng(708)
        pool = 1.0 * (rng.standard_normal(rng.integers(1, 70, 2)) > 1.2)
        for penalise_diagonal in (True, False):
            rows, options = np.flatnonzero(pool.any(0)), {"penalise_diagonal": penalise_diagonal}
            solved = solve_rows(pool, 0.25, rows=rows, **options)
            assert violation(pool, solved, rows, **options) <= 1e-6

    def test_an_unreachable_tolerance_is_refused(self):
        with pytest.raises(NoAnswerError, match="did not reach the tolerance"):
            scio(blocks(50, 10), 0.05, tolerance=1e-30)

    def test_progress_counts_up_in_the_callers_thread(self):
        calls = []

        def progress(done, total):
            calls.append((done, total, threading.get_ident()))

        solve_rows(blocks(40, 300), 0.4, threads=2, progress=progress)
        assert len(calls) > 1
        assert calls == sorted(set(calls))
        assert calls[-1] == (300, 300, threading.get_ident())


def test_the_routes_agree_however_coarse_the_screen(monkeypatch):
    pool, options = blocks(100, 400), {"ridge": 0.05, "refit": True, "tolerance": 1e-3}
    expected = solve_rows(pool, 0.15, **options).omega
    monkeypatch.setattr(scio_threads, "_MAX_GRAM_COLUMNS", 0)
    screened = solve_rows(pool, 0.15, **options).omega
    assert abs(screened - expected).max() <= 1e-12
    fill, rng = Screen._fill_cosines, np.random.default_rng(0)

    def noisy(self, units, cosines):
        fill(self, units, cosines)
        self.error = 0.02
        cosines += rng.uniform(-0.01, 0.01, cosines.shape)

    monkeypatch.setattr(Screen, "_fill_cosines", noisy)
    assert (solve_rows(pool, 0.15, **options).omega != screened).nnz == 0


@pytest.mark.parametrize(
    ("name", "n"), [("crime", 1994), ("crime", 60), ("riboflavin", 24), ("riboflavin", 71)]
)
@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_real_correlated_columns(shared_data, name, n, ridge):
    table = pd.read_csv(shared_data / f"{name}.csv", nrows=n).select_dtypes("number")
    pool = table.dropna(axis=1).to_numpy()[:, 1:]
    pool = (pool - pool.mean(0)) / pool.std(0)
    rows = np.arange(0, pool.shape[1], 1 + pool.shape[1] // 100)
    solved = solve_rows(pool, 0.7 * np.sqrt(np.log(pool.shape[1]) / n), rows=rows, ridge=ridge)
    assert violation(pool, solved, rows, ridge) <= 1e-6


def test_scio_warns_of_raised_rows():
    pool = blocks(50, 10)
    pool[:, 3] = -pool[:, 8]
    with pytest.warns(UserWarning, match="raised the penalty of 2 of 10 rows"):
        assert scio(pd.DataFrame(pool), 0.1).shape == (10, 10)


def test_no_rows_give_an_empty_result():
    assert solve_rows(blocks(9, 5), 0.1, rows=np.arange(0)).omega.shape == (0, 5)


def test_ctrl_c_stops_the_threads_inside_the_kernel(monkeypatch):
    solve, gaps = scio_threads.solve_from_gram, []

    def interrupted(*arguments):
        time.sleep(0.1)  # Let the caller finish starting this thread.
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        result = solve(*arguments)
        gaps.extend(result[-1])
        return result

    monkeypatch.setattr(scio_threads, "solve_from_gram", interrupted)
    with pytest.raises(KeyboardInterrupt):
        scio(blocks(1100, 1000), 0.001, threads=1)
    assert len(gaps) < 1000
    assert gaps[-1] > 1e-6
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("scio")]


@pytest.mark.parametrize("variable", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_the_environment_limits_the_threads(monkeypatch, variable):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert scio_threads.default_threads() == 8
    monkeypatch.setenv(variable, "1")
    assert scio_threads.default_threads() == 1


def test_kernels_run_where_no_cache_can_be_written():
    script = """
import tempfile
def read_only(*_, **__): raise PermissionError
tempfile.TemporaryFile = read_only
from dissd.numerics.scio.kernel import raised
assert raised(0.0) > 0 and raised.stats.cache_path is None
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("pool", "options", "message"),
    [
        ([1.0, 2.0], {}, "shape"),
        (np.empty((0, 3)), {}, "at least one row"),
        ([[1, 2], [3]], {}, "real numbers"),
        ([["a", "b"]], {}, "real numbers"),
        ([[1j]], {}, "real numbers"),
        (np.ma.masked_equal([[1.0, 9.0]], 9), {}, "incomplete rows"),
        (csr_array([[1, np.nan]]), {}, "Column 1 .* missing or infinite"),
        (csr_array([[1j]]), {}, "real numbers"),
        ([[1, np.nan]], {}, "Column 1 .* missing or infinite"),
        ([[np.inf, 1]], {}, "Column 0 .* missing or infinite"),
        ([[1, 1e200]], {}, "Column 1 .* Rescale"),
        ([[1, 1e-200]], {}, "Column 1 .* Rescale"),
        ([[1]], {"penalty": -1}, "penalty"),
        ([[1]], {"penalty": np.nan}, "penalty"),
        ([[1]], {"penalty": "0.1"}, "penalty"),
        ([[1]], {"tolerance": 0}, "tolerance"),
        ([[1]], {"threads": 0}, "threads"),
    ],
)
def test_bad_input_is_refused(pool, options, message):
    with pytest.raises(InputError, match=message):
        scio(pool, **{"penalty": 0.1} | options)


@pytest.mark.parametrize("rows", [[5], [-1], [0.5], [[0]]])
def test_rows_outside_the_pool_are_refused(rows):
    with pytest.raises(InputError, match="from 0 to 4"):
        solve_rows(blocks(9, 5), 0.1, rows=np.array(rows))


def codes_beside_measurements():
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.random((600, 120)) < np.geomspace(0.4, 0.002, 120))
    x[:, 1], x[:, 5] = x[:, 0] * (rng.random(600) < 0.8), 0.0
    x[:, 2], x[:, 3] = 1e9 + rng.normal(size=600) + 4 * x[:, 0], rng.normal(size=600) + x[:, 40]
    return x


def test_a_sparse_pool_gives_the_same_rows():
    x = np.delete(codes_beside_measurements()[:, :80], [2, 5], axis=1)
    found = [scio(pool, 0.1, tolerance=1e-10).toarray() for pool in (x, csr_array(x))]
    np.testing.assert_allclose(*found, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "penalty"), [("default", None), ("paper", None), ("paper", 0.3)]
)
def test_implicit_centring_changes_no_recipe(method, penalty):
    x, usable = codes_beside_measurements(), np.arange(1, 120)
    centre, spread = x.mean(axis=0) + 0.01, x.std(axis=0) + 0.1
    dense, sparse = (
        precision_rows(standardised_pool([p], centre, spread), usable, method, penalty, usable - 1)
        for p in (x, csr_array(x))
    )
    assert dense.omega.nnz > len(usable)
    np.testing.assert_allclose(dense.omega.toarray(), sparse.omega.toarray(), rtol=1e-9, atol=1e-9)
