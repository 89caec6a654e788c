"""The guarantee: one row moves no release by more than its bound, and the noise gives ε."""

import math
from collections import defaultdict
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from helpers import clinic
from hypothesis import given, settings
from hypothesis import strategies as st
from privacy_helpers import COLUMNS, MODEL, request
from scipy.special import expit
from scipy.stats import beta as beta_distribution

import dissd
from dissd.client.answers.private import noise, parts
from dissd.client.answers.private.release import release
from dissd.client.site import Site
from dissd.data.design import separate_rows
from dissd.data.design.design import Design
from dissd.data.design.separate_rows import SeparateRows
from dissd.data.read.cell_by_cell import read_cell_by_cell
from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table
from dissd.numerics import zcdp
from dissd.protocol.messages import Answer
from dissd.protocol.queries.private import COUNTS, GRID, MATRICES, VECTORS

EVERY_RELEASE = dict.fromkeys((*COUNTS, *VECTORS, *MATRICES), 10**9)
UNBOUNDED = COLUMNS | {"age": {}, "dose": {}, "y": {}}
FORMULAS = (
    "y ~ age + dose + ward",
    "y ~ log(age) * ward + I(age / dose) + I(dose > 1)",
    "y ~ bs(age, knots=[60], lower_bound=20, upper_bound=90) + exp(dose):age + poly(dose, 2, True)",
)
ODD_CELLS = (
    *("", "NA", "inf", "-inf", "1e308", "-1e308", "1e-320", "1e160", "0", "1", "-1", "2", "TRUE"),
    *("1,234", '"1,5"', "1.234", "<5", "total", "a", "B", "d", '"open', "\0", "é", "1;2", "007"),
)


def exact_sums(query, table):
    return parts.bounded_sums(query, SeparateRows(Design.from_text(query.design), table).batches())


def crafted(rng, loss, formula):
    """A request for every release, with huge, tiny and cancelling numbers."""
    count = len(request({}, loss, formula, UNBOUNDED).beta)

    def wild(*shape):
        powers = rng.choice([0, 0, 2, 17, 160]) * rng.uniform(-1, 1, shape)
        return rng.choice([-1.0, 1.0], shape) * 10**powers

    matrix, beta = wild(count - 1, count), wild(count)
    scaling = np.array([wild(count - 1), wild(count - 1) * (rng.random(count - 1) > 0.02)])
    bounds = {name: float(10 ** rng.uniform(-3, 3)) for name in ("radius", "cap")}
    fields = {"beta": beta, "scaling": scaling, "edges": np.unique(wild(5)), **bounds}
    return request(EVERY_RELEASE, loss, formula, UNBOUNDED, matrix, **fields)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "site.csv"

    def table_of(lines):
        path.write_text("\n".join(["age,dose,ward,y", *lines]), encoding="utf-8")
        return read_cell_by_cell(path, Reading())

    return table_of


@settings(max_examples=250)
@given(
    seed=st.integers(0, 2**32),
    loss=st.sampled_from(["linear", "huber", "logistic"]),
    formula=st.sampled_from(FORMULAS),
    changes=st.dictionaries(st.integers(0, 3), st.sampled_from(ODD_CELLS), max_size=2),
    rows=st.integers(0, 18),
)
def test_no_line_of_a_file_moves_a_release_by_more_than_its_bound(
    read, seed, loss, formula, changes, rows
):
    rng = np.random.default_rng(seed)
    cells = [
        [f"{rng.uniform(20, 90):.3f}", f"{rng.uniform(1, 4):.3f}", rng.choice([*"abc"]), f"{y}"]
        for y in rng.integers(2, size=rows + 1)
    ]
    at = int(rng.integers(rows + 1))
    cells[at] = [changes.get(k, cell) for k, cell in enumerate(cells[at])]
    lines, query = list(map(",".join, cells)), crafted(rng, loss, formula)
    query.check()
    tables = map(read, (lines, lines[:at] + lines[at + 1 :], [lines[at]]))
    with patch.object(separate_rows, "_ROWS_AT_ONCE", 7):  # So that rows change batches.
        with_it, without, alone = (exact_sums(query, table) for table in tables)
    for name in EVERY_RELEASE:
        moved = with_it[name] - without[name]
        assert sum(int(entry) ** 2 for entry in moved) <= GRID**2
        assert np.array_equal(moved, alone[name])  # No other row's part has changed by a bit.


