import math

import numpy as np
import pytest
import scipy.signal
import torch

from diagres import DenseReservoir, analysis
from scripts.papers import noisy_theory
from tests.helpers import DOUBLE, assert_near, noise


@pytest.mark.parametrize(
    ("topology", "samples", "variance"),
    [
        ("orthogonal", 400, 1e-2),
        ("orthogonal", 400, 1e-1),
        ("orthogonal", 400, 1.0),
        ("symmetric", 400, 1e-1),
        ("symmetric", 100, 1e-1),
    ],
)
def test_theory_is_within_five_percent_of_simulation(topology, samples, variance):
    reservoir = noisy_theory.build(200, topology, variance)
    train, test = noisy_theory.mackey_glass_task(samples)
    simulated = noisy_theory.simulate(reservoir, train, test, runs=200).mean(0).tolist()
    for method in ["fixed_point", "invariant"][: 2 if topology == "orthogonal" else 1]:
        predicted = analysis.predicted_error(
            reservoir, train, test, washout=noisy_theory.WASHOUT, method=method
        )
        assert predicted == pytest.approx(simulated, rel=0.05, abs=1e-12)


@pytest.mark.parametrize("samples", [20, 80])
def test_closed_forms_match_the_printed_ones(samples):
    """Corollary 3 with fewer units than samples, and Remark 9 with more."""
    reservoir, c = DenseReservoir(1, 40, "orthogonal", seed=0, **DOUBLE), 40 / samples
    train, test = ((noise(samples, 1, seed=s), noise(samples, seed=s + 2)) for s in (0, 1))
    (a, r), (test_a, test_r) = (
        (reservoir(u)[0] / samples**0.5, y / samples**0.5) for u, y in (train, test)
    )
    scale = (1 - 0.81) / (0.25 * max(c, 1))
    q = torch.linalg.solve(torch.eye(samples) + scale * a @ a.T, r)
    bias = (scale * test_a @ a.T @ q - test_r).square().sum()
    expected = (
        ((1 - c) * r @ q, bias + r @ q / (1 - c) - q @ q) if c < 1 else (0, bias + r @ q / (c - 1))
    )
    found = analysis.predicted_error(reservoir, train, test, noise=0.5, method="invariant")
    assert found == pytest.approx(tuple(map(float, expected)), rel=1e-9)


def test_memory_curve_of_remark_5():
    curve = analysis.invariant_memory_curve(
        DenseReservoir(1, 20, "orthogonal", **DOUBLE), 9, samples=40
    )
    assert_near(curve, (1 - 0.81) / 0.5 * 0.81 ** np.arange(9), 1e-12)


def test_best_radius_of_remark_7():
    assert analysis.best_radius((-0.25) ** np.arange(60)) == pytest.approx(math.sqrt(0.25))
    inputs = noise(500).numpy()
    kernel = analysis.delay_kernel(inputs, scipy.signal.lfilter([0, 0, 0, 2.0], [1], inputs), 4)
    assert_near(kernel, [0, 0, 0, 2.0], 1e-12)
    assert analysis.best_radius(kernel) == pytest.approx(math.sqrt(3 / 4))


def test_assumptions_are_checked():
    data = (noise(30), noise(30))
    for options, message in [({}, "noise must be"), ({"noise": 1, "bias": True}, "no bias")]:
        with pytest.raises(ValueError, match=message):
            analysis.predicted_error(DenseReservoir(1, 5, **options), data, data)
    with pytest.raises(ValueError, match="as many samples as units"):
        analysis.predicted_error(DenseReservoir(1, 30, noise=1), data, data)
