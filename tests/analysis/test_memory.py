import mpmath
import numpy as np
import pytest
import scipy.linalg
import torch

from diagres import CascadeReservoir, DeepReservoir, DenseReservoir, DiagonalReservoir
from diagres.analysis import fisher_memory_curve, memory_capacity, memory_curve
from tests.helpers import DOUBLE, assert_near, noise


def high_precision_curve(dense, lags, steps=450):
    """The diagonal of the projector onto the Krylov matrix's rows, by Gram-Schmidt."""
    weight, source, _ = dense._linear_system()
    with mpmath.workdps(120):
        exact = np.vectorize(mpmath.mpf, [object])
        matrix, row = exact(weight.numpy()), exact(source.numpy()[0])
        response, basis = [row] + [row := row @ matrix for _ in range(steps)], []
        for column in np.array(response).T:
            for other in basis:
                column = column - (column @ other) * other
            if (norm := mpmath.sqrt(column @ column)) > 1e-80:
                basis.append(column / norm)
        return (np.array(basis)[:, :lags] ** 2).sum(0).astype(float)


@pytest.mark.parametrize(
    "reservoir",
    [
        DenseReservoir(1, 20, seed=0, **DOUBLE),
        DenseReservoir(1, 12, "symmetric", leak_rate=0.6, seed=0, **DOUBLE),
        DiagonalReservoir(1, 21, seed=0, **DOUBLE),
        DiagonalReservoir.from_eigenvalues(
            [0.5, 0.5, 0.3j, 0.3j, -0.3j, 0.0, -0.8], seed=0, **DOUBLE
        ),
        *(DenseReservoir(1, 16, "sparse", seed=seed, **DOUBLE) for seed in range(3)),
        DenseReservoir(1, 24, connectivity=0.07, leak_rate=0.5, seed=1, **DOUBLE),
        DenseReservoir.from_weights([[0.5, 1, 0], [0, 0.5, 0], [0, 0, 0.5]], [[1, 2, 3]], **DOUBLE),
    ],
)
def test_exact_curve_matches_mpmath(reservoir):
    dense = reservoir.to_dense() if isinstance(reservoir, DiagonalReservoir) else reservoir
    assert_near(memory_curve(reservoir, 60), high_precision_curve(dense, 60), 1e-10)


@pytest.mark.parametrize(
    "reservoir", [DiagonalReservoir(1, 1000, seed=0), DenseReservoir(1, 100, seed=0)]
)
def test_capacity_is_the_number_of_units(reservoir):
    assert memory_capacity(reservoir, 3000) == pytest.approx(reservoir.hidden_size, abs=1e-8)
    assert memory_capacity(reservoir) == reservoir.hidden_size


def test_closed_forms():
    lags = torch.arange(200, **DOUBLE)
    cycle = (1 - 0.9**40) * 0.9 ** (40 * (lags // 20))
    assert_near(memory_curve(DenseReservoir(1, 20, "cycle", seed=0, **DOUBLE), 200), cycle, 1e-10)
    for seed in range(5):
        line = DenseReservoir(1, 50, "delay_line", seed=seed, **DOUBLE)
        assert_near(memory_curve(line, 200), (lags < 50).double(), 1e-10)


def test_repeated_and_unreached_modes_add_nothing():
    expected = memory_curve(DiagonalReservoir.from_eigenvalues([0.5, -0.3], **DOUBLE), 30)
    values, source = (
        torch.tensor([0.5, 0.5, -0.3, 0.8], **DOUBLE),
        torch.tensor([[1.0, 2, 1, 0]], **DOUBLE),
    )
    diagonal = DiagonalReservoir.from_eigenvalues(values, **DOUBLE)
    diagonal.input_weight.copy_(source)
    basis = noise(4, 4)
    dense = DenseReservoir.from_weights(basis.inverse() @ values.diag() @ basis, source @ basis)
    for reservoir in (diagonal, diagonal.to_dense(), dense, DiagonalReservoir.from_dense(dense)):
        assert_near(memory_curve(reservoir, 30), expected, 1e-10)
    assert memory_capacity(DiagonalReservoir(1, 5, input_scaling=0.0), 9) == 0


@pytest.mark.parametrize(
    ("method", "tolerance"), [("osm", 1e-9), ("osm+", 1e-9), ("naive", 1e-7), ("empirical", 0.05)]
)
def test_methods_agree_on_a_small_reservoir(method, tolerance):
    reservoir = DenseReservoir(1, 6, seed=0, **DOUBLE)
    assert_near(memory_curve(reservoir, 15, method), memory_curve(reservoir, 15), tolerance)


def test_precision_limits_what_is_recovered():
    single, double = (
        DiagonalReservoir(1, 100, seed=0, dtype=d) for d in (torch.float32, torch.float64)
    )
    assert (
        35
        < memory_capacity(single, 120, "empirical")
        < 60
        < memory_capacity(double, 120, "empirical")
        < 95
    )
    assert memory_capacity(double, 300, "naive") < 60
    assert memory_capacity(double, 300, "osm") == pytest.approx(100)


def test_fisher_curve():
    dense = DenseReservoir(1, 10, seed=0, **DOUBLE)
    weight, row = dense.weight.numpy(), dense.input_weight.numpy()[0]
    inverse = np.linalg.inv(scipy.linalg.solve_discrete_lyapunov(weight.T, np.eye(10)))
    rows = [row @ np.linalg.matrix_power(weight, lag) for lag in range(20)]
    assert_near(fisher_memory_curve(dense, 20), np.array([r @ inverse @ r for r in rows]), 1e-12)


@pytest.mark.parametrize("method", ["exact", "osm", "naive"])
@pytest.mark.parametrize(
    ("reservoir", "message"),
    [
        (DenseReservoir(1, 5, activation="tanh"), "linear"),
        (DeepReservoir(1, 6), "linear"),
        (CascadeReservoir(1, 6), "linear"),
        (DiagonalReservoir(2, 5), "one input"),
        (DiagonalReservoir(1, 5, spectral_radius=1.0), "radius below 1"),
        (DenseReservoir(1, 5, noise=0.1), "no noise"),
    ],
)
def test_assumptions_are_checked(reservoir, message, method):
    with pytest.raises(ValueError, match=message):
        memory_curve(reservoir, 5, method)
