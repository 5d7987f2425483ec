"""Check the arguments of a recurrent layer's call. ``weight`` is any parameter of that layer."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from diagres import _checks
from diagres._modules import at_least_single
from diagres._precision import is_autocast

Resets = Tensor | PackedSequence | None


def check_input(
    x: Tensor, weight: Tensor, size: int, batch_first: bool, ranks: tuple[int, ...] = (2, 3)
) -> None:
    _check_kind("input", x, weight, weight.dtype)
    if x.ndim not in ranks or x.shape[-1] != size:
        axes = "batch, time" if batch_first else "time, batch"
        raise ValueError(
            f"input must have shape ({axes}, {size}) or (time, {size}), got {tuple(x.shape)}"
        )


def check_state(hx: Tensor, weight: Tensor, shape: tuple[int, ...]) -> None:
    if isinstance(hx, (tuple, list)):
        raise TypeError("hx must be one tensor, as in nn.GRU; there is no cell state")
    _check_kind("hx", hx, weight, at_least_single(weight.dtype))
    if hx.shape != shape:
        raise ValueError(f"hx must have shape {shape}, got {tuple(hx.shape)}")


def checked_resets(resets: Resets, x: Tensor) -> Tensor | None:
    if resets is None:
        return None
    if not isinstance(resets, Tensor) or resets.dtype != torch.bool:
        kind = resets.dtype if isinstance(resets, Tensor) else type(resets).__name__
        raise TypeError(f"resets must be a tensor of booleans, got {kind}")
    if resets.shape != x.shape[:-1]:
        raise ValueError(
            f"resets must have shape {tuple(x.shape[:-1])}, like the input less its last axis; "
            f"got {tuple(resets.shape)}"
        )
    if resets.device != x.device:
        raise ValueError(f"resets must be on {x.device} like the input, got {resets.device}")
    return resets.clone()  # the backward pass reads it, after the caller may have refilled it


def packed_alike(resets: Resets, packed: PackedSequence) -> Tensor | None:
    """The rows of a mask that was packed, or a mask as it is."""
    if not isinstance(resets, PackedSequence):
        return resets

    def arrangement(sequences: PackedSequence) -> tuple[list[int], list[int]]:
        sizes, order = sequences.batch_sizes.tolist(), sequences.sorted_indices
        return sizes, list(range(sizes[0])) if order is None else order.tolist()

    if arrangement(resets) != arrangement(packed):
        raise ValueError("resets must be packed with the same lengths and order as the input")
    return resets.data


def _check_kind(name: str, tensor: Tensor, weight: Tensor, widest: torch.dtype) -> None:
    _checks.tensor(name, tensor)
    if tensor.device != weight.device:
        raise ValueError(f"{name} must be on {weight.device} like the model, got {tensor.device}")
    if tensor.dtype in (weight.dtype, widest):
        return
    if not (tensor.dtype in _checks.HALF_DTYPES and is_autocast(weight.device)):
        raise TypeError(f"{name} must be {weight.dtype} like the model, got {tensor.dtype}")
