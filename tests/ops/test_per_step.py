"""Eigenvalues that change at each step: every backend against the plain loop."""

import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import diagres
from diagres.ops import _per_step
from diagres_kernels import reference
from tests.helpers import assert_near
from tests.models.test_layer import compiles
from tests.ops.test_scan import DTYPES, TOLERANCE, check_scan

each_direction = pytest.mark.parametrize("reverse", [False, True])
forward_mode = pytest.mark.filterwarnings("ignore:`torch.jit.script`:DeprecationWarning")


def problem(shape, dtype, device="cpu", eigenvalue_shape=None):
    """Moduli near 1, so that a wrong carry shows; with signs, and a zero now and then."""
    own_shape = shape if eigenvalue_shape is None else eigenvalue_shape
    moduli = (0.9 + 0.1 * torch.rand(own_shape)) * (torch.rand(own_shape) > 0.03)
    eigenvalues = moduli * torch.randn(own_shape, dtype=dtype).sgn()
    x, initial = torch.randn(shape, dtype=dtype), torch.randn(*shape[:-2], shape[-1], dtype=dtype)
    return [t.to(device).requires_grad_() for t in (eigenvalues, x, initial)]


def test_the_reference_by_hand():
    eigenvalues, x = torch.tensor([[2.0], [0.0], [-3.0]]), torch.tensor([[1.0], [4.0], [5.0]])
    assert reference.scan(eigenvalues, x, torch.ones(1)).flatten().tolist() == [3, 4, -7]
    assert reference.scan(eigenvalues, x, torch.ones(1), True).flatten().tolist() == [9, 4, 2]


@each_direction
@pytest.mark.parametrize("dtype", DTYPES)
def test_states_and_gradients(backend, dtype, reverse):
    shape = (2, 11, 3) if backend.is_interpreted else (2, 77, 37)
    leaves = problem(shape, dtype, backend.device)
    check_scan(leaves, backend.name, reverse, TOLERANCE[dtype.to_real()])
    check_scan(leaves[:2], backend.name, reverse, TOLERANCE[dtype.to_real()])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    "eigenvalue_shape", [(9, 3), (2, 2, 9, 1), (2, 1, 1, 3), (2, 9, 3), (2, 1, 9, 1), (1,), ()]
)
def test_broadcast_eigenvalues(backend, eigenvalue_shape, dtype, monkeypatch):
    monkeypatch.setattr(_per_step, "CHUNK_ELEMENTS", 50)
    leaves = problem((2, 2, 9, 3), dtype, backend.device, eigenvalue_shape)
    check_scan(leaves, backend.name, len(eigenvalue_shape) % 2 == 0, 1e-13)


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 40), st.integers(1, 70)),
    shared=st.tuples(*[st.booleans()] * 3),
    dtype=st.sampled_from(DTYPES),
    name=st.sampled_from(["cpu", "torch"]),
    reverse=st.booleans(),
)
def test_any_shape(shape, shared, dtype, name, reverse):
    eigenvalue_shape = [1 if is_shared else n for n, is_shared in zip(shape, shared, strict=True)]
    leaves = problem(shape, dtype, "cpu", eigenvalue_shape)
    check_scan(leaves, name, reverse, 4 * TOLERANCE[dtype.to_real()])


