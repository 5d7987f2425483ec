"""Scans joined by a tanh: one fused kernel where that is possible, else one scan for each layer."""

import torch
from torch import Tensor

from diagres._precision import without_autocast
from diagres.ops import backends
from diagres.ops.packed import is_untracked, packed_scan
from diagres_kernels.layout import last_valid


def cascade(
    eigenvalues: Tensor,
    x: Tensor,
    weights: Tensor,
    initial: Tensor,
    pairs: list[int],
    lengths: Tensor | None,
    coupling: float,
    leak: float,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """Differentiable `diagres_kernels.cpu.cascade`, on any backend."""
    if is_untracked(eigenvalues, x, weights, initial) and x.numel():
        kernels = backends.load(backend, x.device)
        if x.shape[-1] <= getattr(kernels, "MAX_FUSED_INPUTS", 0):
            return kernels.cascade(eigenvalues, x, weights, initial, pairs, lengths, coupling, leak)

    before = None
    finals = []
    for layer, start in enumerate(initial.unbind(1)):
        drive = tanh_drive(x, weights[layer], before, coupling, leak)
        states = packed_scan(eigenvalues[layer], drive, None, start, pairs[layer], False, backend)
        finals.append(last_valid(states, start, lengths))
        if layer + 1 < len(pairs):
            before = one_step_late(states, start)
    return states, torch.stack(finals, 1)


def tanh_drive(
    x: Tensor, weight: Tensor, before: Tensor | None, coupling: float, leak: float
) -> Tensor:
    """What drives one layer's scan. ``before`` is the layer before it, `one_step_late`."""
    with without_autocast(x.device):  # which must not make this differ from the fused kernel
        drive = x @ weight
    if before is not None:
        drive = drive.add(before, alpha=coupling)
    return leak * drive.tanh_()


def one_step_late(states: Tensor, initial: Tensor) -> Tensor:
    return torch.cat([initial[:, None], states[:, :-1]], 1)
