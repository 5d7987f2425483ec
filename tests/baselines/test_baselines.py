import itertools

import numpy as np
import pytest
import torch

from diagres import ESN, DiagonalReservoir, baselines, data
from diagres.analysis import nrmse
from tests.helpers import DOUBLE, assert_near, noise

INPUTS = noise(25, 2)


def weights(reservoir):
    return reservoir.weight.numpy(), INPUTS.numpy() @ reservoir.input_weight.numpy()


def test_leaky_equation():
    reservoir, x = baselines.leaky_reservoir(2, 30, 0.4, seed=0, **DOUBLE), np.zeros(30)
    weight, drives = weights(reservoir)
    expected = [x := 0.6 * x + 0.4 * np.tanh(drive + x @ weight) for drive in drives]
    assert_near(reservoir(INPUTS)[0], np.array(expected), 1e-13)


def test_chaotic_equations():
    decays = {"input_decay": 0.1, "feedback_decay": 0.2, "refractory_decay": 0.3}
    reservoir = baselines.ChaoticReservoir(2, 30, threshold=0.05, seed=0, **decays, **DOUBLE)
    (weight, drives), (x, xi, eta, zeta) = weights(reservoir), np.zeros((4, 30))
    for drive, found in zip(drives, reservoir(INPUTS)[0], strict=True):
        xi, eta, zeta = 0.1 * xi + drive, 0.2 * eta + x @ weight, 0.3 * zeta - 0.9 * x + 0.05
        assert_near(found, x := np.tanh(xi + eta + zeta), 1e-12)


def test_next_generation_has_each_monomial_once():
    states = baselines.NextGenerationReservoir(2, delays=2, stride=3, degree=3, **DOUBLE)(INPUTS)[0]
    taps = torch.cat([INPUTS[10], INPUTS[7]]).numpy()
    monomials = [
        np.prod(c) for d in (1, 2, 3) for c in itertools.combinations_with_replacement(taps, d)
    ]
    assert_near(states[10], np.array(monomials), 1e-14)


def test_time_delay_is_one_node_with_a_delay_loop():
    reservoir, x = baselines.TimeDelayReservoir(2, 5, seed=0, **DOUBLE), [0.0] * 6
    for masked in (INPUTS @ reservoir.input_weight).flatten().tolist():
        x.append(0.2 * x[-1] + 0.8 * np.tanh(0.9 * x[-6] + masked + 0.1))
    assert_near(reservoir(INPUTS)[0].flatten(), np.array(x[6:]), 1e-13)


def test_integrate_and_fire_equations():
    reservoir = baselines.LiquidStateMachine(2, 40, seed=0, **DOUBLE)
    (weight, drives), (trace, voltage, spikes) = weights(reservoir), np.zeros((3, 40))
    for drive, found in zip(drives, reservoir(INPUTS)[0], strict=True):
        voltage = 0.8 * voltage + spikes @ weight + drive + reservoir.bias.numpy()
        spikes = voltage >= 1
        voltage[spikes] = 0
        assert_near(found, trace := 0.6 * trace + 0.4 * spikes, 1e-13)
    assert 0.05 < trace.mean() < 0.6
    assert all((row >= 0).all() or (row <= 0).all() for row in weight)


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (baselines.leaky_reservoir, 0.05),
        (baselines.ChaoticReservoir, 0.05),
        (baselines.TimeDelayReservoir, 0.05),
        (baselines.LiquidStateMachine, 0.5),
    ],
)
def test_infers_lorenz_z_from_x(build, limit):
    """The readout is linear, so the reservoir must supply the nonlinearity: z is even in x."""
    x, _, z = data.lorenz(4000).T / 8
    x = x + 0.3  # an odd reservoir, such as tanh with no bias, needs its symmetry broken

    def error(reservoir):
        model = ESN(reservoir, 1).fit(x[:3000], z[:3000], 200)
        return nrmse(model.predict(x)[3000:], z[3000:])

    assert error(build(1, 400, seed=0, **DOUBLE)) < limit
    assert error(DiagonalReservoir(1, 400, seed=0, **DOUBLE)) > 0.9


def test_next_generation_forecasts_lorenz_by_increments():
    series = data.lorenz(1100)
    model = ESN(baselines.NextGenerationReservoir(3, **DOUBLE), 3, alpha=1e-2, increment=True)
    model.fit(series[:999], series[1:1000], washout=1)
    assert nrmse(model.generate(series[:1000], 50), series[1000:1050]) < 0.05
