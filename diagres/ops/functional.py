"""The public scan: checks, type promotion, and the change to the packed layout."""

import math

import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import at_least_single
from diagres.ops.backends import BACKENDS
from diagres.ops.packed import packed_scan


def scan(
    eigenvalues: Tensor,
    x: Tensor,
    initial: Tensor | None = None,
    reverse: bool = False,
    backend: str = "auto",
) -> Tensor:
    """Compute ``h[t] = eigenvalues * h[t-1] + x[t]``, differentiably.

    Args:
        eigenvalues: (modes,), real or complex.
        x: (..., time, modes), real or complex.
        initial: the state before the first step, broadcastable to (..., modes); zero by default.
        reverse: run from the last step to the first.
        backend: "auto", "cpu", "triton" or "torch". A named backend never falls back.

    Returns:
        The states, shaped like ``x``, in the promoted dtype of the arguments. Half precision is
        accumulated in float32 and rounded once.

    Examples:
        >>> scan(torch.tensor([0.5]), torch.ones(3, 1)).flatten()
        tensor([1.0000, 1.5000, 1.7500])
    """
    _checks.choice("backend", backend, BACKENDS)
    dtype = _check(eigenvalues, x, initial)
    working = at_least_single(dtype)
    *batch_shape, steps, modes = x.shape
    batch, width = math.prod(batch_shape), 2 * modes if dtype.is_complex else modes

    def packed(tensor: Tensor) -> Tensor:
        tensor = tensor.to(working)
        return torch.view_as_real(tensor.resolve_conj()) if dtype.is_complex else tensor

    # Kernels read real half-precision input as it is.
    drive = x if working == torch.float32 else packed(x)
    if initial is not None:
        initial = packed(initial.expand(*batch_shape, modes)).reshape(batch, width)
    states = packed_scan(
        packed(eigenvalues).reshape(width),
        drive.reshape(batch, steps, width),
        None,
        initial,
        width - modes,
        bool(reverse),
        backend,
        None if dtype.is_complex else dtype,
    )
    if dtype.is_complex:
        return torch.view_as_complex(states.view(*x.shape, 2)).to(dtype)
    return states.view(x.shape)


def _check(eigenvalues: Tensor, x: Tensor, initial: Tensor | None) -> torch.dtype:
    """Check the arguments, and return their promoted dtype."""
    given = {"x": x, "eigenvalues": eigenvalues} | ({} if initial is None else {"initial": initial})
    dtype = torch.bool
    for name, tensor in given.items():
        _checks.tensor(name, tensor)
        if not (tensor.dtype in _checks.REAL_DTYPES or tensor.is_complex()):
            raise TypeError(f"{name} must be floating-point or complex, got {tensor.dtype}")
        if tensor.device != x.device:
            raise ValueError(f"{name} must be on {x.device} like x, got {tensor.device}")
        dtype = torch.promote_types(dtype, tensor.dtype)
    if eigenvalues.ndim != 1:
        raise ValueError(f"eigenvalues must have shape (modes,), got {tuple(eigenvalues.shape)}")
    if x.ndim < 2 or x.shape[-1] != len(eigenvalues):
        raise ValueError(
            f"x must have shape (..., time, {len(eigenvalues)}) to match the eigenvalues, "
            f"got {tuple(x.shape)}"
        )
    if initial is not None:
        expected = (*x.shape[:-2], x.shape[-1])
        sizes = zip(reversed(initial.shape), reversed(expected), strict=False)
        if initial.ndim > len(expected) or any(got not in (1, wanted) for got, wanted in sizes):
            raise ValueError(f"initial must broadcast to {expected}, got {tuple(initial.shape)}")
    return dtype
