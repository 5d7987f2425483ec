"""The scan as `torch.library` ops on real tensors in the packed layout, and its derivatives.

The ops are defined with ``torch.library.define``: the first call of a ``custom_op`` imports the
whole compiler, which takes longer than everything else in a short script.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diagres.ops import backends
from diagres.ops.stepping import is_exporting_to_onnx, over_time
from diagres_kernels.layout import conjugate, join, lagged_product, multiply, previous_states, split

torch.library.define(
    "diagres::scan",
    "(Tensor eigenvalues, Tensor x, Tensor? weight, Tensor? initial,"
    " int pairs, bool reverse, str backend) -> Tensor",
)
torch.library.define(
    "diagres::adjoint",
    "(Tensor eigenvalues, Tensor x, Tensor partner, int pairs, bool reverse, str backend)"
    " -> (Tensor, Tensor)",
)
torch.library.define(
    "diagres::adjoint_sums",
    "(Tensor eigenvalues, Tensor x, Tensor partner, Tensor probes, int pairs, bool reverse,"
    " str backend) -> (Tensor, Tensor)",
)


def packed_scan(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    backend: str,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Differentiable `diagres_kernels.Backend.scan`, rounded to ``dtype``; sizes may be zero."""
    operands = (eigenvalues, x, weight, initial, pairs, reverse)
    if dtype is not None and dtype != eigenvalues.dtype:
        # Gradients need the states before rounding; with none, they are stored narrow at once.
        if is_untracked(eigenvalues, x, weight, initial) and x.numel():
            return backends.load(backend, x.device).scan(*operands, dtype)
        return packed_scan(*operands, backend).to(dtype)
    if is_exporting_to_onnx():
        return _plain_loop(*operands)
    run: Callable[..., Tensor] = torch.ops.diagres.scan
    if not torch.compiler.is_compiling() and needs_transform_rules():
        run = _TransformableScan.apply
    return run(*operands, backend)


def needs_transform_rules() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work."""
    forward_mode = torch.autograd.forward_ad._current_level >= 0
    return forward_mode or torch._C._are_functorch_transforms_active()


def is_batched(grad: Tensor) -> bool:
    """Whether many gradients come at once, as for a vectorised Jacobian."""
    return needs_transform_rules() or torch._C._functorch.is_legacy_batchedtensor(grad)


def is_untracked(*tensors: Tensor | None) -> bool:
    """Whether a kernel may be called directly: nothing differentiates, traces or compiles it."""
    return not (
        torch.compiler.is_compiling()
        or (torch.is_grad_enabled() and True in [t.requires_grad for t in tensors if t is not None])
        or needs_transform_rules()
        or torch._C._is_tracing()
        or torch._C._len_torch_dispatch_stack()
    )


def _plain_loop(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
) -> Tensor:
    """The scan for a runtime without our op, with few operations in each step."""
    re, im, real = split(eigenvalues.detach(), pairs)
    straight, crossed = join(re, re, real), join(-im, im, torch.zeros_like(real))
    own_re, own_im, own_real = split(torch.arange(len(straight), device=x.device), pairs)
    partners = join(own_im, own_re, own_real)

    def step(state: Tensor, drive: Tensor) -> tuple[Tensor, Tensor]:
        state = straight * state + crossed * state.index_select(1, partners) + drive
        return state, state

    drive = x.to(straight.dtype) if weight is None else x.to(straight.dtype) @ weight
    start = drive.new_zeros(x.shape[0], len(straight)) if initial is None else initial
    states, _ = over_time(step, start, drive.flip(1) if reverse else drive)
    return states.flip(1) if reverse else states


def _empty_states(eigenvalues: Tensor, x: Tensor, *_: object) -> Tensor:
    return eigenvalues.new_empty(x.shape[0], x.shape[1], eigenvalues.shape[0])


def _scan(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    backend: str,
) -> Tensor:
    kernels = backends.load(backend, x.device)
    if x.numel() == 0:
        return _empty_states(eigenvalues, x)
    return kernels.scan(eigenvalues, x, weight, initial, pairs, reverse)


def _adjoint(
    eigenvalues: Tensor, x: Tensor, partner: Tensor, pairs: int, reverse: bool, backend: str
) -> tuple[Tensor, Tensor]:
    if x.numel() == 0:
        return _empty_states(eigenvalues, x), torch.zeros_like(eigenvalues)
    return backends.load(backend, x.device).adjoint(eigenvalues, x, partner, pairs, reverse)


def _adjoint_sums(
    eigenvalues: Tensor,
    x: Tensor,
    partner: Tensor,
    probes: Tensor,
    pairs: int,
    reverse: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """The adjoint's lagged product over ``Σ probesᵀ adjoint``, and its last states."""
    kernels = backends.load(backend, x.device)
    if (
        hasattr(kernels, "adjoint_sums")
        and x.numel()
        and probes.shape[-1] <= kernels.MAX_FUSED_INPUTS
    ):
        return kernels.adjoint_sums(eigenvalues, x, partner, probes, pairs, reverse)
    adjoint, product = _adjoint(eigenvalues, x, partner, pairs, reverse, backend)
    sums = probes.flatten(0, 1).T.to(adjoint.dtype) @ adjoint.flatten(0, 1)
    return torch.cat([product[None], sums]), _last(adjoint, reverse)


