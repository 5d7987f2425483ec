"""The public scan: checks, type promotion, and the change to the packed layout."""

import math

import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import at_least_single
from diagres.ops._per_step import scan_per_step
from diagres.ops.backends import BACKENDS
from diagres.ops.packed import packed_scan

# The dtype in which a complex scan's real and imaginary parts are stored.
_PARTS = {
    torch.complex32: torch.float32,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}


def scan(
    eigenvalues: Tensor,
    x: Tensor,
    initial: Tensor | None = None,
    reverse: bool = False,
    backend: str = "auto",
) -> Tensor:
    """Compute ``h[t] = eigenvalues[t] * h[t-1] + x[t]``, differentiably.

    Args:
        eigenvalues: real or complex, of any shape that broadcasts to ``x``: (modes,) if they are
            fixed, or for example (batch, time, modes), (time, modes) or (batch, time, 1).
        x: (..., time, modes), real or complex.
        initial: the state before the first step, broadcastable to (..., modes); zero by default.
        reverse: run from the last step to the first: ``h[t] = eigenvalues[t] * h[t+1] + x[t]``.
        backend: "auto", "cpu", "triton" or "torch". A named backend never falls back.

    Returns:
        The states, shaped like ``x``, in the promoted dtype of the arguments. Half precision is
        accumulated in float32 and rounded once.

    Examples:
        >>> scan(torch.tensor([0.5]), torch.ones(3, 1)).flatten()
        tensor([1.0000, 1.5000, 1.7500])
        >>> scan(torch.tensor([[1.0], [1.0], [0.0], [-1.0]]), torch.ones(4, 1)).flatten()
        tensor([1., 2., 1., 0.])
    """
    _checks.choice("backend", backend, BACKENDS)
    dtype = _promoted_dtype(eigenvalues, x, initial)
    _check_shapes(eigenvalues, x, initial)
    if initial is not None:
        initial = _packed(initial.expand(*x.shape[:-2], x.shape[-1]), dtype)
    is_fixed = all(size == 1 for size in eigenvalues.shape[:-1])
    run = _scan_fixed if is_fixed else _scan_per_step
    states = run(eigenvalues, x, initial, bool(reverse), backend, dtype)
    if dtype.is_complex:
        return torch.view_as_complex(states.view(*x.shape, 2)).to(dtype)
    return states.view(x.shape)


def _scan_fixed(
    eigenvalues: Tensor,
    x: Tensor,
    initial: Tensor | None,
    reverse: bool,
    backend: str,
    dtype: torch.dtype,
) -> Tensor:
    *batch_shape, steps, modes = x.shape
    batch = math.prod(batch_shape)
    pairs = modes if dtype.is_complex else 0
    if eigenvalues.shape != (modes,):
        eigenvalues = eigenvalues.reshape(-1).expand(modes)
    return packed_scan(
        _packed(eigenvalues, dtype),
        _readable(x, dtype).reshape(batch, steps, modes + pairs),
        None,
        None if initial is None else initial.reshape(batch, modes + pairs),
        pairs,
        reverse,
        backend,
        None if dtype.is_complex else dtype,
    )


def _scan_per_step(
    eigenvalues: Tensor,
    x: Tensor,
    initial: Tensor | None,
    reverse: bool,
    backend: str,
    dtype: torch.dtype,
) -> Tensor:
    pairs = x.shape[-1] if dtype.is_complex else 0
    eigenvalues = _readable(eigenvalues, dtype)
    x = _readable(x, dtype)
    if x.ndim == 2:  # the kernels want a batch
        x = x[None]
        initial = None if initial is None else initial[None]
    eigenvalues = eigenvalues[(None,) * (x.ndim - eigenvalues.ndim)]
    return scan_per_step(eigenvalues, x, initial, pairs, reverse, backend, _PARTS.get(dtype, dtype))


def _packed(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Real columns, in the precision in which a scan of ``dtype`` is computed."""
    tensor = tensor.to(at_least_single(dtype))
    return torch.view_as_real(tensor.resolve_conj()).flatten(-2) if dtype.is_complex else tensor


def _readable(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`_packed`, except that kernels read real half precision as it is."""
    return tensor if at_least_single(dtype) == torch.float32 else _packed(tensor, dtype)


def _promoted_dtype(eigenvalues: Tensor, x: Tensor, initial: Tensor | None) -> torch.dtype:
    """Also check that the arguments are tensors of numbers, on one device."""
    given = {"x": x, "eigenvalues": eigenvalues} | ({} if initial is None else {"initial": initial})
    dtype = torch.bool
    for name, tensor in given.items():
        _checks.tensor(name, tensor)
        if not (tensor.dtype in _checks.REAL_DTYPES or tensor.is_complex()):
            raise TypeError(f"{name} must be floating-point or complex, got {tensor.dtype}")
        if tensor.device != x.device:
            raise ValueError(f"{name} must be on {x.device} like x, got {tensor.device}")
        dtype = torch.promote_types(dtype, tensor.dtype)
    return dtype


def _check_shapes(eigenvalues: Tensor, x: Tensor, initial: Tensor | None) -> None:
    if x.ndim < 2:
        raise ValueError(
            f"x must have shape (..., time, modes), got {tuple(x.shape)}; "
            "for a single series, pass x[:, None]"
        )
    if not _broadcasts(eigenvalues.shape, x.shape):
        raise ValueError(
            f"eigenvalues of shape {tuple(eigenvalues.shape)} do not broadcast to x of shape "
            f"{tuple(x.shape)}, whose last two dimensions are time and modes"
        )
    state_shape = (*x.shape[:-2], x.shape[-1])
    if initial is not None and not _broadcasts(initial.shape, state_shape):
        raise ValueError(f"initial must broadcast to {state_shape}, got {tuple(initial.shape)}")


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size == wanted or size == 1 for size, wanted in sizes)
