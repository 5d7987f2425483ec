import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from diagres import ESN, DiagonalReservoir
from diagres._engine import fit, state_free
from diagres._engine.training import training_data
from diagres.readouts.statistics import EPS, Factor
from tests.helpers import DOUBLE, assert_near, noise, run_python

pytestmark = pytest.mark.usefixtures("kernels_at_any_size")


@given(
    size=st.integers(1, 40),
    radius=st.sampled_from([0.0, 0.5, 0.9, 0.999]),
    lengths=st.lists(st.integers(60, 200), min_size=1, max_size=4),
    washout=st.integers(0, 40),
    flags=st.tuples(*[st.booleans()] * 5),
    backend=st.sampled_from(["cpu", "torch"]),
)
def test_stein_moments_equal_the_direct_ones(size, radius, lengths, washout, flags, backend):
    bias, basis, feedback, readout_input, has_state = flags
    reservoir = DiagonalReservoir(
        2 + feedback, size, spectral_radius=radius, bias=bias, basis="random" if basis else None,
        backend=backend, seed=size, **DOUBLE,
    )  # fmt: skip
    model = ESN(
        reservoir, 1, feedback=feedback, readout_input=readout_input, readout_previous=feedback
    )
    inputs, targets = ([noise(n, width, seed=n + width) + 1 for n in lengths] for width in (2, 1))
    state = noise(len(lengths), model.state_size) if has_state else None
    data = training_data(model._wiring, inputs, targets, washout=washout, state=state)
    assert state_free.applies(model._wiring, data)
    found, final = state_free.summarise(model._wiring, data)
    expected, direct_final = fit.summarise(model._wiring, data, model.readout.in_features, Factor)
    assert found.count == expected.count
    assert_near(found.gram, expected.root.T @ expected.root, 1e-10)
    assert_near(found.mean, expected.mean, 1e-11)
    assert_near(final, direct_final, 1e-12)


SIGNALS = {
    "white": lambda t: noise(len(t)),
    "large mean": lambda t: 1e6 + noise(len(t)),
    "trend": lambda t: 0.01 * t + noise(len(t)),
    "smooth": lambda t: torch.sin(0.01 * t),
}


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("radius", [0.9, 0.999])
def test_the_error_estimate_holds(signal, radius):
    inputs = SIGNALS[signal](torch.arange(20_000, **DOUBLE))[:, None]
    reservoir = DiagonalReservoir(1, 12, spectral_radius=radius, seed=0, **DOUBLE)
    wiring = ESN(reservoir, 1)._wiring
    found, _ = state_free.summarise(wiring, training_data(wiring, inputs, inputs, washout=0))
    matrix, state = reservoir.to_dense().weight.numpy().astype(np.longdouble), np.zeros(12)
    drives = inputs.numpy().astype(np.longdouble) * reservoir.input_weight.numpy()
    states = np.array([state := state @ matrix + drive for drive in drives])
    states -= states.mean(0)
    error = np.linalg.norm((found.gram[:12, :12].numpy() - states.T @ states).astype(float), 2)
    assert error < EPS * (4 * found.magnitude[:12].norm() + found.gram[:12, :12].norm())


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("alpha", [1e-10, 1e-2, 100.0])
@pytest.mark.parametrize("radius", [0.9, 1.0])
def test_auto_agrees_with_qr(signal, alpha, radius):
    inputs = SIGNALS[signal](torch.arange(3000, **DOUBLE))
    targets = inputs.roll(2) + 0.1 * noise(3000, seed=1)
    reservoir = DiagonalReservoir(1, 40, spectral_radius=radius, seed=0, **DOUBLE)
    auto, qr = (ESN(reservoir, 1, None, alpha, s).fit(inputs, targets, 500) for s in ("auto", "qr"))
    found, expected = (model.predict(inputs)[500:] - targets.mean() for model in (auto, qr))
    assert_near(found, expected, 1e-7)


def test_float32_readout_allows_for_its_own_rounding():
    inputs = 1e4 + noise(5000)
    model = ESN(DiagonalReservoir(1, 60, seed=0), 1, alpha=1e-4).fit(inputs, inputs.roll(25), 300)
    direct = ESN(model.reservoir, 1, None, 1e-4, "qr").fit(inputs, inputs.roll(25), 300)
    assert_near(model.predict(inputs)[300:] - 1e4, direct.predict(inputs)[300:] - 1e4, 1e-3)


def test_state_free_path_is_taken_only_where_it_suits(monkeypatch):
    def is_state_free(radius=0.9, shape=(1, 500, 1), gap=None):
        targets = torch.ones(shape)
        if gap is not None:
            targets[0, gap] = torch.nan
        wiring = ESN(DiagonalReservoir(1, 10, spectral_radius=radius), 1)._wiring
        return state_free.applies(
            wiring, training_data(wiring, torch.ones(shape), targets, washout=2)
        )

    assert is_state_free()
    assert is_state_free(gap=1)  # inside the washout
    assert not any(
        [
            is_state_free(1.0),
            is_state_free(0.9999),
            is_state_free(gap=9),
            is_state_free(shape=(100, 5, 1)),
        ]
    )

    monkeypatch.setattr(
        DiagonalReservoir, "_states_and_final", None
    )  # the only way to stored states
    inputs = noise(2000).float()
    model = ESN(DiagonalReservoir(1, 50, seed=0), 1).fit(inputs, inputs.roll(1), 100)
    assert_near(model.predict(inputs)[100:, 0], inputs.roll(1)[100:], 1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("features", [None, "tanh"])
def test_memory_does_not_grow_with_time(features):
    """VmHWM is the child's own peak, where ru_maxrss would inherit this process's."""
    code = f"""
import re, numpy, diagres
model = diagres.ESN(diagres.DiagonalReservoir(1, 128, seed=0), 1, {features!r}, alpha=1.0)
series = numpy.random.default_rng(0).standard_normal(1_500_000)
for steps in (300_000, 1_500_000):
    model.fit(series[:steps], series[:steps]).predict(series[:steps])
    print(int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1024)
"""
    short, long = map(float, run_python("-c", code).stdout.split())
    assert long - short < 150  # MB; the extra states would take 600
