"""Check sequence lengths inside an op, so that the check survives compilation and export."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from diagres.ops.stepping import is_exporting_to_onnx
from diagres_kernels.layout import sent

Lengths = Tensor | np.ndarray | Sequence[int]

# The check reads values, so a compiler must keep it out of its CUDA graphs.
torch.library.define(
    "diagres::checked_lengths",
    "(Tensor lengths, SymInt steps, bool allow_empty=True) -> Tensor",
    tags=(torch.Tag.cudagraph_unsafe,),
)


def checked_lengths(
    lengths: Lengths, batch: int, steps: int, device: torch.device, *, allow_empty: bool = True
) -> Tensor:
    """Return ``lengths`` as int64 on ``device``. Lengths on the CPU cost no synchronisation."""
    if not isinstance(lengths, Tensor):
        lengths = _as_tensor(lengths)
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        hint = "; pass a state as state=" if lengths.is_floating_point() else ""
        raise TypeError(f"lengths must be integers, got {lengths.dtype}{hint}")
    if lengths.ndim > 1 or lengths.numel() != batch:
        raise ValueError(f"lengths must have shape ({batch},), got {tuple(lengths.shape)}")
    lengths = lengths.reshape(batch).long()
    if not is_exporting_to_onnx():  # which has no way to raise
        lengths = torch.ops.diagres.checked_lengths(lengths, steps, allow_empty)
    return sent(lengths, device)


def _as_tensor(lengths: Lengths) -> Tensor:
    if isinstance(lengths, (list, tuple)) and all(type(n) is int for n in lengths):  # compilable
        return torch.tensor(lengths, dtype=torch.int64, device="cpu")
    if isinstance(lengths, (list, tuple)) and isinstance(lengths[0], Tensor):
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


def flip_valid(sequences: Tensor, lengths: Tensor | None) -> Tensor:
    """Reverse each of (batch, time, width) within its length, which leaves the padding last."""
    if lengths is None:
        return sequences.flip(1)
    times = torch.arange(sequences.shape[1], device=lengths.device)
    mirrored = torch.where(times < lengths[:, None], lengths[:, None] - 1 - times, times)
    return sequences.gather(1, mirrored[..., None].expand_as(sequences))


def _check(lengths: Tensor, steps: int, allow_empty: bool = True) -> Tensor:
    if lengths.is_cuda and torch.cuda.is_current_stream_capturing():
        # A CUDA graph cannot read values, but it can stop the device on a bad one.
        torch._assert_async(((lengths >= int(not allow_empty)) & (lengths <= steps)).all())
        return lengths.clone()
    values = lengths.cpu()
    if len(bad := values[(values < 0) | (values > steps)]):
        raise ValueError(
            f"lengths must lie between 0 and the {steps} time steps, got {int(bad[0])}"
        )
    if not (allow_empty or values.all()):
        raise ValueError(
            f"sequences must have at least one step; number {int(values.argmin())} has none"
        )
    return lengths.clone()


torch.library.impl("diagres::checked_lengths", "default", _check)
torch.library.register_fake(
    "diagres::checked_lengths", lambda lengths, *_: torch.empty_like(lengths)
)
torch.library.register_vmap(
    "diagres::checked_lengths",
    lambda _, dims, *arguments: (torch.ops.diagres.checked_lengths(*arguments), dims[0]),
)
