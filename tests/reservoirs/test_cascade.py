import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diagres
from diagres import ESN, CascadeReservoir, DenseReservoir, data
from diagres.analysis import nrmse
from diagres_kernels import cpu
from tests.helpers import DOUBLE, assert_near, noise


def plain_loop(reservoir, inputs, state):
    """The same model as one tanh network, with block matrices and all its layers at once."""
    layers, leak = reservoir.layers[::-1], reservoir.leak_rate
    linear = torch.block_diag(*(layer.to_dense()._linear_system()[0] for layer in layers))
    links = torch.eye(reservoir.state_size, **DOUBLE).roll(reservoir.hidden_size, 0)
    links = reservoir.coupling * links.tril(-1)
    weight = torch.cat([layer.input_weight for layer in layers], 1).cpu() / leak
    bias = 0 if layers[0].bias is None else torch.cat([layer.bias for layer in layers]).cpu() / leak
    states = [
        state := state @ linear.cpu() + leak * torch.tanh(u @ weight + bias + state @ links)
        for u in inputs.unbind(1)
    ]
    return torch.stack(states, 1)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-13), (torch.float32, 1e-5)])
def test_every_backend_matches_a_plain_loop(backend, dtype, tolerance):
    size, device = 7 if backend.is_interpreted else 71, backend.device
    options = {"coupling": 1.5, "leak_rate": 0.6, "spectrum": "random_matrix", "seed": 0}
    reservoir = CascadeReservoir(2, size, 3, backend=backend.name, **options, **DOUBLE)
    inputs, start = noise(2, 19, 2), noise(2, 3 * size, seed=1)
    expected = plain_loop(reservoir, inputs, start)
    arguments = (inputs.to(device, dtype), start.to(device, dtype), [19, 9])
    states, final = reservoir.to(device, dtype)(*arguments)
    assert_near(final, expected[[0, 1], [18, 8]], tolerance)
    expected[1, 9:] = 0
    assert_near(states, expected[..., :size], tolerance)


@given(
    st.sampled_from([1, 2, 3, 40]),
    st.integers(1, 40),
    st.integers(1, 4),
    st.integers(1, 20),
    st.booleans(),
)
def test_any_shape_matches_a_plain_loop(inputs, size, depth, steps, bias):
    reservoir = CascadeReservoir(inputs, size, depth, bias=bias, seed=0, **DOUBLE)
    x, start = noise(2, steps, inputs), noise(depth * size, seed=1)
    untouched = start.clone()
    assert_near(reservoir(x, start)[0], plain_loop(reservoir, x, start)[..., :size], 1e-13)
    assert torch.equal(start, untouched)


def kernel_tanh(x):
    """With no memory and a weight of 1, the kernel returns its tanh."""
    zero, one, starts = x.new_zeros(1, 1), x.new_ones(1, 1, 1), x.new_zeros(len(x), 1, 1)
    return cpu.cascade(zero, x[:, None, None], one, starts, [0], None, 0, 1)[0].flatten()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernels_tanh_matches_mpmath(dtype):
    x = torch.cat([noise(3000), 8 * noise(500), torch.logspace(-30, 30, 500, **DOUBLE)]).to(dtype)
    with mpmath.workdps(40):
        pairs = zip(x.tolist(), kernel_tanh(x).tolist(), strict=True)
        worst = max(abs(found / mpmath.tanh(value) - 1) for value, found in pairs)
    assert worst < 2 * torch.finfo(dtype).eps
    special = torch.tensor([0, torch.inf, -torch.inf, torch.nan, -torch.nan], dtype=dtype)
    torch.testing.assert_close(kernel_tanh(special), special.tanh(), rtol=0, atol=0, equal_nan=True)


def test_nan_travels_forward_only():
    inputs = torch.ones(2, 12, 1)
    inputs[0, 5] = torch.nan
    states, _ = CascadeReservoir(1, 9, seed=0)(inputs)
    assert states[0, 5:].isnan().all()
    assert torch.equal(states[0, :5], states[1, :5])
    assert states[1].isfinite().all()


