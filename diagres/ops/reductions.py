"""Scans that reduce their states instead of storing them. No autograd."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from diagres.ops import backends
from diagres_kernels import chunked, portable


def reduction(
    name: str, backend: str, device: torch.device, terms: int
) -> Callable[..., tuple[Tensor, Tensor]]:
    """Return "probe" or "read_out" of `diagres_kernels.chunked`, fused where that pays."""
    kernels = backends.load(backend, device)
    if hasattr(kernels, name) and terms <= kernels.MAX_FUSED_TERMS:
        return getattr(kernels, name)
    return functools.partial(getattr(chunked, name), kernels)


def count_above(
    forwards: Tensor,
    backwards: Tensor,
    mixing: Tensor,
    thresholds: Tensor,
    lengths: Tensor,
    backend: str,
) -> Tensor:
    """`diagres_kernels.portable.count_above`, fused where the backend can."""
    count = getattr(backends.load(backend, mixing.device), "count_above", portable.count_above)
    return count(forwards, backwards, mixing, thresholds, lengths)
