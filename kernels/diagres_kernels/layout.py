"""The packed layout: ``pairs`` complex modes as interleaved (re, im), then the real modes.

States, inputs and eigenvalues all use it along their last dimension. The functions here are
differentiable torch operations on real tensors, except `pack`, `unpack` and `times_previous`.
"""

import torch
from torch import Tensor


def split(packed: Tensor, pairs: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return views of the real parts, the imaginary parts and the real modes."""
    paired = 2 * pairs
    return packed[..., 0:paired:2], packed[..., 1:paired:2], packed[..., paired:]


def join(re: Tensor, im: Tensor, real: Tensor) -> Tensor:
    """Undo `split`."""
    return torch.cat([torch.stack([re, im], -1).flatten(-2), real], -1)


def pack(modes: Tensor, pairs: int) -> Tensor:
    """Turn one complex number a mode into the packed layout."""
    parts = torch.view_as_real(modes.resolve_conj()).flatten(-2)
    return torch.cat([parts[..., : 2 * pairs], parts[..., 2 * pairs :: 2]], -1)


def unpack(packed: Tensor, pairs: int) -> Tensor:
    """Turn the packed layout into one complex number a mode."""
    re, im, real = split(packed, pairs)
    return torch.cat([torch.complex(re, im), torch.complex(real, torch.zeros_like(real))], -1)


def spread(per_mode: Tensor, pairs: int) -> Tensor:
    """Give each packed column the real number of its mode."""
    return join(per_mode[..., :pairs], per_mode[..., :pairs], per_mode[..., pairs:])


def conjugate(packed: Tensor, pairs: int) -> Tensor:
    re, im, real = split(packed, pairs)
    return join(re, -im, real)


def multiply(left: Tensor, right: Tensor, pairs: int) -> Tensor:
    """Multiply mode by mode, with broadcasting."""
    a, b, left_real = split(left, pairs)
    c, d, right_real = split(right, pairs)
    return join(a * c - b * d, a * d + b * c, left_real * right_real)


def power(packed: Tensor, exponent: int, pairs: int) -> Tensor:
    """Raise each mode to a non-negative integer power, by repeated squaring."""
    re, im, real = split(torch.ones_like(packed), pairs)
    result = join(re, 0 * im, real)
    for bit in f"{exponent:b}":
        result = multiply(result, result, pairs)
        if bit == "1":
            result = multiply(result, packed, pairs)
    return result


def lagged_product(states: Tensor, partner: Tensor, pairs: int, reverse: bool) -> Tensor:
    """Sum ``states[t] * conj(partner[next t])`` over batch and time; `reverse` sets "next"."""
    now, following = (slice(1, None), slice(-1)) if reverse else (slice(-1), slice(1, None))
    return multiply(states[:, now], conjugate(partner[:, following], pairs), pairs).sum((0, 1))


def previous_states(states: Tensor, initial: Tensor | None, reverse: bool) -> Tensor:
    """``h[t-1]`` for each t of (..., time, width), or with ``reverse`` ``h[t+1]``."""
    start = torch.zeros_like(states[..., :1, :]) if initial is None else initial[..., None, :]
    if reverse:
        return torch.cat([states, start], -2)[..., 1:, :]
    return torch.cat([start, states], -2)[..., :-1, :]


def times_previous(
    values: Tensor,
    states: Tensor,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    out: Tensor | None = None,
) -> Tensor:
    """``values · conj(previous_states)``, for modes that are all real or all complex."""

    def modes(packed: Tensor) -> Tensor:
        plain = packed.detach()
        return torch.view_as_complex(plain.unflatten(-1, (-1, 2))) if pairs else plain

    result = values.new_empty(values.shape) if out is None else out
    # A copy, since a complex view needs an even offset into its storage.
    start = torch.zeros_like(states[..., 0, :]) if initial is None else _fresh(initial)
    first = -1 if reverse else 0
    later, earlier = (slice(-1), slice(1, None)) if reverse else (slice(1, None), slice(-1))
    left, right, products = modes(values), modes(states), modes(result)
    # Not the lazy `conj`: inside an op that runs under a dispatch mode, torch ignores that flag.
    torch.mul(
        left[..., later, :], right[..., earlier, :].conj_physical(), out=products[..., later, :]
    )
    torch.mul(left[..., first, :], modes(start).conj_physical(), out=products[..., first, :])
    return result


def _fresh(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def eigenvalue_owners(eigenvalues: Tensor, x: Tensor) -> Tensor:
    """For each sequence of ``x``, which sequence of per-step ``eigenvalues`` broadcasts to it."""
    batch_shape = eigenvalues.shape[:-2]
    numbers = torch.arange(batch_shape.numel(), device=x.device)
    return numbers.view(batch_shape).expand(x.shape[:-2]).flatten()


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """``tensor.to(device)``, which does not wait for a device. Apple's would read freed memory."""
    return tensor.to(device, non_blocking=tensor.is_cpu and device.type != "mps")


def last_valid(states: Tensor, initial: Tensor, lengths: Tensor | None) -> Tensor:
    """Return each sequence's state after ``lengths`` steps, which for 0 is ``initial``."""
    if lengths is None:
        return states[:, -1].clone()  # a view would keep all the states alive
    lengths = sent(lengths, states.device)
    index = (lengths - 1).clamp(min=0)[:, None, None].expand(-1, 1, states.shape[-1])
    return torch.where(lengths[:, None] > 0, states.gather(1, index)[:, 0], initial)
