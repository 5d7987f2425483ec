import numpy as np
import pytest
import reservoirpy.nodes
import torch

from diagres import DenseReservoir, DiagonalReservoir
from diagres.reservoirs.topologies import TOPOLOGIES
from tests.helpers import DOUBLE, assert_near, noise


@pytest.mark.parametrize("activation", [None, "tanh"])
def test_matches_reservoirpy(activation):
    dense = DenseReservoir(2, 15, activation=activation, leak_rate=0.4, bias=True, **DOUBLE)
    weights = {
        "W": dense.weight.numpy().T,
        "Win": dense.input_weight.numpy().T,
        "bias": dense.bias.numpy(),
    }
    peer = reservoirpy.nodes.Reservoir(lr=0.4, activation=activation or "identity", **weights)
    assert_near(dense(noise(30, 2))[0], peer.run(noise(30, 2).numpy()), 1e-13)


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_topologies(topology):
    weight = DenseReservoir(1, 100, topology, spectral_radius=0.99, seed=0, **DOUBLE).weight.numpy()
    moduli = np.sort(abs(np.linalg.eigvals(weight)))
    assert moduli[-1] == pytest.approx(0 if topology == "delay_line" else 0.99)
    holds = {
        "gaussian": lambda: abs(weight).max() > 3 * weight.std(),
        "uniform": lambda: abs(weight).max() < 1.8 * weight.std(),
        "sparse": lambda: 0.08 < (weight != 0).mean() < 0.12,
        "orthogonal": lambda: np.allclose(weight @ weight.T, 0.99**2 * np.eye(100)),
        "symmetric": lambda: (weight == weight.T).all(),
        "wigner": lambda: (weight == weight.T).all(),
        "cycle": lambda: np.allclose(np.roll(weight, -1, 1), 0.99 * np.eye(100)),
        "delay_line": lambda: np.allclose(weight, 0.99 * np.eye(100, k=1)),
        "multi_memory": lambda: np.allclose(moduli, [0.5] * 89 + [0.9] * 10 + [0.99]),
    }
    assert holds[topology]()
    assert DenseReservoir(1, 1, topology)(torch.ones(3, 1))[0].isfinite().all()


@pytest.mark.parametrize("connectivity", [0.0, 0.02, 0.1])
def test_radius_zero_never_gives_nan(connectivity):
    for seed in range(20):
        weight = DenseReservoir(1, 6, connectivity=connectivity, seed=seed, **DOUBLE).weight
        if torch.linalg.matrix_power(weight, 6).any():
            assert torch.linalg.eigvals(weight).abs().max() == pytest.approx(0.9)
        else:
            assert weight.abs().max() == pytest.approx(0.9 * bool(weight.any()))


def test_noise_has_its_standard_deviation():
    reservoir = DenseReservoir(1, 50, spectral_radius=0, noise=0.3)
    assert reservoir(torch.zeros(400, 1))[0].std() == pytest.approx(0.3, rel=0.03)
    assert reservoir.step(torch.zeros(400, 1)).std() == pytest.approx(0.3, rel=0.03)


@pytest.mark.parametrize("topology", ["gaussian", "symmetric", "cycle", "orthogonal"])
def test_diagonalising_keeps_the_dynamics(topology):
    dense = DenseReservoir(2, 31, topology, leak_rate=0.7, bias=True, seed=0, **DOUBLE)
    diagonal, inputs = DiagonalReservoir.from_dense(dense), noise(2, 40, 2)
    assert_near(diagonal.to_dense_states(diagonal(inputs)[0]), dense(inputs)[0], 1e-12)
    assert_near(diagonal.to_dense().weight, dense._linear_system()[0], 1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("basis", [None, "random"])
def test_to_dense_has_the_same_dynamics(basis, seed):
    diagonal = DiagonalReservoir(2, 21, bias=True, basis=basis, seed=seed, **DOUBLE)
    inputs = noise(40, 2)
    # Rounding W alone moves its states by up to the square of the basis's condition, in ulps.
    ulps = 10 + (0 if basis is None else torch.linalg.cond(diagonal.basis) ** 2)
    expected = diagonal.to_dense_states(diagonal(inputs)[0])
    assert_near(diagonal.to_dense()(inputs)[0], expected, ulps * 2.0**-53)


def test_conversion_is_faithful_or_refused():
    refused = 0
    for seed in range(30):
        dense = DenseReservoir(1, 10 + seed, "sparse", seed=seed, **DOUBLE)
        try:
            diagonal = DiagonalReservoir.from_dense(dense)
        except ValueError:
            refused += 1
            continue
        assert_near(
            diagonal.to_dense_states(diagonal(noise(99, 1))[0]), dense(noise(99, 1))[0], 1e-9
        )
    assert 0 < refused < 30
    with pytest.raises(ValueError, match=r"condition number .* Keep the dense reservoir"):
        DiagonalReservoir.from_dense(DenseReservoir(1, 10, "delay_line"))
    with pytest.raises(ValueError, match="must be linear"):
        DiagonalReservoir.from_dense(DenseReservoir(1, 10, activation="tanh"))


def test_noise_stops_in_evaluation_mode():
    noisy, quiet = (DenseReservoir(2, 9, noise=level, seed=0, **DOUBLE) for level in (0.1, 0))
    x = noise(5, 2)
    assert not torch.equal(noisy(x)[0], quiet(x)[0])
    assert torch.equal(noisy.eval()(x)[0], quiet(x)[0])
    assert torch.equal(noisy.step(x[0]), quiet.step(x[0]))
