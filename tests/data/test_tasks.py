"""The generated series, against SciPy and their equations."""

import numpy as np
import pytest
import scipy.fftpack
import scipy.integrate

from diagres import data
from tests.helpers import assert_near

STEPS = np.arange(30)
FLOWS = [
    (data.lorenz, 0.02, lambda x, y, z: [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]),
    (data.rossler, 0.3, lambda x, y, z: [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)]),
]


def solve(velocity, start, times):
    solution = scipy.integrate.solve_ivp(
        lambda _, point: velocity(*point), (0, times[-1]), start, "DOP853", times, rtol=1e-10
    )
    return solution.y.T


@pytest.mark.parametrize(("task", "dt", "velocity"), FLOWS)
def test_flows_match_scipy_and_stay_bounded(task, dt, velocity):
    orbit = task(3000)
    assert orbit.shape == (3000, 3)
    assert_near(orbit[:30], solve(velocity, orbit[0], dt * np.arange(30)), 1e-3)
    assert orbit.abs().max() < 60


@pytest.mark.parametrize(("task", "velocity"), [(task, velocity) for task, _, velocity in FLOWS])
def test_flows_are_of_fourth_order_from_their_seeded_start(task, velocity):
    start = np.random.default_rng(3).uniform(0.5, 1.5, 3)
    exact = solve(velocity, start, 0.002 * np.arange(501, 511))  # after 500 dropped steps
    assert_near(task(10, dt=0.002, seed=3), exact, 1e-6)


def test_a_long_step_is_made_of_the_fewest_short_ones():
    """Seven substeps of 0.02, although 0.14 / 0.02 rounds to just over 7."""
    fine = data.lorenz(3100, dt=0.02)
    assert data.lorenz(10, dt=0.14).equal(fine[501 * 7 - 501 :: 7][:10])


def test_thomas_and_lorenz96_match_scipy():
    orbit = data.thomas(30, seed=1)
    exact = solve(lambda *x: np.sin(np.roll(x, -1)) - 0.18 * np.array(x), orbit[0], 0.3 * STEPS)
    assert_near(orbit, exact, 1e-5)

    def ring(*x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    orbit = data.lorenz96(30, variables=7, seed=1)
    assert_near(orbit, solve(ring, orbit[0], 0.05 * STEPS), 1e-3)
    assert orbit.std(0).min() > 1


@pytest.mark.parametrize(("points", "length", "dt"), [(32, 22, 0.5), (45, 30, 0.25)])
def test_kuramoto_sivashinsky_matches_scipy(points, length, dt):
    def velocity(*u):
        first = scipy.fftpack.diff(np.square(u) / 2, 1, length)
        return -first - sum(scipy.fftpack.diff(np.array(u), order, length) for order in (2, 4))

    field = data.kuramoto_sivashinsky(8, points, length, dt, seed=1)
    assert_near(field, solve(velocity, field[0], dt * np.arange(8)), 1e-3)
    assert (field[-1] - field[0]).abs().max() > 0.1
    with pytest.raises(ValueError, match="points must be at least 22"):
        data.kuramoto_sivashinsky(8, points=16)


@pytest.mark.parametrize("seed", range(5))
def test_henon_obeys_its_equation_on_the_attractor(seed):
    x, y = data.henon(200, seed).T
    assert_near(x[1:], 1 - 1.4 * x[:-1] ** 2 + y[:-1], 1e-14)
    assert_near(y[1:], 0.3 * x[:-1], 1e-14)
    assert 0.6 < x.std() < 0.8


def test_mackey_glass_obeys_its_equation():
    x = data.mackey_glass(500)[:, 0].numpy()
    slope = (x[:-4] - 8 * x[1:-3] + 8 * x[3:-1] - x[4:])[15:] / 12
    assert_near(slope, 0.2 * x[:-19] / (1 + x[:-19] ** 10) - 0.1 * x[17:-2], 0.01)


def test_mackey_glass_follows_the_trapezoidal_rule_from_its_seeded_history():
    """The implicit step is solved by iteration. A delay of 10 is periodic, so errors stay small."""
    x = [1.2 + 0.1 * np.random.default_rng(3).uniform(-1, 1)] * 101

    def slope(now, delayed):
        return 0.2 * delayed / (1 + delayed**10) - 0.1 * now

    for _ in range(5200):
        following = x[-1]
        for _ in range(7):
            following = x[-1] + 0.05 * (slope(x[-1], x[-101]) + slope(following, x[-100]))
        x.append(following)
    assert_near(data.mackey_glass(20, 10, seed=3)[:, 0], np.array(x[-191::10]), 1e-10)


def test_mso_and_recall():
    assert data.mso(9, 2)[7, 0] == pytest.approx(np.sin(1.4) + np.sin(7 * 0.331))
    with pytest.raises(ValueError, match="at most 12"):
        data.mso(9, 13)
    inputs, targets = data.delay_recall(20, 3)
    assert targets[:3].isnan().all()
    assert targets[3:].equal(inputs[:-3])


@pytest.mark.parametrize(
    ("order", "a", "b", "c"), [(10, 0.3, 0.05, 0.1), (20, 0.3, 0.05, 0.01), (30, 0.2, 0.04, 0.001)]
)
def test_narma_obeys_its_equation_from_rest(order, a, b, c):
    u, y = (np.pad(part[:, 0].numpy(), (order, 0)) for part in data.narma(5000, order))
    sums = np.convolve(y, np.ones(order), "valid")[:-1]
    expected = (a + b * sums) * y[order - 1 : -1] + 1.5 * u[order:] * u[1 : 1 - order] + c
    assert_near(y[order:], np.tanh(expected) if order == 20 else expected, 1e-13)
    assert 0.05 < y.std() < y.max() < (1.5 if order == 10 else 1)


def test_a_narma_that_always_diverges_is_refused():
    with pytest.raises(ValueError, match="keeps diverging"):
        data.narma(500, order=25)
