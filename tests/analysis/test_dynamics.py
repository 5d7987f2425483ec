import math

import pytest
import torch

from diagres import ESN, CascadeReservoir, DenseReservoir, DiagonalReservoir, analysis
from tests.helpers import DOUBLE, noise


def test_delay_capacity_of_one_mode_is_its_mean_autocorrelation():
    found = analysis.delay_capacity(DiagonalReservoir.from_eigenvalues([-0.8]), noise(100_000), 5)
    assert found == pytest.approx(sum(0.8**lag for lag in range(1, 6)) / 5, abs=0.01)


def test_delay_capacity_of_a_rotation():
    wave = torch.sin(0.3 * torch.arange(20_000, **DOUBLE))
    found = analysis.delay_capacity(DiagonalReservoir(1, 8, seed=0), wave, 10, washout=500)
    assert found == pytest.approx(
        sum(2 * abs(math.cos(0.3 * lag)) for lag in range(1, 11)) / 10, abs=0.01
    )


def test_covariance_rank():
    reservoir, wave = DiagonalReservoir(1, 6, seed=0), torch.sin(0.3 * torch.arange(2000, **DOUBLE))
    assert analysis.covariance_rank(reservoir, wave, 500, squares=False) == 2
    assert analysis.covariance_rank(reservoir, wave, 500) == 5  # a constant, ω and 2ω
    assert analysis.covariance_rank(reservoir, noise(2000)) == 13


def test_consistency():
    stable, inputs = DenseReservoir(1, 30, activation="tanh", seed=0), noise(1200)
    assert analysis.consistency(stable, inputs) == pytest.approx(1)
    assert analysis.consistency(ESN(stable, 1).fit(inputs, inputs), inputs) == pytest.approx(1)
    noisy = DenseReservoir.from_weights([[0.0]], [[1.0]], noise=1.0)  # half of the variance repeats
    assert analysis.consistency(noisy, noise(5000)) == pytest.approx(0.25, abs=0.03)
    chaotic = DenseReservoir(
        1, 100, activation="tanh", spectral_radius=4, input_scaling=0.01, seed=0
    )
    assert analysis.consistency(chaotic, inputs) < 0.2


def test_consistency_ignores_the_rounding_of_saturated_units():
    saturated = CascadeReservoir(1, 20, coupling=50, seed=0, **DOUBLE)
    assert saturated(noise(300, 1))[0][200:].std(0).min() < 1e-15
    assert analysis.consistency(saturated, noise(300)) == pytest.approx(1)


def test_lyapunov_exponent():
    linear = DenseReservoir.from_weights([[0.7, 1.0], [0.0, 0.2]], [[1.0, 1.0]], noise=0.1)
    assert analysis.lyapunov_exponent(linear, noise(400)) == pytest.approx(math.log(0.7), abs=1e-6)
    neuron, inputs = (
        DenseReservoir.from_weights([[1.5]], [[1.0]], activation="tanh", **DOUBLE),
        noise(500, 1),
    )
    slopes = 1.5 * (1 - neuron(inputs)[0][200:] ** 2)
    assert analysis.lyapunov_exponent(neuron, inputs) == pytest.approx(
        slopes.log().mean().item(), abs=1e-4
    )
    assert (
        analysis.lyapunov_exponent(DiagonalReservoir(1, 3, spectral_radius=0), inputs) == -math.inf
    )
