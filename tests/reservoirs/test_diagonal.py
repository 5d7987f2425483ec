import functools
import math

import numpy as np
import pytest
import scipy.stats
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from diagres import DenseReservoir, DiagonalReservoir, TooLargeError, ridge_solve
from diagres.reservoirs import spectra, unweighted
from tests.helpers import DOUBLE, assert_near, noise


@pytest.mark.parametrize("spectrum", spectra.SPECTRA)
@pytest.mark.parametrize("size", [1, 2, 3, 4, 37])
def test_states_follow_the_complex_recurrence(spectrum, size):
    reservoir = DiagonalReservoir(2, size, spectrum, bias=True, seed=size, **DOUBLE)
    values, pairs, inputs = reservoir.eigenvalues.numpy(), reservoir.pairs, noise(15, 2)
    assert abs(values).max() <= 0.9 + 1e-15
    assert values[:pairs].imag.all()
    assert not values[pairs:].imag.any()
    state, states = np.zeros(size), reservoir(inputs)[0]
    for drive, found in zip(
        (inputs @ reservoir.input_weight + reservoir.bias).numpy(), states, strict=True
    ):
        paired = state[: 2 * pairs].view(complex) * values[:pairs]
        state = (
            np.concatenate([paired.view(float), state[2 * pairs :] * values[pairs:].real]) + drive
        )
        assert_near(found, state, 1e-14)


def test_golden_follows_algorithm_3():
    rng = np.random.default_rng(4)
    real, v, k, paired = rng.uniform(-1, 1, 8), rng.uniform(0, 2), 0, []
    while len(paired) < 46:
        k, v = k + 1, (v + 3 - math.sqrt(5)) % 2
        if v < 1:
            paired.append(math.sqrt(k / 92) * np.exp(1j * math.pi * v))
    expected = np.concatenate([paired, real])
    found = DiagonalReservoir(1, 100, seed=4, **DOUBLE).eigenvalues
    assert_near(found, 0.9 * expected / abs(expected).max(), 1e-12)


@pytest.mark.parametrize("spectrum", ["golden", "uniform"])
def test_large_spectra_cover_the_disc_evenly(spectrum):
    reservoir = DiagonalReservoir(1, 100_000, spectrum, spectral_radius=1.0, seed=0)
    values = reservoir.eigenvalues[: reservoir.pairs]
    assert abs((values.abs() < 0.5).float().mean() - 0.25) < 0.01
    assert abs((values.angle() < math.pi / 4).float().mean() - 0.25) < 0.01
    assert sum(t.numel() for t in reservoir.state_dict().values()) < 200_000


def test_noise_does_not_shrink_the_golden_spectrum():
    for seed in range(10):
        moduli = DiagonalReservoir(1, 200, "noisy_golden", 1.0, seed=seed).eigenvalues.abs()
        assert moduli.max() == pytest.approx(1)
        assert moduli.quantile(0.9) > 0.88


def test_two_scale_has_an_even_rim_around_a_disc():
    values = DiagonalReservoir(1, 160, "two_scale", 0.8, seed=0, **DOUBLE).eigenvalues
    rim, disc = values[:10], values[10:]
    assert_near(rim.abs(), torch.full((10,), 0.8, **DOUBLE), 1e-15)
    assert_near(rim.angle().diff(), torch.full((9,), math.pi / 10, **DOUBLE), 1e-14)
    assert disc.abs().max() == pytest.approx(0.4)
    all_rim = DiagonalReservoir(1, 12, functools.partial(spectra.two_scale, share=1))
    assert all_rim.eigenvalues.abs().tolist() == pytest.approx([0.9] * 6)
    for name in ("share", "inner"):
        with pytest.raises(ValueError, match=name):
            DiagonalReservoir(1, 12, functools.partial(spectra.two_scale, **{name: 1.5}))