def test_a_matrix_that_magnifies_rounding_cannot_make_rows_depend_on_each_other():
    rng = np.random.default_rng(0)
    x, y = np.repeat(rng.normal(size=(1, 203)), 40, axis=0), rng.normal(size=203)
    weights = rng.normal(size=(40, 41)) * 1e16
    weights[:, 0], weights[:, -1] = 0, -weights[:, 1:-1].sum(axis=1)
    columns = {name: {} for name in ["y", *(f"x{k}" for k in range(40))]}
    query = request(EVERY_RELEASE, "huber", "y ~ .", columns, weights, beta=weights[0])
    together = parts.bounded_sums(query, [(x, y)])
    singly = parts.bounded_sums(query, [(x[:, [k]], y[[k]]) for k in range(203)])
    assert together["gradient"].any()
    assert all(np.array_equal(together[name], singly[name]) for name in together)


@pytest.mark.parametrize("loss", ["huber", "logistic"])
def test_each_release_is_its_formula_and_its_bound_can_be_reached(loss):
    rng, frame = np.random.default_rng(1), clinic(loss, rows=300)
    x = np.c_[np.ones(300), frame.ward == "b", frame.ward == "c", frame.age, frame.dose]
    matrix, beta = rng.normal(size=(4, 5)) / [1, 1, 1, 60, 1], rng.normal(size=5) / [1, 1, 1, 60, 1]
    query = request(EVERY_RELEASE, loss, matrix=matrix, beta=beta)
    sums = exact_sums(query, as_table(frame))
    found = query.read(Answer({name: 1.0 * value for name, value in sums.items()}, {}, {}))

    z, eta, y = x @ matrix.T, x @ beta, frame.y.to_numpy()
    weight = np.minimum(1, 9 / (z**2).sum(axis=1))[:, None]
    psi, w = np.clip(eta - y, -2, 2)[:, None], (np.abs(eta - y) < 2)[:, None]
    if loss == "logistic":
        psi, w = (expit(eta) - y)[:, None], (expit(eta) * expit(-eta))[:, None]

    def clipped(name, rows):
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        return (rows / np.maximum(lengths / query.sensitivity(name), 1)).sum(axis=0)

    expected = {
        "gradient": (weight * psi * z).sum(axis=0),
        "means": (weight * z).sum(axis=0),
        "hessian": (weight * w * z).T @ z,
        "moments": (weight * z).T @ z,
        "meat": (weight * psi * z).T @ (weight * psi * z),
        "spreads": clipped("spreads", weight * z * z),
        "gains": clipped("gains", weight * w * z * x[:, 1:]),
        "variances": clipped("variances", (weight * psi * z) ** 2),
        "outcome": np.histogram(y - eta, [-np.inf, -1, 0.5, np.inf])[0],
    }
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, atol=1e-4 * query.sensitivity(name))
    assert found["norms"].sum() == found["residuals"].sum() == 300
    # A row on the radius has the longest gradient, or else the longest Hessian.
    for name, intercept in ("gradient", 50.0), ("meat", 50.0), ("hessian", 0.0), ("means", 0.0):
        edge = request({name: 10**9}, loss, matrix=3 * np.eye(1, 5), beta=intercept * np.eye(5)[0])
        part = parts.bounded_sums(edge, [(np.zeros((4, 1)), np.zeros(1))])[name]
        assert GRID - 2 <= abs(part[0]) <= GRID


