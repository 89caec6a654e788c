"""Each loss against its own numerical derivatives."""

import numpy as np
import pytest
from scipy import integrate, optimize

from dissd.families import Huber, Linear, Logistic, Poisson, Quantile, load_loss
from dissd.numerics.residual_scale import ladder_sums, residual_scale

ALL = [
    Linear(),
    Huber(0.9),
    Quantile(0.5, 0.2, 0.5),
    Quantile(0.9, 0.2, 0.5),
    Logistic(),
    Poisson(),
]


def draw(loss, rows=200):
    rng = np.random.default_rng(0)
    outcomes = {"logistic": rng.integers(0, 2, rows), "poisson": rng.poisson(2, rows)}
    return rng.normal(0, 1.5, rows), 1.0 * outcomes.get(loss.name, rng.standard_t(3, rows))


@pytest.mark.parametrize("loss", ALL, ids=repr)
def test_derivatives(loss):
    (eta, y), h = draw(loss), 1e-6
    psi = (loss.value(eta + h, y) - loss.value(eta - h, y)) / (2 * h)
    bend = (loss.psi(eta + h, y) - loss.psi(eta - h, y)) / (2 * h)
    assert loss.psi(eta, y) == pytest.approx(psi, abs=1e-6)
    assert loss.exact_curvature(eta, y) == pytest.approx(bend, abs=1e-6)


@pytest.mark.parametrize("loss", ALL[:4], ids=repr)
@pytest.mark.parametrize("step", [-3.0, -0.1, 0.4, 5.0])
def test_twice_the_majorant_lies_above_the_loss(loss, step):
    eta, y = draw(loss)
    bound = loss.value(eta, y) + step * loss.psi(eta, y) + step**2 * loss.majorant(eta, y)
    assert np.all(loss.value(eta + step, y) < bound)


@pytest.mark.parametrize("loss", ALL, ids=repr)
def test_the_best_shift_is_a_root_of_the_summed_slope(loss):
    eta, y = draw(loss)
    root = optimize.brentq(lambda shift: loss.psi(eta + shift, y).sum(), -9, 9, xtol=1e-14)
    assert loss.best_shift(eta, y) == pytest.approx(root, abs=1e-12)
    both = loss.best_shift(np.column_stack([eta, eta + 1]), y[:, None])
    assert both == pytest.approx([root, root - 1], abs=1e-12)


@pytest.mark.parametrize("loss", ALL, ids=repr)
def test_a_loss_survives_the_wire(loss):
    assert load_loss(loss.to_json()) == loss


def test_the_curvature_that_huber_sends_has_no_jump():
    eta = np.linspace(-3, 3, 6001)
    assert np.abs(np.diff(Huber(1.0).curvature(eta, 0 * eta))).max() < 0.01


@pytest.mark.parametrize("loss", ALL[1:4], ids=repr)
def test_the_majorant_has_no_kink(loss):
    eta = np.linspace(-3, 3, 6001)
    assert np.abs(np.diff(loss.majorant(eta, 0 * eta), 2)).max() < 1e-4


def test_the_papers_kernel_integrates_to_one():
    loss = Quantile(0.5, 0.1, 0.1)
    area, _ = integrate.quad(lambda r: loss.paper_terms(np.array(r), np.array(0.0))[1], -0.2, 0.2)
    assert area == pytest.approx(1)


@pytest.mark.parametrize("guess", [1.0, 3.0, 8.0])
def test_the_residual_scale_is_sigma_and_resists_outliers(guess):
    residual = 3 * np.random.default_rng(0).standard_normal(20_000)
    assert residual_scale(ladder_sums(residual, guess), guess, 20_000, 0) == pytest.approx(
        3, rel=0.03
    )
    residual[:2000] = 1e9
    assert residual_scale(ladder_sums(residual, guess), guess, 20_000, 0) < 3.8