def test_ring_callable_and_given_eigenvalues():
    ring = functools.partial(spectra.ring, moduli=(0.5, 0.6), phases=(0.1, 0.2))
    values = DiagonalReservoir(1, 200, ring, spectral_radius=1.0).eigenvalues
    assert 0.5 <= values.abs().min() < values.abs().max() <= 0.6
    assert 0.1 <= values.angle().min() < values.angle().max() <= 0.2
    for given in ([0.5, 0.3j], [0.3j, 0.5, -0.3j]):
        reservoir = DiagonalReservoir.from_eigenvalues(given, **DOUBLE)
        assert (reservoir.hidden_size, reservoir.eigenvalues.tolist()) == (3, [0.3j, 0.5])
    with pytest.raises(ValueError, match="must give 4 units, got 3"):
        DiagonalReservoir(1, 4, lambda *_: [0.5, 0.3j])


def test_leak_spread_gives_each_mode_a_log_uniform_leak():
    plain = DiagonalReservoir(1, 2000, seed=0, **DOUBLE)
    spread = DiagonalReservoir(1, 2000, leak_rate=0.8, leak_spread=4, seed=0, **DOUBLE)
    leaks = (1 - spread.eigenvalues) / (1 - plain.eigenvalues)
    assert leaks.imag.abs().max() < 1e-14
    assert 0.2 <= leaks.real.min() < leaks.real.max() <= 0.8
    assert scipy.stats.kstest(leaks.real, scipy.stats.loguniform(0.2, 0.8).cdf).pvalue > 0.01
    assert spread.input_weight.abs().max() == pytest.approx(0.8, rel=0.01)
    for bad in (0.5, math.inf, math.nan):
        with pytest.raises(ValueError, match="leak_spread"):
            DiagonalReservoir(1, 4, leak_spread=bad)


def test_leak_blends_the_old_state_with_the_new():
    plain, leaky = (
        DiagonalReservoir(1, 9, leak_rate=r, bias=True, seed=0, **DOUBLE) for r in (1, 0.3)
    )
    state, input_t = noise(9), noise(1)
    assert_near(leaky.step(input_t, state), 0.7 * state + 0.3 * plain.step(input_t, state), 1e-14)


def test_normalize_equalises_the_variance():
    reservoir = DiagonalReservoir.from_eigenvalues([0.1, 0.95], normalize=True, seed=0, **DOUBLE)
    plain = DiagonalReservoir.from_eigenvalues([0.1, 0.95], seed=0, **DOUBLE)
    assert_near(reservoir(noise(100_000, 1))[0].std(0), plain.input_weight[0].abs(), 0.03)


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize(
    ("convert", "real", "complex_dtype"),
    [
        (lambda m: m.double(), torch.float64, torch.complex128),
        (lambda m: m.to(torch.float64).float(), torch.float32, torch.complex64),
        (lambda m: m.half(), torch.float16, torch.complex64),
        (
            lambda m: torch.nn.Sequential(m).to("cpu", torch.bfloat16)[0],
            torch.bfloat16,
            torch.complex64,
        ),
    ],
)
def test_conversions_keep_the_eigenvalues(convert, real, complex_dtype, trainable):
    reservoir, inputs = DiagonalReservoir(1, 10, trainable=trainable), torch.randn(9, 1)
    before, states = reservoir.eigenvalues.clone(), reservoir(inputs)[0]
    reservoir = convert(reservoir)
    assert isinstance(reservoir.eigenvalues, torch.nn.Parameter) != trainable
    assert reservoir.eigenvalues.dtype == complex_dtype
    assert_near(reservoir.eigenvalues, before, 3e-7 if trainable else 0)
    found = reservoir(inputs.to(real))[0]
    assert found.dtype == reservoir.step(inputs[0].to(real)).dtype == real
    assert_near(found, states, 0.02)


