"""The parts of a validation that need no fit: pairs and cells."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from validating import pairs_by_hand

from dissd.data.design.follow_up import FollowUp
from dissd.numerics.concordance import binary_pairs, survival_pairs
from dissd.validation.cells import coarsened, runs

SEEDS, SIZES = st.integers(0, 10**6), st.integers(1, 40)


@given(SEEDS, SIZES)
def test_pairs_with_ties_weights_strata_and_delayed_entry(seed, rows):
    rng = np.random.default_rng(seed)
    score, weight = rng.integers(0, 9, rows) / 3, rng.uniform(0.2, 3, rows)
    event, stratum = rng.random(rows) < rng.random(), rng.integers(0, 3, rows)
    start = 1.0 * rng.integers(0, 4, rows)
    stop = start + rng.integers(1, 6, rows)
    first, end, _ = FollowUp(start, stop, event, stratum, "efron").spans
    expected = pairs_by_hand(score, event, weight, start, stop, stratum)
    assert survival_pairs(score, event, weight, first, end) == pytest.approx(expected, abs=1e-9)
    at_once = pairs_by_hand(score, event, weight, 0 * start, 0 * stop + 1, 0 * stratum)
    assert binary_pairs(score, event, weight) == pytest.approx(at_once, abs=1e-9)


@given(SEEDS, SIZES)
def test_coarsening_keeps_the_order_and_leaves_no_small_cell(seed, rows):
    rng = np.random.default_rng(seed)
    cells, event = rng.integers(0, 12, rows + 6), np.r_[[0, 1] * 3, rng.random(rows) < 0.3]
    sides = np.array([event, 1 - event])
    moved = coarsened(cells, sides, 3)
    assert (np.diff(moved[np.argsort(cells)]) >= 0).all()
    assert all(sides[:, moved == cell].sum(axis=1).min() >= 3 for cell in set(moved))


def test_cells_that_are_large_enough_stay_as_they_are():
    assert runs(np.array([[3, 1, 2, 9, 1]]), 3).tolist() == [0, 1, 1, 2, 2]
    cells = np.repeat([4, 0, 7], 3)
    assert coarsened(cells, np.ones((1, 9)), 3).tolist() == cells.tolist()
