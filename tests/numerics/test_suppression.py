"""No small count can be recovered from a table's other cells and margins."""

import itertools
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from auditing import feasible_range, published

import dissd
from dissd.numerics.suppression import suppress


def with_totals(counts):
    return np.column_stack([counts, counts.sum(axis=1)])


def ranges(counts, hidden, least):
    """What each small cell can be, for someone who sees the rest."""
    cells = with_totals(counts)
    shown, small = np.where(hidden, np.nan, cells), (cells > 0) & (cells < least)
    assert hidden[small].all()
    return [feasible_range(shown, counts.sum(axis=0), tuple(at)) for at in np.argwhere(small)]


def random_tables(count, least):
    rng = np.random.default_rng(least)
    for _ in range(count):
        shares = rng.dirichlet(np.full(rng.integers(2, 6), 0.5))
        sizes = least + rng.geometric(0.05, rng.integers(1, 5)) - 1
        yield np.array([rng.multinomial(size, shares) for size in sizes]).T


@pytest.mark.parametrize("least", [2, 3, 5, 11])
def test_a_solver_can_neither_pin_a_small_cell_nor_tell_that_it_is_small(least):
    found = [
        span
        for counts in random_tables(30, least)
        for span in ranges(counts, suppress(counts, least), least)
    ]
    assert len(found) > 20
    assert all(low < least <= high for low, high in found)


def test_the_solver_does_recover_cells_that_are_hidden_alone():
    counts = np.array([[2, 40], [30, 25], [9, 1]])
    assert ranges(counts, with_totals(counts) < 3, 3) == [(2, 2), (1, 1)]


def test_two_small_cells_do_not_protect_each_other_if_both_must_be_one():
    counts = np.array([[1], [1], [50], [60]])
    assert ranges(counts, with_totals(counts) < 3, 3) == [(1, 1)] * 4
    assert suppress(counts, 3)[:, 0].tolist() == [True, True, True, False]


def test_it_hides_little():
    counts = np.full((6, 8), 50)
    assert not suppress(counts, 5).any()
    counts[2, 3] = 1
    assert suppress(counts, 5).sum() == 4
    assert not suppress(counts, 1).any()


def test_a_reader_who_knows_the_rule_is_left_with_a_choice():
    """All tables of 2 levels in groups of 8 and 9, gathered by what they publish."""
    alike = defaultdict(list)
    for first, second in itertools.product(range(9), range(10)):
        counts = np.array([[first, second], [8 - first, 9 - second]])
        alike[np.where(suppress(counts, 3), -1, with_totals(counts)).tobytes()].append(counts)
    for tables in map(np.array, alike.values()):
        is_pinned = (tables == tables[0]).all(axis=0)
        assert not (is_pinned & (tables[0] > 0) & (tables[0] < 3)).any()


def test_a_table_by_groups_hides_the_totals_that_one_without_would():
    counts = np.array([[0, 2], [30, 4], [5, 25], [40, 40]])
    alone = suppress(counts.sum(axis=1, keepdims=True), 3)[:, -1]
    assert suppress(counts, 3)[:, -1].tolist() == alone.tolist() == [True, False, True, False]


def test_a_level_that_is_known_anyway_is_no_partner():
    counts, known = np.array([[1], [6], [80], [90]]), np.array([False, True, False, False])
    assert suppress(counts, 3, known)[:, 0].tolist() == [True, False, True, False]


def test_gaps_that_another_column_shows_are_no_partner():
    frame = pd.DataFrame({"smoker": ["no"] * 50 + ["yes"] * 40 + ["pipe"] + [None] * 9})
    frame["packs"] = np.where(frame.smoker.isna(), np.nan, np.sqrt(frame.index))
    smoker, packs = (column["overall"] for column in dissd.describe([frame]).to_dict()["columns"])
    assert smoker == {"counts": [50, None, None], "missing": packs["missing"]}


def test_the_published_table_of_a_real_trial_gives_away_no_small_count(shared_data):
    path = shared_data / "indo_rct.csv"
    frame, checked = pd.read_csv(path), 0
    record = dissd.describe(path, site_column="site", by="rx", least_cell=5).to_dict()
    for column in (column for column in record["columns"] if column["type"] == "category"):
        shown, sizes = published(record, column["name"])
        values = frame[column["name"]]
        labels = values.map(lambda v: v if isinstance(v, str) else f"{v:g}", na_action="ignore")
        truth = pd.crosstab(labels.fillna(""), frame.rx).reindex([*column["levels"], ""]).fillna(0)
        truth = with_totals(truth.to_numpy())
        assert (np.isnan(shown) | (shown == truth)).all()
        for cell in map(tuple, np.argwhere((truth > 0) & (truth < 5))):
            low, high = feasible_range(shown, sizes, cell)
            assert low < 5 <= high
            assert column["smd"] is None
            checked += 1
    assert checked > 15
