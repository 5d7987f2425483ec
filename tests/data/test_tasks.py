import numpy as np
import pytest
import scipy.integrate

from diagres import data
from tests.helpers import assert_near


@pytest.mark.parametrize(
    ("task", "dt", "velocity"),
    [
        (data.lorenz, 0.02, lambda x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]),
        (data.rossler, 0.3, lambda x, y, z: [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)]),
    ],
)
def test_flows_match_scipy_and_stay_bounded(task, dt, velocity):
    orbit, times = task(3000), dt * np.arange(30)
    exact = scipy.integrate.solve_ivp(
        lambda _, p: velocity(*p), (0, times[-1]), orbit[0], t_eval=times, rtol=1e-10
    )
    assert_near(orbit[:30], exact.y.T, 1e-3)
    assert orbit.abs().max() < 60


def test_mackey_glass_obeys_its_equation():
    x = data.mackey_glass(500)[:, 0].numpy()
    slope = (x[:-4] - 8 * x[1:-3] + 8 * x[3:-1] - x[4:])[15:] / 12
    assert_near(slope, 0.2 * x[:-19] / (1 + x[:-19] ** 10) - 0.1 * x[17:-2], 0.01)


def test_narma_mso_and_recall():
    u, y = (part[:, 0] for part in data.narma(100))
    assert y[50] == pytest.approx(
        0.3 * y[49] + 0.05 * y[49] * y[40:50].sum() + 1.5 * u[41] * u[50] + 0.1
    )
    assert data.mso(9, 2)[7, 0] == pytest.approx(np.sin(1.4) + np.sin(7 * 0.331))
    inputs, targets = data.delay_recall(20, 3)
    assert targets[:3].isnan().all()
    assert targets[3:].equal(inputs[:-3])


@pytest.mark.parametrize(("order", "a", "b", "c"), [(20, 0.3, 0.05, 0.01), (30, 0.2, 0.04, 0.001)])
def test_higher_narma_orders_obey_their_equations(order, a, b, c):
    u, y = (part[:, 0].numpy() for part in data.narma(5000, order))
    sums = np.convolve(y, np.ones(order), "valid")[:-1]
    expected = (a + b * sums) * y[order - 1 : -1] + 1.5 * u[order:] * u[1 : 1 - order] + c
    assert_near(y[order:], np.tanh(expected) if order == 20 else expected, 1e-13)
    assert 0.05 < y.std() < y.max() < 1