@pytest.mark.parametrize("shape", [(0, 3), (2, 0, 3), (0, 5, 3), (2, 5, 0)])
def test_empty_shapes(backend, shape):
    leaves = problem(shape, torch.complex64, backend.device)
    states = diagres.scan(*leaves, backend=backend.name)
    assert states.shape == shape
    assert not any(grad.any() for grad in torch.autograd.grad(states.abs().sum(), leaves))


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@each_direction
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_nan_travels_as_in_the_loop_and_so_does_its_gradient(backend, dtype, reverse):
    def where_nan(scan):
        leaves = [t.clone().to(backend.device).requires_grad_() for t in (eigenvalues, x)]
        states = scan(*leaves)
        found = (states, *torch.autograd.grad(states, leaves, torch.ones_like(states)))
        return torch.stack(found).isnan()

    eigenvalues, x, _ = (t.detach() for t in problem((3, 13, 3), dtype))
    eigenvalues[:, 8] = 0  # which does not clear a NaN
    x[1, 5, 0] = eigenvalues[1, 10, 2] = eigenvalues[2, 0, 1] = eigenvalues[0, 12, 1] = torch.nan
    found = where_nan(lambda *args: diagres.scan(*args, torch.ones(3), reverse, backend.name))
    assert torch.equal(
        found, where_nan(lambda *args: reference.scan(*args, torch.ones(3), reverse))
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_accumulated_in_float32(backend, dtype):
    x = torch.ones(18, 1, dtype=dtype, device=backend.device)
    x[0] = 4096  # adding 1 to this changes nothing in either half precision
    eigenvalues, exact = torch.ones_like(x).requires_grad_(), x.float().cumsum(0)
    states = diagres.scan(eigenvalues, x, backend=backend.name)
    assert torch.equal(states, exact.to(dtype))
    (gradient,) = torch.autograd.grad(states[-1], eigenvalues)
    assert torch.equal(gradient[1:], exact[:-1].to(dtype))
    if not (backend.is_interpreted and dtype == torch.bfloat16):  # which it truncates
        assert torch.equal(diagres.scan(eigenvalues.detach(), x, backend=backend.name), states)


def test_mixed_dtypes_and_strided_conjugated_input():
    eigenvalues, x, _ = problem((4, 6, 5), torch.complex128)
    for pair in [(eigenvalues.real, x.conj()), (eigenvalues.conj(), x.imag.float())]:
        views = [t.transpose(0, 1) for t in pair]
        assert_near(diagres.scan(*views), reference.scan(*views), 1e-13)


class LargestResult(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sizes = []

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.sizes.append(result.numel())
        return result


@pytest.mark.parametrize("eigenvalue_shape", [(64, 16), (8, 64, 1), (8, 1, 16)])
def test_broadcast_eigenvalues_and_their_gradient_are_not_expanded(eigenvalue_shape, monkeypatch):
    monkeypatch.setattr(_per_step, "CHUNK_ELEMENTS", 1024)
    eigenvalues, x, _ = (
        t.detach() for t in problem((8, 64, 16), torch.float32, "cpu", eigenvalue_shape)
    )
    eigenvalues = eigenvalues.view(-1, *eigenvalue_shape[-2:])
    with LargestResult() as seen:  # the kernels allocate the states and the adjoint themselves
        states = _per_step._scan(eigenvalues, x, None, 0, False, "cpu", x.dtype, False)
        _per_step._adjoint(eigenvalues, x, states, None, 0, False, "cpu")
    assert max(seen.sizes) <= 1024


@forward_mode
@each_direction
@pytest.mark.parametrize("eigenvalue_shape", [(2, 3, 2), (3, 1), (2, 1, 2)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_first_second_and_forward_derivatives(dtype, eigenvalue_shape, reverse):
    def run(*leaves):
        return diagres.scan(*leaves, reverse)

    leaves = problem((2, 3, 2), dtype, "cpu", eigenvalue_shape)
    assert torch.autograd.gradcheck(run, leaves, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(run, leaves, fast_mode=True)


@pytest.mark.parametrize("in_dims", [(None, 0, 0), (0, None, None), (1, 0, None), (None, None, 0)])
def test_vmap_of_grad(in_dims):
    leaves = [t.detach() for t in problem((2, 6, 2), torch.complex128)]
    mapped = [
        t if d is None else torch.stack([t, t / 2, -t], d)
        for t, d in zip(leaves, in_dims, strict=True)
    ]

    def gradients(scan):
        gradient = torch.func.grad(lambda *args: scan(*args).abs().sum(), (0, 1, 2))
        return torch.func.vmap(gradient, in_dims)(*mapped)

    for pair in zip(gradients(diagres.scan), gradients(reference.scan), strict=True):
        assert_near(*pair, 1e-13)


@pytest.mark.parametrize("columns", [2, 4])
def test_opcheck(columns):
    eigenvalues, x, initial = problem((2, 5, 4), torch.float32, "cpu", (2, 5, columns))
    settings = (2, True, "cpu")
    ops = torch.ops.diagres
    torch.library.opcheck(ops.scan_per_step, (eigenvalues, x, initial, *settings, x.dtype, False))
    operands = (t.detach() for t in (eigenvalues, x, 2 * x, initial))
    torch.library.opcheck(ops.adjoint_per_step, (*operands, *settings))


class Scan(torch.nn.Module):
    def __init__(self, is_complex):
        super().__init__()
        self.is_complex = is_complex

    def forward(self, gates, x):
        if not self.is_complex:
            return diagres.scan(gates.tanh(), x, reverse=True)
        eigenvalues = torch.complex(gates.tanh() / 2, gates.sin() / 2)
        return torch.view_as_real(diagres.scan(eigenvalues, torch.complex(x, -x)))


@compiles
@pytest.mark.parametrize("is_complex", [False, True])
def test_compile_export_and_onnx_at_another_size(is_complex, tmp_path):
    model, example = Scan(is_complex).eval(), (torch.randn(2, 7, 1), torch.randn(2, 7, 4))
    inputs = [torch.randn(3, 12, n).requires_grad_() for n in (1, 4)]
    expected = model(*inputs)
    found = torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=True)(*inputs)
    assert_near(found, expected, 1e-6)
    for pair in zip(
        *(torch.autograd.grad(y.sum(), inputs) for y in (found, expected)), strict=True
    ):
        assert_near(*pair, 1e-6)

    shapes = [{0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}] * 2
    exported = torch.export.export(model, example, dynamic_shapes=shapes)
    assert_near(exported.module()(*inputs), expected, 1e-6)
    torch.onnx.export(model, example, tmp_path / "scan.onnx", dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "scan.onnx")
    feed = {"gates": inputs[0].detach().numpy(), "x": inputs[1].detach().numpy()}
    assert_near(session.run(None, feed)[0], expected, 1e-5)


@pytest.mark.gpu
@pytest.mark.parametrize("shape", [(1, 100_003, 32), (70_000, 5, 3), (64, 1025, 257)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_large_cases(shape, dtype):
    check_scan(problem(shape, dtype, "cuda"), "triton", False, 100 * TOLERANCE[dtype.to_real()])
