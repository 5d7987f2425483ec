import pytest
import torch

import diagres
from diagres.ops import backends
from diagres_kernels import reference
from tests.helpers import assert_near
from tests.ops.test_scan import problem

# Forward mode loads torch's own TorchScript decompositions, which warn.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script`:DeprecationWarning")


@pytest.mark.parametrize("name", ["cpu", "torch"])
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_first_second_and_forward_derivatives(name, reverse, dtype):
    def run(*leaves):
        return diagres.scan(*leaves, reverse, name)

    leaves = problem((2, 4, 2), dtype)
    assert torch.autograd.gradcheck(run, leaves, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, leaves)


def test_second_derivatives_of_the_fused_projection():
    leaves = [torch.randn(s).double().requires_grad_() for s in [(3,), (2, 4, 2), (2, 3), (2, 3)]]

    def run(*leaves):
        return diagres.ops.packed.packed_scan(*leaves, 1, False, "cpu")

    assert torch.autograd.gradcheck(run, leaves, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, leaves)


@pytest.mark.parametrize("name", ["cpu", "torch"])
@pytest.mark.parametrize("inputs", [None, 2, 9])
def test_opcheck(name, inputs):
    eigenvalues, initial = torch.rand(5), torch.randn(2, 5)
    x, weight = torch.randn(2, 7, inputs or 5), inputs and torch.randn(inputs, 5).requires_grad_()
    if inputs is None:
        torch.library.opcheck(torch.ops.diagres.adjoint, (eigenvalues, x, 2 * x, 2, True, name))
    leaves = [eigenvalues.requires_grad_(), x.requires_grad_(), weight, initial.requires_grad_()]
    torch.library.opcheck(torch.ops.diagres.scan, (*leaves, 2, False, name))


@pytest.mark.parametrize("in_dims", [(None, 0, 0), (0, None, None), (0, 0, None), (None, None, 0)])
def test_vmap_of_grad(in_dims):
    leaves = [t.detach() for t in problem((6, 2), torch.complex128)]
    mapped = [
        t if d is None else torch.stack([t, t / 2, -t])
        for t, d in zip(leaves, in_dims, strict=True)
    ]

    def gradients(scan):
        gradient = torch.func.grad(lambda *args: scan(*args).abs().sum(), (0, 1, 2))
        return torch.func.vmap(gradient, in_dims)(*mapped)

    for pair in zip(gradients(diagres.scan), gradients(reference.scan), strict=True):
        assert_near(*pair, 1e-13)


def test_a_named_backend_never_falls_back(monkeypatch):
    assert backends.choose("auto", torch.device("mps")) == "torch"
    with pytest.raises(ValueError, match="needs CPU tensors"):
        backends.choose("cpu", torch.device("cuda"))
    monkeypatch.setattr(pytest.importorskip("diagres_kernels.gpu"), "INTERPRETED", False)
    with pytest.raises(ValueError, match="needs GPU tensors"):
        diagres.scan(torch.ones(1), torch.ones(2, 1), backend="triton")
