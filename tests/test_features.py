import numpy as np
import pytest
import scipy.linalg
import torch

from diagres import ESN, DeepReservoir, DiagonalReservoir, data, features
from diagres.analysis import nrmse
from tests.helpers import DOUBLE, assert_near, noise


@pytest.mark.parametrize("size", [1, 2, 17, 32])
def test_mixed_is_tanh_of_an_orthogonal_circulant_product(size):
    mixed, states = features.Mixed(size, 0.3, **DOUBLE), noise(5, size)
    matrix = scipy.linalg.circulant(mixed.kernel).T
    assert_near(matrix @ matrix.T, np.eye(size), 1e-14)
    assert_near(mixed(states), np.tanh(0.3 * states.numpy() @ matrix + mixed.offset.numpy()), 1e-14)


def test_square():
    assert features.Square(2)(torch.tensor([2.0, -3.0])).tolist() == [2, -3, 4, 9]


def test_depth_remembers_products_that_a_linear_reservoir_cannot():
    inputs = noise(4000)
    targets = (inputs * inputs.roll(1)).roll(2)

    def error(reservoir):
        model = ESN(reservoir, 1).fit(inputs[:3000], targets[:3000], 100)
        return nrmse(model.predict(inputs)[3000:], targets[3000:])

    settings = {"spectral_radius": 0.5, "seed": 0, **DOUBLE}
    assert (
        error(DeepReservoir(1, 300, **settings))
        < 0.5
        < 0.95
        < error(DiagonalReservoir(1, 300, **settings))
    )


def test_mixing_beats_elementwise_features_on_lorenz():
    series = data.lorenz(5000)
    x, _, z = ((series - series.mean(0)) / series.std(0)).T
    reservoir = DiagonalReservoir(1, 300, seed=0, **DOUBLE)
    tanh, mixed = (
        nrmse(ESN(reservoir, 1, name).fit(x[:4000], z[:4000], 200).predict(x)[4000:], z[4000:])
        for name in ("tanh", "mixed")
    )
    assert mixed < tanh / 2


def test_bad_features():
    reservoir = DiagonalReservoir(1, 5)
    for value, message in [
        ("relu", "features must be one of"),
        (torch.nn.Linear(4, 2), "must accept"),
    ]:
        with pytest.raises(ValueError, match=message):
            ESN(reservoir, 1, value)
