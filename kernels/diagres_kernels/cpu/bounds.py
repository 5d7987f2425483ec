"""Checks of the values that steer a CPU kernel through memory. `checks` has those of shapes."""

from collections.abc import Sequence

import torch
from numpy import ndarray
from torch import Tensor

from diagres_kernels.checks import expect
from diagres_kernels.cpu.resources import as_array


def working_dtype(name: str, tensor: Tensor) -> torch.dtype:
    """Return the dtype of the tensor that sets a kernel's arithmetic."""
    if tensor.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be float32 or float64, got {tensor.dtype}")
    return tensor.dtype


def step_counts(lengths: Tensor, batch: int, steps: int) -> ndarray:
    """Return one length for each sequence, none of which leads past its last step."""
    expect("lengths", lengths, (batch,), torch.int64)
    counts = as_array(lengths)
    if batch and not 0 <= counts.min() <= counts.max() <= steps:
        raise ValueError(f"lengths must lie between 0 and {steps}, got {counts.tolist()}")
    return counts


def check_pairs(pairs: Sequence[int], depth: int, width: int) -> None:
    """Each layer needs a number of conjugate pairs, and two columns for each pair."""
    if len(pairs) != depth or not all(0 <= 2 * count <= width for count in pairs):
        raise ValueError(
            f"pairs must be {depth} numbers between 0 and {width // 2}, got {list(pairs)}"
        )