def test_gradients_of_everything():
    reservoir = CascadeReservoir(1, 3, 2, leak_rate=0.7, trainable=True, seed=0, **DOUBLE)
    names, values = zip(*reservoir.named_parameters(), strict=True)

    def run(inputs, state, *parameters):
        given = dict(zip(names, parameters, strict=True))
        return torch.func.functional_call(reservoir, given, (inputs, state, [4, 2]))

    leaves = [noise(2, 4, 1).requires_grad_(), noise(2, 6).requires_grad_(), *values]
    assert torch.autograd.gradcheck(run, leaves, fast_mode=True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_transforms_and_autocast_change_nothing():
    reservoir, inputs = CascadeReservoir(2, 9, 2, seed=0), noise(3, 8, 2).float()
    expected = reservoir(inputs)[0]
    assert_near(torch.vmap(reservoir)(inputs)[0], expected, 1e-6)
    compiled = torch.compile(reservoir, fullgraph=True, backend="aot_eager")
    assert_near(compiled(inputs)[0], expected, 1e-6)
    with torch.autocast("cpu"):
        assert_near(reservoir(inputs.clone().requires_grad_())[0], expected, 1e-6)
    assert_near(reservoir.bfloat16()(inputs.bfloat16())[0], expected, 0.03)
    assert reservoir.to("meta")(inputs.to("meta", torch.bfloat16))[0].shape == expected.shape


def test_an_empty_batch():
    states, final = CascadeReservoir(2, 5, 3)(torch.ones(0, 4, 2))
    assert (states.shape, final.shape) == ((0, 4, 5), (0, 15))


def test_the_initial_state_is_forgotten_at_any_coupling():
    reservoir, inputs = CascadeReservoir(1, 20, coupling=50, seed=0, **DOUBLE), noise(300, 1)
    assert_near(reservoir(inputs, 10 * noise(80))[1], reservoir(inputs)[1], 1e-12)


def test_a_random_number_of_pairs_survives_saving(tmp_path):
    reservoir = CascadeReservoir(1, 30, spectrum="random_matrix", trainable=True, seed=0)
    assert len({layer.pairs for layer in reservoir.layers}) > 1
    diagres.save(reservoir, tmp_path / "model")
    inputs = noise(9, 1).float()
    assert torch.equal(diagres.load(tmp_path / "model")(inputs)[0], reservoir(inputs)[0])


def test_defaults_match_a_tanh_esn_on_lorenz():
    series = data.lorenz(4000)
    x, _, z = ((series - series.mean(0)) / series.std(0)).T
    options = {"spectral_radius": 0.7, "input_scaling": 0.5, "bias": True, "seed": 0, **DOUBLE}
    ours, dense = (
        nrmse(ESN(reservoir, 1).fit(x[:3000], z[:3000], 200).predict(x)[3000:], z[3000:])
        for reservoir in (
            CascadeReservoir(1, 200, seed=0, **DOUBLE),
            DenseReservoir(1, 200, activation="tanh", **options),
        )
    )
    assert ours < min(2 * dense, 0.01)


def test_a_spread_of_leaks_helps_on_narma_and_survives_saving(tmp_path):
    inputs, targets = data.narma(5000, seed=7)

    def fitted(leak_spread):
        options = {"leak_spread": leak_spread, "input_scaling": 0.01, "seed": 0, **DOUBLE}
        return ESN(CascadeReservoir(1, 500, **options), 1).fit(inputs[:4000], targets[:4000], 200)

    diagres.save(spread := fitted(3), tmp_path / "model")
    found = diagres.load(tmp_path / "model").predict(inputs)
    assert torch.equal(found, spread.predict(inputs))
    plain = fitted(1).predict(inputs)
    assert nrmse(found[4000:], targets[4000:]) < 0.8 * nrmse(plain[4000:], targets[4000:])


@pytest.mark.parametrize(
    "bad", [{"depth": 0}, {"coupling": np.nan}, {"leak_rate": 0}, {"spectrum": "none"}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        CascadeReservoir(1, 5, **bad)
