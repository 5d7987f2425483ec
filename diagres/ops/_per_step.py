"""The scan with eigenvalues for each step, as `torch.library` ops, and its derivatives.

Tensors are as in `diagres_kernels.Backend.scan_per_step`: real, packed, and all of one rank.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diagres._modules import at_least_single
from diagres.ops import backends
from diagres.ops.packed import is_batched, is_untracked, needs_transform_rules
from diagres.ops.stepping import is_exporting_to_onnx, over_time
from diagres_kernels.layout import conjugate, multiply, previous_states, times_previous

# How many products to form at once, when they are only summed: what a CPU's cache holds, and
# enough to make a device's launches few.
CHUNK_ELEMENTS, DEVICE_CHUNK_ELEMENTS = 1 << 19, 1 << 24

torch.library.define(
    "diagres::scan_per_step",
    "(Tensor eigenvalues, Tensor x, Tensor? initial, int pairs, bool reverse, str backend,"
    " ScalarType dtype, bool restarts) -> Tensor",
)
torch.library.define(
    "diagres::adjoint_per_step",
    "(Tensor eigenvalues, Tensor grad, Tensor? states, Tensor? initial, int pairs, bool reverse,"
    " str backend) -> (Tensor, Tensor)",
)


def scan_per_step(
    eigenvalues: Tensor,
    x: Tensor,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    backend: str,
    dtype: torch.dtype,
    restarts: bool = False,
) -> Tensor:
    """Differentiable `diagres_kernels.Backend.scan_per_step`; sizes may be zero.

    With ``restarts``, a step whose eigenvalues are all zero forgets even NaN and infinity.
    """
    working = at_least_single(dtype)
    if is_exporting_to_onnx():
        wide = (eigenvalues.to(working), x.to(working))
        return _plain_loop(*wide, initial, pairs, reverse, restarts).to(dtype)
    run: Callable[..., Tensor] = torch.ops.diagres.scan_per_step
    # The eigenvalues' gradient needs the states as they were before rounding.
    stored = working if torch.is_grad_enabled() and eigenvalues.requires_grad else dtype
    if _is_eager(x):
        run = _EagerScan.apply
    elif not torch.compiler.is_compiling() and needs_transform_rules():
        run = _TransformableScan.apply
        stored = working
    return run(eigenvalues, x, initial, pairs, reverse, backend, stored, restarts).to(dtype)


def _is_eager(x: Tensor) -> bool:
    """Whether the ops may be skipped, whose dispatch would add a fifth to a middling scan."""
    return is_untracked() and type(x) is Tensor and not (x.is_meta or is_batched(x))


def mixed_scan(
    eigenvalues: Tensor,
    x: Tensor,
    initial: Tensor | None,
    pairs: int,
    backend: str,
    restarts: bool = False,
) -> Tensor:
    """`scan_per_step` forwards, of conjugate pairs and real modes side by side."""

    def scan(columns: slice, pairs: int) -> Tensor:
        start = None if initial is None else initial[..., columns]
        settings = (pairs, False, backend, x.dtype, restarts)
        return scan_per_step(eigenvalues[..., columns], x[..., columns], start, *settings)

    if x.shape[-1] == 0:
        return x
    if 2 * pairs in (0, x.shape[-1]):
        return scan(slice(None), pairs)
    return torch.cat([scan(slice(2 * pairs), pairs), scan(slice(2 * pairs, None), 0)], -1)


def _plain_loop(
    eigenvalues: Tensor,
    x: Tensor,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    restarts: bool,
) -> Tensor:
    """The scan for a runtime without our op."""

    def step(state: Tensor, factor: Tensor, drive: Tensor) -> tuple[Tensor, Tensor]:
        if restarts:
            state = torch.where(_continues(factor), state, 0.0)
        state = drive + (multiply(factor, state, pairs) if pairs else factor * state)
        return state, state

    inputs = [t.flatten(0, -3) for t in (eigenvalues.expand(*x.shape[:-1], -1), x)]
    start = torch.zeros_like(x[..., 0, :]) if initial is None else initial
    states, _ = over_time(
        step, start.flatten(0, -2), *(t.flip(1) if reverse else t for t in inputs)
    )
    return (states.flip(1) if reverse else states).reshape(x.shape)


def _empty_states(eigenvalues: Tensor, x: Tensor, *settings: Any) -> Tensor:
    *_, dtype, _ = settings
    return x.new_empty(x.shape, dtype=dtype)


def _scan(
    eigenvalues: Tensor,
    x: Tensor,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    backend: str,
    dtype: torch.dtype,
    restarts: bool,
) -> Tensor:
    kernels = backends.load(backend, x.device)
    if x.numel() == 0:
        return x.new_empty(x.shape, dtype=dtype)
    if not restarts:
        return kernels.scan_per_step(eigenvalues, x, initial, pairs, reverse, dtype)
    # 0·NaN is NaN. So a step that is not finite stays out of the scan, and a second scan marks the
    # steps from there to the next restart.
    is_bad = ~(eigenvalues.isfinite() & x.isfinite()).all(-1, keepdim=True)
    marks = (_continues(eigenvalues).float(), is_bad.float())
    is_spoilt = kernels.scan_per_step(*marks, None, 0, reverse, torch.float32) > 0
    finite = (eigenvalues.masked_fill(is_bad, 0), x.masked_fill(is_bad, 0))
    states = kernels.scan_per_step(*finite, initial, pairs, reverse, dtype)
    return states.masked_fill_(is_spoilt, torch.nan)


def _continues(eigenvalues: Tensor) -> Tensor:
    return (eigenvalues != 0).any(-1, keepdim=True)


def _empty_gradients(
    eigenvalues: Tensor, grad: Tensor, states: Tensor | None, *_: object
) -> tuple[Tensor, Tensor]:
    return grad.new_empty(grad.shape), grad.new_zeros(0 if states is None else eigenvalues.shape)


def _adjoint(
    eigenvalues: Tensor,
    grad: Tensor,
    states: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """The gradients of the drive and, given ``states``, of the eigenvalues."""
    if grad.numel() == 0:
        return _empty_gradients(eigenvalues, grad, states)
    go_back = backends.load(backend, grad.device).adjoint_per_step
    if states is not None and eigenvalues.shape == grad.shape:
        return go_back(eigenvalues, grad, states, initial, pairs, reverse)
    adjoint, _ = go_back(eigenvalues, grad, None, None, pairs, reverse)
    if states is None:
        return adjoint, grad.new_zeros(0)
    return adjoint, _broadcast_gradient(eigenvalues.shape, adjoint, states, initial, pairs, reverse)


def _broadcast_gradient(
    shape: torch.Size,
    adjoint: Tensor,
    states: Tensor,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
) -> Tensor:
    """Sum ``a[t]·conj(h[t-1])`` down to ``shape``, a stretch at a time to bound the memory."""
    steps = states.shape[-2]
    budget = CHUNK_ELEMENTS if states.is_cpu else DEVICE_CHUNK_ELEMENTS
    stretch = max(1, budget * steps // states.numel())
    total = states.new_zeros(shape)
    for start in range(0, steps, stretch):
        times = (..., slice(start, start + stretch), slice(None))
        neighbour = start + stretch if reverse else start - 1
        before = states[..., neighbour, :] if 0 <= neighbour < steps else initial
        products = times_previous(adjoint[times], states[times], before, pairs, reverse)
        part = total if shape[-2] == 1 else total[times]
        part += _summed_to(part.shape, products, pairs)
    return total


def _summed_to(shape: torch.Size, products: Tensor, pairs: int) -> Tensor:
    """Undo broadcasting. Real and imaginary parts stay apart."""
    if pairs and shape[-1] == 2:
        products = products.unflatten(-1, (pairs, 2)).sum(-2)
    return products.sum_to_size(shape)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    eigenvalues, x, initial, ctx.pairs, ctx.reverse, ctx.backend, _, ctx.restarts = inputs
    ctx.x_dtype = x.dtype
    ctx.save_for_backward(eigenvalues, initial, output if eigenvalues.requires_grad else None)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """With the adjoint ``a[t] = conj(λ[t+1])·a[t+1] + grad[t]``, a scan in the other direction:

    ∂x[t] = a[t],    ∂λ[t] = a[t]·conj(h[t-1]),    ∂initial = conj(λ[0])·a[0].
    """
    eigenvalues, initial, states = ctx.saved_tensors
    needs_eigenvalues, _, needs_initial = ctx.needs_input_grad[:3]
    grad = grad.to(at_least_single(grad.dtype))
    states = states.to(grad.dtype) if needs_eigenvalues else None
    operands = (eigenvalues, grad, states, initial, ctx.pairs, ctx.reverse, ctx.backend)
    if torch.is_grad_enabled() or needs_transform_rules() or ctx.restarts:
        adjoint, products = _adjoint_in_pieces(*operands, ctx.restarts)
    else:
        go_back = _adjoint if _is_eager(grad) else torch.ops.diagres.adjoint_per_step
        adjoint, products = go_back(*operands)
    grad_eigenvalues = products.to(eigenvalues.dtype) if needs_eigenvalues else None
    grad_initial = None
    if needs_initial:
        first = (..., slice(-1, None) if ctx.reverse else slice(1), slice(None))
        factor = conjugate(eigenvalues[first], ctx.pairs)
        grad_initial = multiply(factor, adjoint[first], ctx.pairs).sum(-2)  # zero with no steps
    return grad_eigenvalues, adjoint.to(ctx.x_dtype), grad_initial, None, None, None, None, None


def _adjoint_in_pieces(
    eigenvalues: Tensor,
    grad: Tensor,
    states: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    backend: str,
    restarts: bool,
) -> tuple[Tensor, Tensor]:
    """`_adjoint` from pieces that have derivatives themselves."""
    factors = conjugate(eigenvalues, pairs)
    if factors.shape[-2] > 1:
        factors = previous_states(factors, None, not reverse)
    adjoint = scan_per_step(factors, grad, None, pairs, not reverse, backend, grad.dtype, restarts)
    if states is None:
        return adjoint, grad.new_zeros(0)
    products = multiply(adjoint, conjugate(previous_states(states, initial, reverse), pairs), pairs)
    return adjoint, _summed_to(eigenvalues.shape, products, pairs)


def _vmap(info: Any, in_dims: tuple[int | None, ...], *arguments: Any) -> tuple[Tensor, int]:
    """The mapped dimension is one more of the batch, over which unmapped eigenvalues broadcast."""

    def leading(index: int, size: int) -> Any:
        tensor, dim = arguments[index], in_dims[index]
        if tensor is None:
            return None
        return tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

    operands = (leading(0, 1), leading(1, info.batch_size), leading(2, info.batch_size))
    return scan_per_step(*operands, *arguments[3:]), 0


class _EagerScan(torch.autograd.Function):
    """The same op and rules, without the dispatcher."""

    backward = staticmethod(_backward)

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        states = _scan(*arguments)
        _save(ctx, arguments, states)
        return states


class _TransformableScan(torch.autograd.Function):
    """The same op and rules in the form that `torch.func` and forward mode require."""

    backward = staticmethod(_backward)
    vmap = staticmethod(_vmap)

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return torch.ops.diagres.scan_per_step(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        eigenvalues, x, initial, ctx.pairs, ctx.reverse, ctx.backend, _, ctx.restarts = inputs
        ctx.x_dtype = x.dtype
        ctx.save_for_backward(eigenvalues, initial, output)
        ctx.save_for_forward(eigenvalues, initial, output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        """The tangent obeys the same recurrence, driven also by ``dλ[t]·h[t-1]``."""
        eigenvalues, initial, states = ctx.saved_tensors
        d_eigenvalues, d_x, d_initial = tangents[:3]
        before = previous_states(states, initial, ctx.reverse)
        if ctx.restarts:
            before = torch.where(_continues(eigenvalues), before, 0.0)
        drive = d_x + multiply(d_eigenvalues, before, ctx.pairs)
        settings = (ctx.pairs, ctx.reverse, ctx.backend, states.dtype, ctx.restarts)
        return scan_per_step(eigenvalues, drive, d_initial, *settings)


torch.library.impl("diagres::scan_per_step", "default", _scan)
torch.library.register_fake("diagres::scan_per_step", _empty_states)
torch.library.register_autograd("diagres::scan_per_step", _backward, setup_context=_save)
torch.library.register_vmap("diagres::scan_per_step", _vmap)
torch.library.impl("diagres::adjoint_per_step", "default", _adjoint)
torch.library.register_fake("diagres::adjoint_per_step", _empty_gradients)
