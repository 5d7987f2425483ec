"""The float64 Gram matrix of narrower rows, with as few passes over them as the device allows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from diagres.ops import backends

MIN_KERNEL_WORK = 1 << 28  # rows × columns²; less is not worth compiling for
_CHUNK_ELEMENTS, _MIN_CHUNK_ROWS, _BAND = 1 << 18, 512, 192


def shifted_gram(parts: Sequence[Tensor], shift: Tensor) -> Tensor:
    """The Gram matrix of ``[*parts] - shift``, with a column of ones after it. No autograd."""
    x, size = parts[0].detach(), len(shift) + 1
    ones = shift.new_ones(len(x), 1)
    rest = torch.cat([*(part.detach().double() for part in parts[1:]), ones], 1)
    shift = torch.nn.functional.pad(shift, (0, 1))
    if _kernel_suits(x, size):
        return backends.load("cpu", x.device).gram.gram(x, rest, shift)
    band = _BAND if x.is_cpu else size  # by bands a CPU saves half the work; a GPU takes one launch
    gram = _upper_bands(x, rest, shift, band)
    for start in range(0, size, band):
        own, after = slice(start, start + band), slice(start + band, None)
        gram[own, own] = gram[own, own].triu() + gram[own, own].triu(1).T
        gram[after, own] = gram[own, after].T
    return gram


def _kernel_suits(x: Tensor, size: int) -> bool:
    return (
        x.is_cpu
        and x.dtype in (torch.float32, torch.float64)
        and len(x) * size**2 >= MIN_KERNEL_WORK
        and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
        and backends.load("cpu", x.device).gram.threads_for(len(x), size) == torch.get_num_threads()
    )


def _upper_bands(x: Tensor, rest: Tensor, shift: Tensor, band: int) -> Tensor:
    """On a CPU, rows are widened, shifted and multiplied a few at a time, while in the cache."""
    size = len(shift)
    chunk = max(_MIN_CHUNK_ROWS, _CHUNK_ELEMENTS // size) if x.is_cpu else len(x)
    gram, buffer = shift.new_zeros(size, size), shift.new_empty(min(chunk, len(x)), size)
    for leading, trailing in zip(x.split(chunk), rest.split(chunk), strict=True):
        rows = buffer[: len(leading)]
        rows[:, : x.shape[1]], rows[:, x.shape[1] :] = leading, trailing
        rows -= shift
        for start in range(0, size, band):
            gram[start : start + band, start:].addmm_(
                rows[:, start : start + band].T, rows[:, start:]
            )
    return gram
