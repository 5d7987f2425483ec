"""Samples at uneven times, against repeated inputs and the differential equation."""

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import diagres
from diagres import DiagonalReservoir, ReservoirLayer
from tests.helpers import DOUBLE, assert_near, noise
from tests.models.test_layer import compiles

AWKWARD_MODES = [0.6 + 0.7j, -0.2 + 0.1j, 0.0, 1.0, -0.8, -1.0, 1 - 1e-9]


@pytest.mark.parametrize("name", ["cpu", "torch"])
def test_a_whole_gap_is_the_input_repeated_with_its_gradients(name):
    reservoir = DiagonalReservoir.from_eigenvalues(
        AWKWARD_MODES, 2, bias=True, backend=name, **DOUBLE
    )
    x, start = noise(6, 2).requires_grad_(), noise(9, seed=1).requires_grad_()
    leaves = [x, start, *reservoir.requires_grad_().parameters()]
    gaps = torch.tensor([2, 0, 1, 5, 0, 3])
    found, final = reservoir(x, start, elapsed=gaps)
    expected = reservoir(x.repeat_interleave(gaps, 0), start)[0][gaps.cumsum(0) - 1]
    assert_near(found, expected, 1e-8)
    assert torch.equal(final, found[-1])
    for pair in zip(
        *(torch.autograd.grad(y.sum(), leaves) for y in (found, expected)), strict=True
    ):
        assert_near(*pair, 1e-6)


def test_fractional_gaps_solve_the_differential_equation():
    reservoir = DiagonalReservoir.from_eigenvalues([0.6 + 0.7j, 0.3], **DOUBLE)
    dense, x, gaps = reservoir.to_dense(), noise(5, 1), noise(5, seed=2).abs()
    one_step = np.eye(4)  # acts on the state and the held input together
    one_step[:3, :3], one_step[3, :3] = dense.weight.detach(), dense.input_weight.detach()
    generator, state, expected = scipy.linalg.logm(one_step), np.zeros(3), []
    for value, gap in zip(x[:, 0].tolist(), gaps.tolist(), strict=True):
        state = (np.append(state, value) @ scipy.linalg.expm(gap * generator))[:3].real
        expected.append(state)
    assert_near(reservoir(x, elapsed=gaps)[0], np.array(expected), 1e-12)
    assert torch.autograd.gradcheck(lambda g: reservoir(x, elapsed=g)[0], gaps.requires_grad_())


def test_gaps_of_one_are_the_ordinary_call_over_a_long_time():
    layer, x = ReservoirLayer(3, 16, bidirectional=True), torch.randn(2, 5000, 3)
    assert_near(layer(x, elapsed=torch.ones(2, 5000)), layer(x), 1e-5)


def test_a_layer_holds_each_input_in_both_directions_and_ignores_padding():
    layer, x = ReservoirLayer(3, 7, bidirectional=True, **DOUBLE), noise(2, 4, 3)
    gaps = torch.tensor([[1, 3, 2, 1], [2, 4, torch.nan, -1]])
    y, final = layer(x, [4, 2], elapsed=gaps, return_state=True)
    for case, length in enumerate([4, 2]):
        repeated = x[case, :length].repeat_interleave(gaps[case, :length].long(), 0)
        assert_near(final[case], layer(repeated, return_state=True)[1], 1e-12)
    assert not y[1, 2:].any()


def test_steps_take_gaps_too():
    layer, x, gaps, state = ReservoirLayer(3, 7, **DOUBLE), noise(2, 4, 3), noise(2, 4).abs(), None
    for t in range(4):
        y, state = layer.step(x[:, t], state, elapsed=gaps[:, t])
    assert_near(y, layer(x, elapsed=gaps)[:, -1], 1e-12)


@pytest.mark.parametrize(
    ("gaps", "message"),
    [
        (torch.tensor([[1.0, -0.5, 1]]), "finite and not negative, got -0.5"),
        (torch.tensor([[1.0, torch.inf, 1]]), "finite and not negative, got inf"),
        (torch.tensor([[1.0, torch.nan, 1]]), "finite and not negative, got nan"),
        (torch.ones(3), r"elapsed must have shape \(1, 3\).*\(3,\)"),
        (torch.ones(1, 3, dtype=torch.bool), "real numbers of steps"),
        ([[1, 1, 1]], "elapsed must be a torch.Tensor"),
    ],
)
def test_bad_gaps_are_named(gaps, message):
    for model in (ReservoirLayer(2, 4, bidirectional=True), DiagonalReservoir(2, 4)):
        with pytest.raises((ValueError, TypeError), match=message):
            model(torch.ones(1, 3, 2), elapsed=gaps)


def test_other_reservoirs_refuse_gaps():
    with pytest.raises(TypeError, match="DenseReservoir takes no elapsed"):
        diagres.DenseReservoir(2, 4)(torch.ones(3, 2), elapsed=torch.ones(3))


@compiles
def test_the_check_survives_compilation():
    layer, x, gaps = ReservoirLayer(2, 5), torch.randn(2, 6, 2), torch.rand(2, 6)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    assert_near(compiled(x, elapsed=gaps), layer(x, elapsed=gaps), 1e-6)
    with pytest.raises(ValueError, match="not negative"):
        compiled(x, elapsed=-gaps)


def test_under_autocast_every_product_of_a_layer_is_in_half_precision():
    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if function.__name__.startswith(("mm", "addmm", "bmm")):
                dtypes.append(arguments[0].dtype)
            return function(*arguments, **options or {})

    layer, x, dtypes = ReservoirLayer(16, 32), torch.randn(2, 9, 16).requires_grad_(), []
    with Products():
        with torch.autocast("cpu", torch.bfloat16):
            y = layer(x)
        y.sum().backward()
    assert dtypes == [torch.bfloat16] * 6
    assert_near(y, layer(x), 0.03)


@pytest.mark.parametrize("spectrum", ["ring", "golden", lambda size, rng: rng.uniform(0, 1, size)])
def test_a_loaded_layer_redraws_as_the_original_does(spectrum, tmp_path):
    layer = ReservoirLayer(4, 16, bidirectional=True, spectrum=spectrum, spectral_radius=0.5)
    diagres.save(layer, tmp_path / "layer")
    twins = [layer, diagres.load(tmp_path / "layer")]
    for twin in twins:
        torch.manual_seed(1)
        twin.reset_parameters()
    torch.testing.assert_close(*(twin.state_dict() for twin in twins), rtol=0, atol=0)
    assert twins[1].reverse_reservoir.eigenvalues.abs().max() < 0.501
