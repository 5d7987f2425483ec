"""The suite that every backend passes, against the plain loop."""

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

import diagres
from diagres.ops.packed import packed_scan
from diagres_kernels import chunked, layout, reference
from tests.helpers import assert_near

TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-13}
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


def problem(shape, dtype, device="cpu", radius=0.99):
    eigenvalues = radius * torch.randn(shape[-1], dtype=dtype).sgn()
    initial = torch.randn(*shape[:-2], shape[-1], dtype=dtype)
    return [
        t.to(device).requires_grad_()
        for t in (eigenvalues, torch.randn(shape, dtype=dtype), initial)
    ]


def widened(tensors):
    wide = (t.detach().cpu().to(torch.promote_types(t.dtype, torch.float64)) for t in tensors)
    return [t.requires_grad_() for t in wide]


def check_with_gradients(run, run_reference, leaves, tolerance):
    exact = widened(leaves)
    found, expected = run(*leaves), run_reference(*exact)
    assert_near(found, expected, tolerance)
    cotangent = torch.randn_like(found)
    gradients = torch.autograd.grad(found, leaves, cotangent)
    wanted = torch.autograd.grad(expected, exact, cotangent.cpu().to(expected.dtype))
    for pair in zip(gradients, wanted, strict=True):
        assert_near(*pair, tolerance)


def check_scan(leaves, backend, reverse, tolerance):
    check_with_gradients(
        lambda *args: diagres.scan(*args, reverse=reverse, backend=backend),
        lambda *args: reference.scan(*args, reverse=reverse),
        leaves,
        tolerance,
    )


def test_reference_matches_scipy():
    eigenvalues, x, initial = (t.detach() for t in problem((30, 1), torch.complex128))
    value = eigenvalues.item()
    expected, _ = scipy.signal.lfilter([1], [1, -value], x[:, 0], zi=[value * initial.item()])
    assert_near(reference.scan(eigenvalues, x, initial)[:, 0], expected, 1e-14)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
def test_states_and_gradients(backend, dtype, reverse):
    shape = (2, 11, 3) if backend.is_interpreted else (2, 77, 37)
    check_scan(
        problem(shape, dtype, backend.device), backend.name, reverse, TOLERANCE[dtype.to_real()]
    )


@pytest.mark.parametrize(
    ("pairs", "inputs", "reverse"), [(0, 1, False), (2, 3, True), (5, 4, False), (3, 9, True)]
)
def test_projection_in_the_mixed_layout(backend, pairs, inputs, reverse):
    width, steps = (11, 10) if backend.is_interpreted else (41, 45)
    modes = 0.99 * layout.unpack(torch.randn(width).double(), pairs).sgn()
    leaves = [
        layout.pack(modes, pairs),
        torch.randn(1, steps, inputs),
        torch.randn(inputs, width),
        torch.randn(1, width),
    ]

    def loop(eigenvalues, x, weight, initial):
        unpacked = (layout.unpack(t, pairs) for t in (eigenvalues, x @ weight, initial))
        return layout.pack(reference.scan(*unpacked, reverse), pairs)

    leaves = [t.to(backend.device, torch.float64).requires_grad_() for t in leaves]
    check_with_gradients(
        lambda *args: packed_scan(*args, pairs, reverse, backend.name), loop, leaves, 1e-13
    )
    x = leaves.pop(1).detach()  # with no gradient for the input, the adjoint is only summed
    check_with_gradients(
        lambda values, *rest: packed_scan(values, x, *rest, pairs, reverse, backend.name),
        lambda values, *rest: loop(values, x.cpu(), *rest),
        leaves,
        1e-13,
    )


@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (2, 1, 2, 3, 2)])
def test_small_and_nested_shapes(backend, shape):
    check_scan(problem(shape, torch.complex128, backend.device), backend.name, False, 1e-13)


@pytest.mark.parametrize("shape", [(0, 3), (2, 0, 3), (0, 5, 3), (2, 5, 0)])
def test_empty_shapes(backend, shape):
    leaves = problem(shape, torch.complex64, backend.device)
    states = diagres.scan(*leaves, backend=backend.name)
    assert states.shape == shape
    assert not any(grad.any() for grad in torch.autograd.grad(states.abs().sum(), leaves))


def test_carries_across_many_blocks_on_the_unit_circle(backend):
    steps = 83 if backend.is_interpreted else 5003
    leaves = problem((steps, 2), torch.complex128, backend.device, radius=1.0)
    check_scan(leaves, backend.name, True, 1e-11)


def test_moduli_zero_and_one_are_exact(backend):
    eigenvalues = torch.tensor([0, 1, -1, 1j])
    x = torch.randint(-5, 5, (21, 4)).to(torch.complex64)
    found = diagres.scan(eigenvalues.to(backend.device), x.to(backend.device), backend=backend.name)
    assert torch.equal(found.cpu(), reference.scan(eigenvalues, x))


def test_strided_and_lazily_conjugated_input(backend):
    def strided(scan):
        return lambda eigenvalues, x, initial: scan(
            eigenvalues.conj()[::2], x.conj().mT[:, ::2], initial[::2].conj()
        ).conj()

    eigenvalues, x, initial = problem((10, 4), torch.complex128, backend.device)
    leaves = [eigenvalues, x.detach().mT.contiguous().requires_grad_(), initial]
    ours = strided(lambda *args: diagres.scan(*args, backend=backend.name))
    check_with_gradients(ours, strided(reference.scan), leaves, 1e-13)


