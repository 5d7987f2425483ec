"""A circular convolution and a tanh, with as few passes over the states as their size allows."""

import torch
from torch import Tensor

from diagres._modules import at_least_single
from diagres.ops import backends
from diagres.ops.packed import is_untracked
from diagres_kernels.checks import expect

MIN_KERNEL_NUMBERS = 1 << 20  # fewer are not worth compiling for
_CACHED_BYTES = 1 << 20


def mixed_tanh(states: Tensor, kernel: Tensor, offset: Tensor, gain: float) -> Tensor:
    """``tanh(gain·(states ⊛ kernel) + offset)`` along the last dimension."""
    if not states.numel():  # which the FFT refuses
        return states
    size = states.shape[-1]
    # The FFT would not notice a kernel that is one longer or shorter than the states.
    expect("features.kernel", kernel, (size,))
    expect("features.offset", offset, (size,))
    wide = at_least_single(states.dtype)
    is_plain = is_untracked(states, kernel, offset) and states.is_cpu
    if is_plain and _kernel_suits(states, offset):
        mix = backends.load("cpu", states.device).mixing.mix
        return mix(states.reshape(-1, size), kernel, offset, gain).view(states.shape)
    response = torch.fft.rfft(kernel.to(wide))

    def convolved(rows: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(rows.to(wide)) * response, size).to(rows.dtype)

    if not is_plain:
        return torch.add(offset, convolved(states), alpha=gain).tanh_()
    # A few rows at a time, so that the five passes over them stay in the cache.
    result = states.new_empty(states.shape, dtype=torch.result_type(states, offset))
    count = max(1, _CACHED_BYTES // (size * states.itemsize))
    chunks = (part.reshape(-1, size).split(count) for part in (states, result))
    for rows, out in zip(*chunks, strict=True):
        torch.add(offset, convolved(rows), alpha=gain, out=out).tanh_()
    return result


def _kernel_suits(states: Tensor, offset: Tensor) -> bool:
    return (
        states.numel() >= MIN_KERNEL_NUMBERS
        and states.dtype == offset.dtype == at_least_single(states.dtype)
        and states.is_floating_point()
        and offset.is_cpu
        and backends.uses_cpu_kernels()
        and backends.load("cpu", states.device).mixing.takes(len(offset))
    )
