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

    lagged, finals = None, []
    for layer, start in enumerate(initial.unbind(1)):
        with without_autocast(x.device):  # which must not make the two paths differ
            drive = x @ weights[layer]
        if lagged is not None:
            drive = drive.add(lagged, alpha=coupling)
        drive = leak * drive.tanh_()
        states = packed_scan(eigenvalues[layer], drive, None, start, pairs[layer], False, backend)
        finals.append(last_valid(states, start, lengths))
        if layer + 1 < len(pairs):
            lagged = torch.cat([start[:, None], states[:, :-1]], 1)
    return states, torch.stack(finals, 1)
