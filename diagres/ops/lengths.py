"""Check sequence lengths inside an op, so that the check survives compilation and export."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

Lengths = Tensor | np.ndarray | Sequence[int]

torch.library.define("diagres::checked_lengths", "(Tensor lengths, SymInt steps) -> Tensor")


def checked_lengths(lengths: Lengths, batch: int, steps: int, device: torch.device) -> Tensor:
    """Return ``lengths`` as int64 on ``device``. Lengths on the CPU cost no synchronisation."""
    if not isinstance(lengths, Tensor):
        lengths = _as_tensor(lengths)
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths must be integers, got {lengths.dtype}")
    if lengths.ndim > 1 or lengths.numel() != batch:
        raise ValueError(f"lengths must have shape ({batch},), got {tuple(lengths.shape)}")
    return torch.ops.diagres.checked_lengths(lengths.reshape(batch).long(), steps).to(device)


def _as_tensor(lengths: Lengths) -> Tensor:
    if isinstance(lengths, list | tuple) and all(type(n) is int for n in lengths):  # compilable
        return torch.tensor(lengths, dtype=torch.int64, device="cpu")
    if isinstance(lengths, list | tuple) and isinstance(lengths[0], Tensor):
        return torch.as_tensor(lengths, device="cpu")
    array = np.asarray(lengths)
    if array.dtype == object:  # such as pandas's nullable integers
        array = np.array(array.tolist())
    if array.dtype.kind not in "iu":
        raise TypeError(f"lengths must be integers, got {array.dtype}")
    return torch.from_numpy(array.astype(np.int64))


def valid_steps(lengths: Tensor, steps: int) -> Tensor:
    """Return the mask (batch, time) of the steps that are not padding."""
    return torch.arange(steps, device=lengths.device) < lengths[:, None]


def _check(lengths: Tensor, steps: int) -> Tensor:
    bad = lengths[(lengths < 0) | (lengths > steps)]
    if len(bad):
        raise ValueError(
            f"lengths must lie between 0 and the {steps} time steps, got {int(bad[0])}"
        )
    return lengths.clone()


torch.library.impl("diagres::checked_lengths", "default", _check)
torch.library.register_fake(
    "diagres::checked_lengths", lambda lengths, _: torch.empty_like(lengths)
)
torch.library.register_vmap(
    "diagres::checked_lengths",
    lambda _, dims, lengths, steps: (torch.ops.diagres.checked_lengths(lengths, steps), dims[0]),
)
