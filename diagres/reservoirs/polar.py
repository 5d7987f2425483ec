"""Trainable eigenvalues as real parameters that cannot leave the unit disc.

``|λ| = exp(-exp(log_decay) - MARGIN)``. Real parameters also suit GradScaler, fused optimisers
and gradient clipping, which refuse complex ones.
"""

import torch
from torch import Tensor

from diagres._modules import at_least_single
from diagres_kernels import layout

MARGIN = 1e-6  # several float32 roundings, so that |λ| < 1 holds for the rounded parts too
_MAX_LOG_DECAY = 4.0  # |λ| is 2e-24 here; further on, exp overflows and gradients become NaN


def from_eigenvalues(modes: Tensor, pairs: int) -> dict[str, Tensor]:
    """Return the ``log_decay`` of each mode, ``phase`` of each pair and ``sign`` of the rest."""
    radius = float(modes.abs().max())
    if radius > 1 + MARGIN:
        raise ValueError(f"trainable=True needs a spectral radius of at most 1, got {radius:.6g}")
    decay = (-modes.abs().log() - MARGIN).clamp(min=MARGIN)
    return {
        "log_decay": decay.log().clamp(max=_MAX_LOG_DECAY),
        "phase": modes[:pairs].angle(),
        "sign": 1.0 - 2.0 * (modes[pairs:].real < 0),
    }


def decay(log_decay: Tensor) -> Tensor:
    """``-log |λ|``. FSDP casts parameters behind the module's back, so the width is set here."""
    wide = log_decay.to(at_least_single(log_decay.dtype))
    return wide.clamp(max=_MAX_LOG_DECAY).exp() + MARGIN


def to_packed(log_decay: Tensor, phase: Tensor, sign: Tensor) -> Tensor:
    modulus = torch.exp(-decay(log_decay))
    paired = modulus[: len(phase)]
    real = modulus[len(phase) :]
    phase = phase.to(modulus.dtype)
    return layout.join(paired * phase.cos(), paired * phase.sin(), real * sign)
