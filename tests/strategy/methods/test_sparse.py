"""Sparse and dense rows give one answer, and sparse ones are never made dense."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array, random_array

import dissd
from dissd.data.tables import storage
from dissd.numerics.matrix.choice import standardised

ROWS, CODES = 2400, 70


def covariates(rng, rows=ROWS):
    """Codes from common to rare, two of them related, beside a measurement far from zero."""
    x = 1.0 * (rng.random((rows, CODES)) < np.geomspace(0.4, 0.004, CODES))
    x[:, 21] = np.where(rng.random(rows) < 0.6, x[:, 20], x[:, 21])
    x[:, 1], x[:, 2] = 1e4 + rng.normal(size=rows) + x[:, 0], 1 - x[:, 50]
    x[:, 30] *= rng.lognormal(size=rows)
    return x


def patients(loss):
    rng = np.random.default_rng(10_000)
    x = covariates(rng)
    eta = x[:, 0] + 0.5 * (x[:, 1] - 1e4) + x[:, 20] - 1 + np.repeat([0, 0.3, -0.3], ROWS // 3)
    y = {
        "logistic": lambda: 1.0 * (rng.logistic(size=ROWS) < eta),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(eta / 2)),
    }.get(loss, lambda: eta + rng.normal(size=ROWS))()
    return x, y


def assert_same(sparse, dense):
    assert (sparse.valid, sparse.warnings) == (True, dense.warnings)
    for column in ("coefficient", "estimate", "se", "ci_low", "ci_high"):
        a, b = sparse.table[column], dense.table[column]
        assert a.isna().equals(b.isna())
        assert ((a - b).abs() / dense.table.se).max() < 1e-8, column


@pytest.mark.parametrize("intercept", [True, False])
def test_every_product_of_the_two_matrices_agrees(intercept):
    rng = np.random.default_rng(0)
    x, p = covariates(rng, 300), CODES + intercept
    scaling = x.mean(axis=0) + 0.01, x.std(axis=0) + 0.1
    w, terms, clusters = rng.random(300), np.array([0, 2, 31, 40]), rng.integers(90, size=300)
    omega = csr_array(random_array((p, p), density=0.05, random_state=0))
    correction, centre = rng.normal(size=(4, p)) * [[1], [0], [1], [1]], rng.normal(size=p)
    pattern = csr_array(random_array((9, 300), density=0.1, random_state=1))
    bases = np.append([1.0][:intercept], -scaling[0] / scaling[1])[::-1]

    def products(rows):
        x = standardised(rows, *scaling, intercept=intercept)
        u = x.projected(omega, terms, correction)
        for m in (x, u, x.centred(centre), u.centred(centre)):
            yield from (m.columns(terms), m.left_product(w), m.left_product(np.array([w, w * w])))
            yield from (m.right_product(correction.T), m.squares(w), m.products(w, x))
            yield from (m.cluster_squares(w - 0.5, clusters), m.power_sums())
            yield m.off_base(np.arange(p)[::-1], bases).toarray()
        yield x.centred(centre).projected_at(pattern, omega[:9], terms, correction[:, :9])

    for sparse, dense in zip(products(csr_array(x)), products(x), strict=True):
        np.testing.assert_allclose(sparse, dense, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        *({"loss": loss} for loss in ("linear", "logistic", "poisson", "huber")),
        {"loss": "quantile", "quantile": 0.7},
        {"loss": "logistic", "site_intercepts": True},
        {"loss": "logistic", "secure_sums": True},
        {"loss": "logistic", "select": "all"},
        {"loss": "linear", "method": "paper"},
        {"loss": "linear", "se": "cluster", "by_site": True},
        {"loss": "linear", "unlabelled": True},
    ],
    ids=str,
)
def test_sparse_and_dense_arrays_give_the_same_fit(options):
    x, y = patients(options["loss"])

    def fit(form):
        pool = {"unlabelled": form(covariates(np.random.default_rng(1)))}
        sites = [(form(x[k : k + 800]), y[k : k + 800]) for k in (0, 800, 1600)]
        return dissd.fit(sites, **options | (pool if "unlabelled" in options else {}))

    sparse, dense = fit(csr_array), fit(np.array)
    assert_same(sparse, dense)
    if "site_intercepts" not in options:
        np.testing.assert_allclose(sparse.predict(csr_array(x)), dense.predict(x), atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w", "cluster": "patient"}, {"random_intercepts": True}, {"runtime": "grpc"}],
    ids=str,
)
def test_a_frame_gives_the_same_fit_however_it_is_held(monkeypatch, options):
    (x, y), rng = patients("logistic"), np.random.default_rng(2)
    frame = pd.DataFrame(x).add_prefix("dx").assign(y=y, site=np.arange(ROWS) // 800)
    frame = frame.assign(w=rng.uniform(1, 2, ROWS), patient=np.arange(ROWS) // 2)
    frame["ward"], frame.loc[::50, "dx3"] = rng.choice(list("abc"), ROWS), np.nan
    options = {"site_column": "site", "outcome": "y", "loss": "logistic", **options}
    monkeypatch.setattr(storage, "_DENSEST", 0.5)
    sparse = dissd.fit(frame, **options)
    monkeypatch.setattr(storage, "_DENSEST", 0.0)
    assert_same(sparse, dissd.fit(frame, **options | {"runtime": "local"}))


def test_the_estimators_take_sparse_rows():
    (x, y), weights = patients("logistic"), 1.0 + np.arange(ROWS) % 3
    frame = pd.DataFrame(x).add_prefix("dx")
    forms = (x, csr_array(x), frame.astype(pd.SparseDtype(float, 0.0)))
    dense, *others = (
        dissd.DISSDClassifier().fit(form, y, np.arange(ROWS) % 3, sample_weight=weights)
        for form in forms
    )
    for form, model in zip(forms[1:], others, strict=True):
        np.testing.assert_allclose(model.predict_proba(form), dense.predict_proba(x), atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"impute": 2}], ids=str)
def test_a_fit_takes_far_less_memory_than_its_rows_would_in_full(options):
    rng = np.random.default_rng(0)
    x = csr_array(random_array((20_000, 2_000), density=0.004, random_state=0) > 0, dtype=float)
    y = 1.0 * (rng.logistic(size=20_000) < 2 * x[:, :3].sum(axis=1) - 1)
    dissd.fit([(x[:2000, :60], y[:2000])], loss="logistic")  # Compiles.
    if options:
        x.data[(x.indices == 5) & (rng.random(x.nnz) < 0.5)] = np.nan
    tracemalloc.start()
    try:
        result = dissd.fit([(x[k::2], y[k::2]) for k in (0, 1)], loss="logistic", **options)
        result.predict(x)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.table.ci_low.notna().all()
    assert peak < 8 * 10_000 * 2_000 / 2


def with_gaps(x, rng):
    """In a measurement, a common code and a rare one."""
    x[:, [0, 1, 40]] = np.where(rng.random((len(x), 3)) < 0.15, np.nan, x[:, [0, 1, 40]])
    return x


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "logistic"},
        {"loss": "linear", "unlabelled": True, "site_intercepts": True},
        {"loss": "poisson", "select": "elastic-net"},
        {"loss": "cox", "time": f"x{CODES}"},
    ],
    ids=str,
)
def test_sparse_and_dense_arrays_give_the_same_imputations(options):
    is_cox, rng = "time" in options, np.random.default_rng(3)
    x, y = patients("logistic" if is_cox else options["loss"])
    x, pool = with_gaps(x, rng), with_gaps(covariates(rng), rng)
    x = np.column_stack([x, rng.integers(1, 50, ROWS)]) if is_cox else x

    def fit(form):
        sites = [(form(x[k : k + 800]), y[k : k + 800]) for k in (0, 800, 1600)]
        more = {"unlabelled": form(pool)} if "unlabelled" in options else {}
        return dissd.fit(sites, impute=3, **options | more)

    sparse, dense = fit(csr_array), fit(np.array)
    assert max(term.get("fraction_missing") or 0 for term in sparse.to_dict()["terms"]) > 0.05
    assert_same(sparse, dense)
    if options == {"loss": "logistic"}:
        with pytest.warns(UserWarning, match="Gaps were imputed"):
            np.testing.assert_allclose(sparse.predict(csr_array(x)), dense.predict(x), atol=1e-8)
