"""The fused recurrent cell as `torch.library` ops, and its derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diagres.ops import backends
from diagres.ops.packed import is_batched, needs_transform_rules
from diagres_kernels import cells
from diagres_kernels.cells import Kept, Rows, Weights

_CELL = (
    "Tensor x, Tensor initial, Tensor?[] weights, Tensor offsets, SymInt stride, Tensor lengths,"
    " Tensor? cuts, bool reverse, bool is_gated, int[] pairs, str backend"
)
torch.library.define("diagres::cell", f"({_CELL}) -> Tensor[]")
torch.library.define(
    "diagres::cell_backward", f"(Tensor[] kept, Tensor grad, bool needs_input, {_CELL}) -> Tensor[]"
)


class Cell(NamedTuple):
    """A kind of cell, and the same cell in plain torch, for derivatives that the kernels lack."""

    is_gated: bool
    pairs: list[int]  # in each bank
    backend: str
    equations: Callable[[Tensor, Tensor, Weights], Tensor]


def can_fuse(x: Tensor, dtype: torch.dtype, backend: str) -> bool:
    """Whether `fused_cell` serves this call. Compilers and transforms get the plain equations."""
    if torch.compiler.is_compiling() or torch._C._is_tracing() or needs_transform_rules():
        return False
    kernels = getattr(backends.load(backend, x.device), "cells", None)
    return kernels is not None and kernels.supports(dtype) and x.numel() > 0


def fused_cell(x: Tensor, initial: Tensor, weights: Weights, rows: Rows, cell: Cell) -> Tensor:
    """Differentiable `diagres_kernels.cells.forward`."""
    return _FusedCell.apply(cell, rows, x, initial, *weights)


class _FusedCell(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, cell: Cell, rows: Rows, x: Tensor, initial: Tensor, *weights: Any) -> Any:
        settings = (*rows, cell.is_gated, cell.pairs, cell.backend)
        states, *kept = torch.ops.diagres.cell(x, initial, weights, *settings)
        ctx.cell, ctx.settings = cell, settings
        ctx.save_for_backward(x, initial, *weights, *kept)
        return states

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        saved = ctx.saved_tensors
        _, _, *needs = ctx.needs_input_grad  # of x, the initial state and each weight
        inputs, kept = saved[: len(needs)], saved[len(needs) :]
        if torch.is_grad_enabled() or is_batched(grad):
            return None, None, *_through_equations(ctx.cell, inputs, needs, grad)
        x, initial, *weights = inputs
        found = torch.ops.diagres.cell_backward(
            kept, grad, needs[0], x, initial, weights, *ctx.settings
        )
        return None, None, *(g if need else None for g, need in zip(found, needs, strict=True))


def _through_equations(
    cell: Cell, inputs: tuple[Any, ...], needs: list[bool], grad: Tensor
) -> list[Tensor | None]:
    """Run the cell again in plain torch, whose gradients have derivatives themselves."""
    with torch.enable_grad():
        # Aliases, so that a gradient is that of one argument, even if another depends on it.
        aliases: list[Any] = [t if t is None else t.view_as(t) for t in inputs]
        x, initial, *weights = aliases
        states = cell.equations(x, initial, Weights(*weights))
    wanted = [alias for alias, need in zip(aliases, needs, strict=True) if need]
    found = iter(torch.autograd.grad(states, wanted, grad, create_graph=torch.is_grad_enabled()))
    return [next(found) if need else None for need in needs]


def _operands(
    x: Tensor,
    initial: Tensor,
    weights: list[Any],
    offsets: Tensor,
    stride: int,
    lengths: Tensor,
    cuts: Tensor | None,
    reverse: bool,
    is_gated: bool,
    pairs: list[int],
    backend: str,
) -> tuple[Any, ...]:
    """The arguments that both ops share, regrouped as `diagres_kernels.cells` takes them."""
    rows = Rows(offsets, stride, lengths, cuts, reverse)
    kernels = backends.load(backend, x.device).cells
    banks = cells.banks(initial.shape[1], is_gated, pairs)
    return kernels, x, initial.contiguous(), Weights(*weights), rows, *banks


def _forward(*arguments: Any) -> list[Tensor]:
    states, kept = cells.forward(*_operands(*arguments))
    return [states, *kept]


def _backward(kept: list[Tensor], grad: Tensor, needs_input: bool, *arguments: Any) -> list[Tensor]:
    """A gradient that is not computed is empty, as an op cannot return None."""
    operands: tuple = (*_operands(*arguments), Kept(*kept), grad.contiguous(), needs_input)
    grad_x, grad_initial, grad_weights = cells.backward(*operands)
    return [grad.new_empty(0) if g is None else g for g in (grad_x, grad_initial, *grad_weights)]


def _empty_results(x: Tensor, initial: Tensor, weights: list[Any], *_: object) -> list[Tensor]:
    to_input, to_mixture, to_memory = weights[:3]
    count, hidden, filters = x.shape[0], initial.shape[1], to_mixture.shape[1]
    kept = Kept(
        projected=x.new_empty(count, to_input.shape[0]),
        filters=initial.new_empty(count, filters),
        mixed=x.new_empty(count, to_memory.shape[1]),
        drive=x.new_empty(count, to_memory.shape[0]),
        memory=initial.new_empty(count, hidden - filters),
    )
    return [initial.new_empty(count, hidden), *kept]


def _empty_gradients(
    kept: list[Tensor], grad: Tensor, needs_input: bool, *arguments: Any
) -> list[Tensor]:
    x, initial, weights = arguments[:3]
    inputs = (x if needs_input else None, initial, *weights)
    return [grad.new_empty(0) if t is None else t.new_empty(t.shape) for t in inputs]


torch.library.impl("diagres::cell", "default", _forward)
torch.library.register_fake("diagres::cell", _empty_results)
torch.library.impl("diagres::cell_backward", "default", _backward)
torch.library.register_fake("diagres::cell_backward", _empty_gradients)