def _last(states: Tensor, reverse: bool) -> Tensor:
    return (states[:, :1] if reverse else states[:, -1:]).sum(1)  # zero if there are no steps


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    eigenvalues, x, weight, initial, ctx.pairs, ctx.reverse, ctx.backend = inputs
    ctx.x_dtype = x.dtype
    ctx.save_for_backward(
        eigenvalues,
        None if weight is None else x,
        weight,
        initial,
        output if eigenvalues.requires_grad else None,
    )


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """With the adjoint ``a[t] = conj(λ)·a[t+1] + grad[t]``, a scan in the other direction:

    ∂drive[t] = a[t],    ∂initial = conj(λ)·a[0],    ∂λ = Σ a[t]·conj(h[t-1]).
    """
    eigenvalues, x, weight, initial, states = ctx.saved_tensors
    needs_eigenvalues, needs_x, needs_weight, needs_initial = ctx.needs_input_grad[:4]
    pairs, conjugated = ctx.pairs, conjugate(eigenvalues, ctx.pairs)
    settings = (pairs, not ctx.reverse, ctx.backend)
    grad_eigenvalues = grad_x = grad_weight = grad_initial = None

    is_fused = needs_eigenvalues and not torch.is_grad_enabled() and not needs_transform_rules()
    adjoint = None
    if is_fused and needs_weight and not needs_x:  # nothing needs the adjoint itself
        sums, first = torch.ops.diagres.adjoint_sums(conjugated, grad, states, x, *settings)
        grad_eigenvalues, grad_weight = sums[0], sums[1:]
    elif is_fused:
        adjoint, grad_eigenvalues = torch.ops.diagres.adjoint(conjugated, grad, states, *settings)
    else:  # the same from differentiable pieces, for higher derivatives
        adjoint = packed_scan(conjugated, grad, None, None, *settings)
        if needs_eigenvalues:
            grad_eigenvalues = lagged_product(adjoint, states, pairs, not ctx.reverse)

    if initial is not None:
        first = first if adjoint is None else _last(adjoint, not ctx.reverse)
        if grad_eigenvalues is not None:
            from_initial = multiply(first, conjugate(initial, pairs), pairs).sum(0)
            grad_eigenvalues = grad_eigenvalues + from_initial
        if needs_initial:
            grad_initial = multiply(conjugated, first, pairs)
    if needs_x and adjoint is not None:
        grad_x = (adjoint if weight is None else adjoint @ weight.T).to(ctx.x_dtype)
    if needs_weight and adjoint is not None:
        grad_weight = x.flatten(0, 1).T.to(adjoint.dtype) @ adjoint.flatten(0, 1)
    return grad_eigenvalues, grad_x, grad_weight, grad_initial, None, None, None


def _vmap(info: Any, in_dims: tuple[int | None, ...], *arguments: Any) -> tuple[Tensor, int]:
    """Mapped data joins the batch. Mapped reservoirs are scanned one after another."""
    size, settings = info.batch_size, arguments[4:]

    def leading(index: int) -> Any:
        tensor, dim = arguments[index], in_dims[index]
        if tensor is None:
            return None
        return tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

    if in_dims[0] is None and in_dims[2] is None:
        x, initial = leading(1), leading(3)
        initial = None if initial is None else initial.flatten(0, 1)
        states = packed_scan(arguments[0], x.flatten(0, 1), arguments[2], initial, *settings)
        return states.unflatten(0, x.shape[:2]), 0
    columns = [[None] * size if arguments[i] is None else leading(i) for i in range(4)]
    return torch.stack([packed_scan(*row, *settings) for row in zip(*columns, strict=True)]), 0


class _TransformableScan(torch.autograd.Function):
    """The same op and rules in the form that `torch.func` and forward mode require."""

    backward = staticmethod(_backward)
    vmap = staticmethod(_vmap)

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return torch.ops.diagres.scan(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.pairs, ctx.reverse, ctx.backend = inputs[4:]
        ctx.x_dtype = inputs[1].dtype
        ctx.save_for_backward(*inputs[:4], output)
        ctx.save_for_forward(*inputs[:4], output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        """The tangent obeys the same recurrence, driven also by ``dλ·h[t-1]``."""
        eigenvalues, x, weight, initial, states = ctx.saved_tensors
        d_eigenvalues, d_x, d_weight, d_initial = tangents[:4]
        previous = previous_states(states, initial, ctx.reverse)
        if weight is not None:
            d_x = d_x.to(weight.dtype) @ weight + x.to(weight.dtype) @ d_weight
        drive = d_x + multiply(d_eigenvalues, previous, ctx.pairs)
        return packed_scan(eigenvalues, drive, None, d_initial, ctx.pairs, ctx.reverse, ctx.backend)


torch.library.impl("diagres::scan", "default", _scan)
torch.library.register_fake("diagres::scan", _empty_states)
torch.library.register_autograd("diagres::scan", _backward, setup_context=_save)
torch.library.register_vmap("diagres::scan", _vmap)
torch.library.impl("diagres::adjoint", "default", _adjoint)
torch.library.register_fake(
    "diagres::adjoint",
    lambda eigenvalues, x, *_: (_empty_states(eigenvalues, x), torch.empty_like(eigenvalues)),
)
torch.library.impl("diagres::adjoint_sums", "default", _adjoint_sums)
torch.library.register_fake(
    "diagres::adjoint_sums",
    lambda eigenvalues, x, _, probes, *__: (
        eigenvalues.new_empty(1 + probes.shape[-1], x.shape[-1]),
        eigenvalues.new_empty(x.shape[0], x.shape[-1]),
    ),
)
