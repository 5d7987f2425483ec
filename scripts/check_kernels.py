"""Compare the CPU kernels with plain loops, in few compilations and without pytest.

It suits a slow or emulated processor: see `emulate_arm.sh`. `diagres check` covers more.
"""

import copy
import functools
import platform
import sys
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

import diagres

SINGLE_TOLERANCE = 2e-5  # of the largest value
Comparison = tuple[str, float, float]  # the name, the error and the tolerance


def plain_loop(eigenvalues: Tensor, x: Tensor) -> Tensor:
    state = torch.zeros_like(x[:, 0])
    states = []
    for factor, drive in zip(eigenvalues.expand_as(x).unbind(1), x.unbind(1), strict=True):
        state = factor * state + drive
        states.append(state)
    return torch.stack(states, 1)


def worst_error(found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    errors = [(a - b).abs().max() / b.abs().max() for a, b in zip(found, expected, strict=True)]
    return torch.stack(errors).max().item()  # which keeps a NaN


def with_gradients(states: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    cotangent = torch.arange(states.numel()).sin().view(states.shape).to(states.dtype)
    return [states.detach(), *torch.autograd.grad(states, leaves, cotangent)]


def scan_error(eigenvalues: Tensor, x: Tensor, has_gradients: bool = True) -> float:
    def results(scan: Callable[..., Tensor], *operands: Tensor) -> list[Tensor]:
        leaves = [operand.detach().requires_grad_(has_gradients) for operand in operands]
        return with_gradients(scan(*leaves), leaves) if has_gradients else [scan(*leaves)]

    wide = torch.promote_types(x.dtype, torch.float64)
    found = results(functools.partial(diagres.scan, backend="cpu"), eigenvalues, x)
    return worst_error(found, results(plain_loop, eigenvalues.to(wide), x.to(wide)))


def layer_error(layer: diagres.GatedRNN | diagres.ReservoirRNN) -> float:
    """The fused cell, beside the layer's equations in float64 torch, one step at a time."""
    plain = copy.deepcopy(layer).double()
    plain.backend = "torch"
    x = torch.randn(12, 3, layer.input_size)
    state = None
    outputs = []
    for input_t in x.double().split(1):
        output, state = plain(input_t, state)
        outputs.append(output)
    expected = with_gradients(torch.cat(outputs), list(plain.parameters()))
    return worst_error(with_gradients(layer(x)[0], list(layer.parameters())), expected)


def comparisons() -> Iterator[Comparison]:
    x = torch.randn(3, 41, 19, dtype=torch.complex64)
    gates = torch.rand(x.shape)
    yield "per-step scan, complex", scan_error(gates * x.flip(1).sgn(), x), SINGLE_TOLERANCE
    yield "per-step scan, real", scan_error(gates, x.real.contiguous()), SINGLE_TOLERANCE
    narrow = torch.randn(3, 700, 1)
    yield "narrow scan, per step", scan_error(torch.rand(narrow.shape), narrow), SINGLE_TOLERANCE
    yield "narrow scan, fixed", scan_error(torch.rand(1), narrow, False), SINGLE_TOLERANCE
    for dtype in (torch.float16, torch.bfloat16):
        error = scan_error(gates.to(dtype), x.real.to(dtype), False)
        yield f"per-step scan, {dtype}", error, torch.finfo(dtype).eps
    for kind in (diagres.GatedRNN, diagres.ReservoirRNN):
        yield kind.__name__, layer_error(kind(3, 22, backend="cpu", seed=0)), SINGLE_TOLERANCE


def main() -> int:
    torch.manual_seed(0)
    print(f"{platform.machine()}, torch {torch.__version__}", flush=True)
    agreed = True
    for name, error, tolerance in comparisons():
        print(f"{name:32}{error:.1e}  {'ok' if error <= tolerance else 'MISMATCH'}", flush=True)
        agreed &= error <= tolerance
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