def test_step_can_be_traced():
    reservoir, arguments = DiagonalReservoir(1, 6), (torch.randn(1), torch.randn(6))
    traced = make_fx(lambda *args: reservoir.step(*args))(torch.zeros(1), torch.zeros(6))
    assert_near(traced(*arguments), reservoir.step(*arguments), 1e-6)


def test_seed_none_follows_the_global_seed():
    def draw(seed):
        torch.manual_seed(seed)
        return DiagonalReservoir(1, 9).eigenvalues

    assert torch.equal(draw(1), draw(1))
    assert not torch.equal(draw(1), draw(2))


def test_state_dict_loads_across_numbers_of_pairs():
    source, target = (DiagonalReservoir(1, 10, name, **DOUBLE) for name in ("ring", "golden"))
    target.load_state_dict(source.state_dict())
    assert torch.equal(target(noise(5, 1))[0], source(noise(5, 1))[0])
    with pytest.raises(RuntimeError, match="size mismatch"):
        target.load_state_dict(DiagonalReservoir(1, 12).state_dict())


def test_bad_settings():
    for build in (DiagonalReservoir, DenseReservoir):
        with pytest.warns(UserWarning, match="spectral radius is 1.2"):
            build(1, 10, spectral_radius=1.2)
        for name, value in [
            ("leak_rate", 0),
            ("spectral_radius", math.nan),
            ("input_scaling", [1, 2]),
        ]:
            with pytest.raises(ValueError, match=name):
                build(1, 10, **{name: value})
        with pytest.raises(TypeError, match="hidden_size must be an integer"):
            build(1, 2.5)
    with pytest.raises(TooLargeError, match=r"8,000\.0 GB"):
        DenseReservoir(1, 1_000_000)


def test_input_weights_can_be_applied_afterwards():
    reservoir, inputs = DiagonalReservoir(3, 11, seed=0, **DOUBLE), noise(2, 20, 3)
    for data in (inputs, inputs[0]):
        echoes = unweighted.unweighted_states(reservoir, data)
        assert_near(unweighted.apply_input_weight(reservoir, echoes), reservoir(data)[0], 1e-14)


def test_readout_is_recovered_from_unweighted_states():
    reservoir, inputs, targets = (
        DiagonalReservoir(1, 7, seed=0, **DOUBLE),
        noise(99, 1),
        noise(99, 1, seed=1),
    )
    gamma, _ = ridge_solve(unweighted.unweighted_states(reservoir, inputs)[:, 0], targets, 0.0)
    expected, _ = ridge_solve(reservoir(inputs)[0], targets, 0.0)
    assert_near(unweighted.recover_readout(reservoir, gamma), expected, 1e-10)


def test_assigning_eigenvalues_changes_a_trainable_reservoir():
    reservoir, frozen = (DiagonalReservoir(1, 10, trainable=t, seed=0, **DOUBLE) for t in (1, 0))
    reservoir.eigenvalues = -0.1 * reservoir.eigenvalues.detach()
    frozen.eigenvalues.mul_(-0.1)
    assert_near(reservoir(noise(9, 1))[0], frozen(noise(9, 1))[0], 1e-12)
    with pytest.raises(ValueError, match="eigenvalues must be"):
        reservoir.eigenvalues = torch.zeros(3)


def test_a_basis_is_factorised_once_for_each_value(monkeypatch):
    reservoir, states = DiagonalReservoir(1, 6, basis="random", seed=0, **DOUBLE), noise(3, 6)
    factorise, calls = torch.linalg.lu_factor_ex, []
    monkeypatch.setattr(torch.linalg, "lu_factor_ex", lambda q: calls.append(1) or factorise(q))
    for expected_calls in (1, 2):
        with torch.inference_mode():
            reservoir.to_dense_states(states)
        dense = reservoir.to_dense_states(states.clone().requires_grad_())
        assert_near(dense @ reservoir.basis, states, 1e-12)
        assert len(calls) == expected_calls
        reservoir.basis.data[0, 0] += 1
