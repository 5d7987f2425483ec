"""What a launcher checks before its kernel runs, since a kernel reads wherever it is pointed."""

import torch
from torch import Tensor

Shape = tuple[int | None, ...]  # None stands for any size


def expect(
    name: str, tensor: Tensor | None, shape: Shape, dtype: torch.dtype | None = None
) -> None:
    """Raise an error that names the tensor, unless it is absent or has this shape and dtype."""
    if tensor is None:
        return
    if tensor.shape != shape and not _fits(tensor.shape, shape):
        sizes = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} must have shape ({sizes}), got {tuple(tensor.shape)}")
    if dtype is not None and tensor.dtype != dtype:
        raise TypeError(f"{name} must be {dtype}, got {tensor.dtype}")


def scan_operands(
    eigenvalues: Tensor, x: Tensor, weight: Tensor | None, initial: Tensor | None, pairs: int
) -> None:
    """Check the arguments of `diagres_kernels.Backend.scan`."""
    expect("eigenvalues", eigenvalues, (None,))
    if eigenvalues.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"eigenvalues must be float32 or float64, got {eigenvalues.dtype}")
    width = eigenvalues.shape[0]
    if not 0 <= 2 * pairs <= width:
        raise ValueError(f"eigenvalues of width {width} cannot hold {pairs} conjugate pairs")
    expect("x", x, (None, None, width if weight is None else None))
    expect("input_weight", weight, (x.shape[2], width), eigenvalues.dtype)
    expect("initial", initial, (x.shape[0], width), eigenvalues.dtype)


def per_step_operands(
    eigenvalues: Tensor, x: Tensor, initial: Tensor | None, pairs: int, working: torch.dtype
) -> None:
    """Check the arguments of `diagres_kernels.Backend.scan_per_step`."""
    if x.ndim < 3 or 2 * pairs not in (0, x.shape[-1]):
        raise ValueError(f"x must have shape (..., batch, time, width), got {tuple(x.shape)}")
    shared = (1,) * (x.ndim - 1) + (2 if pairs else 1,)
    sizes = zip(eigenvalues.shape, shared, x.shape, strict=False)
    if eigenvalues.ndim != x.ndim or any(size not in allowed for size, *allowed in sizes):
        raise ValueError(
            f"eigenvalues must broadcast to {tuple(x.shape)}, got {tuple(eigenvalues.shape)}"
        )
    for name, tensor in (("eigenvalues", eigenvalues), ("x", x)):
        if not tensor.is_floating_point() or tensor.itemsize > working.itemsize:
            raise TypeError(f"{name} must be {working} or narrower, got {tensor.dtype}")
    expect("initial", initial, (*x.shape[:-2], x.shape[-1]), working)


def _fits(found: torch.Size, wanted: Shape) -> bool:
    sizes = zip(found, wanted, strict=False)
    return len(found) == len(wanted) and all(expected in (None, size) for size, expected in sizes)