@pytest.mark.parametrize(("epsilon", "delta", "honest"), [(1, 1e-6, 2), (3, 1e-8, 3), (8, 1e-5, 1)])
def test_an_accountant_confirms_the_epsilon_of_the_noise_that_was_drawn(
    epsilon, delta, honest, monkeypatch
):
    import dp_accounting
    from opendp import measurements

    drawn, make = defaultdict(list), measurements.make_gaussian

    def spy(domain, metric, scale):
        gaussian = make(domain, metric, scale)
        assert "i64" in str(domain)

        def draw(sums):
            noisy = gaussian(sums)
            drawn[scale] += list((np.array(noisy) - sums) / scale)
            drawn["scales"].append(scale)
            return noisy

        return draw

    monkeypatch.setattr(measurements, "make_gaussian", spy)
    choices = {"private": epsilon, "privacy_delta": delta, "honest_sites": honest}
    record = dissd.fit(clinic("huber", 9000), loss="huber", **MODEL, **choices).to_dict()
    scales = drawn.pop("scales")
    standardised = np.concatenate(list(drawn.values()))
    assert abs(standardised.std() - 1) < 6 / math.sqrt(2 * len(standardised))
    assert len(scales) == 3 * len(record["privacy"]["releases"])

    # Each of the three sites drew at each scale, and only the honest ones' noise counts.
    multipliers = [scale * math.sqrt(honest) / GRID for scale in sorted(scales)[::3]]
    event = dp_accounting.ComposedDpEvent([*map(dp_accounting.GaussianDpEvent, multipliers)])
    renyi = dp_accounting.rdp.RdpAccountant(np.geomspace(1.1, 200, 500)).compose(event)
    assert renyi.get_epsilon(delta) == pytest.approx(epsilon, rel=1e-4)
    exact = dp_accounting.get_epsilon_gaussian(sum(m**-2 for m in multipliers) ** -0.5, delta)
    assert 0.9 * epsilon < exact < epsilon
    spent = sum(entry["rho"] for entry in record["privacy"]["releases"])
    assert spent == pytest.approx(sum(1 / (2 * m * m) for m in multipliers), rel=1e-9)


def empirical_epsilon(epsilon, delta, trials=1500):
    """A lower bound on ε from telling two neighbouring tables apart, wrong once in 10⁸ at most."""
    rows = pd.DataFrame({"age": [50.0, 60], "dose": [1.0, 2], "ward": ["a", "b"], "y": [0.0, 30]})
    query = request({"gradient": zcdp.cost_for(epsilon, delta)}, matrix=3 * np.eye(1, 5))
    sites = [Site("north", as_table(table)) for table in (rows[:1], rows)]
    # The second row's residual is cut, and it lies on the radius, so it moves the sum by the bound.
    replies = [[release(site, query).sums["gradient"][0] for _ in range(trials)] for site in sites]
    without, with_it = (np.sum(np.array(own) < -GRID / 2) for own in replies)
    found = beta_distribution.ppf(1e-9, with_it, trials - with_it + 1)
    mistaken = beta_distribution.isf(1e-9, without + 1, trials - without)
    return math.log((found - delta) / mistaken)


def test_two_neighbouring_tables_are_no_easier_to_tell_apart_than_epsilon_allows():
    assert empirical_epsilon(1.0, 1e-3) < 1.0


def test_the_same_test_fails_when_the_noise_is_cut(monkeypatch):
    share = noise.share_of_noise
    monkeypatch.setattr(noise, "share_of_noise", lambda *given: share(*given) / 8)
    assert empirical_epsilon(1.0, 1e-3) > 1.0


def test_no_seed_reaches_the_noise():
    estimates = []
    for _ in range(2):
        np.random.seed(0)  # noqa: NPY002
        estimates.append(dissd.fit(clinic(rows=3000), private=8, **MODEL).table.estimate)
    assert (estimates[0] != estimates[1]).all()


def test_costs_convert_to_epsilon_and_back():
    for epsilon, rho in (1, 0.0244), (3, 0.185), (8, 1.05):
        cost = zcdp.cost_for(epsilon, 1e-6)
        assert cost * zcdp.UNIT == pytest.approx(rho, rel=4e-3)
        assert epsilon - 1e-8 < zcdp.epsilon_for(cost, 1e-6) <= epsilon