def test_gradient_with_stride_zero(backend):
    leaves = problem((10, 3), torch.float64, backend.device)
    ours = torch.autograd.grad(diagres.scan(*leaves, backend=backend.name).sum(), leaves)
    for pair in zip(ours, torch.autograd.grad(reference.scan(*leaves).sum(), leaves), strict=True):
        assert_near(*pair, 1e-13)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_accumulated_in_float32(backend, dtype):
    x = torch.ones(18, 1, dtype=dtype, device=backend.device)
    x[0] = 4096  # adding 1 to this changes nothing in either half precision
    x.requires_grad_()
    states = diagres.scan(x.new_ones(1), x, backend=backend.name)
    assert torch.equal(states, x.float().cumsum(0).to(dtype))
    assert states[-1] > 4096
    direct = diagres.scan(x.new_ones(1), x.detach(), backend=backend.name)
    if not (backend.is_interpreted and dtype == torch.bfloat16):  # which it truncates
        assert torch.equal(direct, states)
    assert torch.autograd.grad(states.sum(), x)[0][:, 0].tolist() == list(range(18, 0, -1))


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_nan_travels_as_in_the_loop(backend, dtype, reverse):
    eigenvalues, x = torch.tensor([0.0, 0.5, 0.9, 0.1]).to(dtype), torch.randn(19, 4, dtype=dtype)
    x[6, 0] = x[13, 2] = torch.nan
    found = diagres.scan(
        eigenvalues.to(backend.device), x.to(backend.device), None, reverse, backend.name
    )
    assert torch.equal(found.isnan().cpu(), reference.scan(eigenvalues, x, None, reverse).isnan())


def test_reductions_match_the_stored_states(backend, monkeypatch):
    from diagres.ops.reductions import reduction

    monkeypatch.setattr(chunked, "CHUNK_ELEMENTS", 100)
    width, steps = (5, 13) if backend.is_interpreted else (37, 53)
    device = torch.device(backend.device)
    shapes = [(2, steps, 2), (2, width), (2, width), (2, steps, 3), (width, 2)]
    x, weight, initial, probes, readout = (torch.randn(s).to(device, torch.float64) for s in shapes)
    eigenvalues, lengths = 0.7 * torch.rand_like(weight[0]), torch.tensor([steps, 4], device=device)
    probes[1, 4:] = 0
    states = packed_scan(eigenvalues, x, weight, initial, 2, False, "torch")
    common = (eigenvalues, x, weight, initial, 2, lengths)
    sums, final = reduction("probe", backend.name, device, 1)(*common, probes)
    outputs, same_final = reduction("read_out", backend.name, device, 1)(*common, readout)
    assert_near(sums, torch.einsum("btk,btn->kn", probes, states), 1e-13)
    assert_near(outputs[:, :4], states[:, :4] @ readout, 1e-13)
    assert_near(outputs[0], states[0] @ readout, 1e-13)
    for found in (final, same_final):
        assert_near(found, torch.stack([states[0, -1], states[1, 3]]), 1e-13)


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 40), st.integers(1, 70)),
    dtype=st.sampled_from(DTYPES),
    name=st.sampled_from(["cpu", "torch"]),
    reverse=st.booleans(),
)
def test_any_shape(shape, dtype, name, reverse):
    check_scan(problem(shape, dtype), name, reverse, TOLERANCE[dtype.to_real()])


@pytest.mark.gpu
@pytest.mark.parametrize("shape", [(1, 100_003, 32), (70_000, 5, 3), (64, 1025, 257)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_large_cases_repeat_bit_for_bit(shape, dtype):
    leaves = problem(shape, dtype, "cuda")
    check_scan(leaves, "triton", False, 100 * TOLERANCE[dtype.to_real()])
    runs = [torch.autograd.grad(diagres.scan(*leaves).abs().sum(), leaves) for _ in range(2)]
    assert all(map(torch.equal, *runs))


@pytest.mark.gpu
def test_cuda_graph_captures_forward_and_backward():
    leaves = problem((1, 5000, 8), torch.complex64, "cuda")
    graphed = torch.cuda.make_graphed_callables(
        lambda *args: diagres.scan(*args).real, tuple(leaves)
    )
    check_with_gradients(graphed, lambda *args: reference.scan(*args).real, leaves, 1e-4)


def test_real_and_complex_arguments_are_promoted():
    eigenvalues, x = torch.tensor([0.5j]), torch.randn(5, 1).double()
    assert_near(diagres.scan(eigenvalues, x), reference.scan(eigenvalues, x), 1e-15)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"x": torch.ones(5, 4)}, ValueError, r"shape \(3,\) do not broadcast.*\(5, 4\)"),
        ({"x": torch.ones(3)}, ValueError, "x must have shape"),
        ({"x": np.ones((5, 3))}, TypeError, "x must be a torch.Tensor"),
        ({"x": torch.ones(5, 3).long()}, TypeError, "x must be floating-point"),
        ({"eigenvalues": torch.ones(4, 3)}, ValueError, r"\(4, 3\) do not broadcast.*\(5, 3\)"),
        ({"eigenvalues": torch.ones(2, 5, 3)}, ValueError, r"\(2, 5, 3\) do not.*\(5, 3\)"),
        ({"initial": torch.ones(2, 3)}, ValueError, "initial must broadcast"),
        ({"initial": torch.ones(3, device="meta")}, ValueError, "initial must be on cpu"),
        ({"backend": "cuda"}, ValueError, "backend must be one of"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        diagres.scan(**{"eigenvalues": torch.ones(3), "x": torch.ones(5, 3)} | changes)
