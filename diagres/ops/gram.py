"""The float64 Gram matrix of narrower rows, with as few passes over them as the device allows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from diagres.ops import backends

MIN_KERNEL_WORK = 1 << 28  # rows × columns²; less is not worth compiling for
# On a CPU, rows are widened, shifted and multiplied in chunks that stay in the cache.
_CHUNK_ELEMENTS = 1 << 18
_MIN_CHUNK_ROWS = 512  # fewer would spend their time adding to the result
# The result is symmetric, so each band of its rows is computed only from the diagonal onwards.
# Narrower bands waste less, but make more and thinner products. On a device, 1024 features take
# nine products and 56% of the full product's arithmetic.
_CPU_BAND = 192
_DEVICE_BAND = 128


def shifted_gram(parts: Sequence[Tensor], shift: Tensor) -> Tensor:
    """The Gram matrix of ``[*parts] - shift``, with a column of ones after it. No autograd."""
    x = parts[0].detach()
    ones = shift.new_ones(len(x), 1)
    rest = torch.cat([*(part.detach().double() for part in parts[1:]), ones], 1)
    shift = torch.nn.functional.pad(shift, (0, 1))
    if _kernel_suits(x, len(shift)):
        return backends.load("cpu", x.device).gram.gram(x, rest, shift)
    return _mirrored(_upper_bands(x, rest, shift))


def _kernel_suits(x: Tensor, size: int) -> bool:
    return (
        x.is_cpu
        and x.dtype in (torch.float32, torch.float64)
        and len(x) * size**2 >= MIN_KERNEL_WORK
        and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
        and backends.uses_cpu_kernels()
        and backends.load("cpu", x.device).gram.threads_for(len(x), size) == torch.get_num_threads()
    )


def _upper_bands(x: Tensor, rest: Tensor, shift: Tensor) -> Tensor:
    """Return a matrix whose upper triangle is that of the Gram matrix."""
    size = len(shift)
    band = _CPU_BAND if x.is_cpu else _DEVICE_BAND
    chunk = max(_MIN_CHUNK_ROWS, _CHUNK_ELEMENTS // size) if x.is_cpu else len(x)
    gram = shift.new_zeros(size, size)
    buffer = shift.new_empty(min(chunk, len(x)), size)
    for leading, trailing in zip(x.split(chunk), rest.split(chunk), strict=True):
        rows = buffer[: len(leading)]
        rows[:, : x.shape[1]] = leading
        rows[:, x.shape[1] :] = trailing
        rows -= shift
        for start in range(0, size, band):
            columns = slice(start, start + band)
            gram[columns, start:].addmm_(rows[:, columns].T, rows[:, start:])
    return gram


def _mirrored(gram: Tensor) -> Tensor:
    """Copy the upper triangle onto the lower one, in place."""
    if not gram.is_cpu:  # three launches, whatever the size
        return gram.triu_().add_(gram.triu(1).T)
    for start in range(0, len(gram), _CPU_BAND):  # a band at a time, which stays in the cache
        band = slice(start, start + _CPU_BAND)
        after = slice(start + _CPU_BAND, None)
        gram[band, band] = gram[band, band].triu() + gram[band, band].triu(1).T
        gram[after, band] = gram[band, after].T
    return gram
