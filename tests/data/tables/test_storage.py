"""Mostly-zero tables are held sparse, and mean what their dense copies mean."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table
from dissd.data.tables.storage import SparseRows
from dissd.data.tables.table import Table
from dissd.support.errors import InputError


@pytest.fixture(scope="module")
def frame():
    rng, rows = np.random.default_rng(0), 1500
    codes = pd.DataFrame(1.0 * (rng.random((rows, 80)) < 0.02)).add_prefix("dx")
    frame = codes.assign(
        age=rng.normal(60, 10, rows).round(1),
        ward=rng.choice(list("abcde"), rows),
        w=rng.uniform(0.5, 2, rows),
        y=rng.normal(size=rows),
    )
    return frame.mask((rng.random(frame.shape) < 0.002) & (frame.columns != "w"))


def dense(table):
    return dataclasses.replace(table, numbers=table.numbers.toarray())


def test_files_and_frames_become_sparse_unasked(frame, read):
    table = as_table(frame)
    pandas_sparse = frame.astype({"dx0": pd.SparseDtype(float, 0.0)})
    copies = [read(frame.to_csv(index=False)), as_table(pandas_sparse)]
    for copy in (table, *copies, Table.from_bytes(table.to_bytes())):
        assert isinstance(copy.numbers, SparseRows)
        assert copy.digest() == dense(copy).digest()
        np.testing.assert_array_equal(copy.numbers.toarray(), frame.drop(columns="ward"))
        assert copy.others.keys() <= {"ward", "age"}
    parts = as_table(frame.fillna({"ward": "a"})).split("ward")
    assert all(isinstance(part.numbers, SparseRows) for part in parts.values())


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ . + ward:dx1 + bs(age, df=4):ward", "y ~ age"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_a_design_gives_the_same_rows(frame, study, formula, weights):
    table = as_table(frame)
    design = study(table, formula=formula.replace(" + bs", " - age + bs")).design
    design = type(design)(dataclasses.replace(design.plan, weights=weights))
    rows, cases = design.build(table), design.cases(dense(table))
    labelled = cases.labelled()
    x = np.hstack([cases.block(block, labelled) for block, _ in design.spans])
    assert isinstance(rows.x, SparseRows) == ("." in formula)
    np.testing.assert_array_equal(np.asarray(rows.x), x)
    np.testing.assert_array_equal(rows.dropped, cases.dropped())
    np.testing.assert_allclose(rows.apart(), dataclasses.replace(rows, x=x).apart(), rtol=1e-12)
    slopes = np.sin(np.arange(x.shape[1]) + 1)
    total, complete = design.weighted_sum(table, slopes)
    np.testing.assert_allclose(total[labelled[complete]], x @ slopes, atol=1e-12)


def test_a_factor_with_many_levels_gives_sparse_terms(study):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=3000), "dx": rng.integers(100, size=3000)})
    (rows,) = study(frame, formula="y ~ C(dx)").rows
    assert isinstance(rows.x, SparseRows)
    np.testing.assert_array_equal(rows.x.toarray(), pd.get_dummies(frame.dx, drop_first=True))


def test_scipy_arrays_are_tidied_without_being_changed():
    x = scipy.sparse.csr_array(([2.0, 0.0, 1.0, 4.0, -99.0], [1, 0, 1, 0, 1], [0, 3, 5]), (2, 2))
    for source in (
        x,
        x.copy().tocoo(),
        scipy.sparse.csc_matrix(x, copy=True),
        x.astype(np.float32),
    ):
        assert as_table(source).numbers.toarray().tolist() == [[0, 3], [4, -99]]
    assert x.data.tolist() == [2, 0, 1, 4, -99]
    assert as_table(x, Reading(missing=("-99",))).column("x1").missing.tolist() == [False, True]


def test_limits_count_the_cells_that_are_stored(study):
    wide = scipy.sparse.eye_array(100_000, 20_000)
    assert len(as_table(wide).digest()) == 64
    with pytest.raises(InputError, match="limit is 50,000"):
        as_table(scipy.sparse.eye_array(50_001))
    with pytest.raises(InputError, match=r"'x1' has an infinite value.*row 2"):
        study((scipy.sparse.diags_array([1, np.inf, 2]), [1, 2, 4])).stacked("y")
