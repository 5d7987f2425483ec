"""A log-depth associative scan in torch operations, for any device."""

import torch
from torch import Tensor

from diagres_kernels import NO_FLOAT64
from diagres_kernels.layout import lagged_product, multiply, sent


def scan(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
) -> Tensor:
    """See `diagres_kernels.Backend.scan`."""
    x = x.to(eigenvalues.dtype)
    x = x.flip(1) if reverse else x
    states = x.new_empty(*x.shape[:2], len(eigenvalues))
    if weight is None:
        states.copy_(x)
    else:
        torch.mm(x.flatten(0, 1), weight, out=states.flatten(0, 1))
    if initial is not None:
        states[:, 0] += multiply(eigenvalues, initial, pairs)
    # Squaring doubles the relative error, so the powers get the widest type the device has.
    wide = eigenvalues if x.device.type in NO_FLOAT64 else eigenvalues.double()
    _scan_in_place(wide, states, pairs)
    return states.flip(1) if reverse else states


def adjoint(
    eigenvalues: Tensor, x: Tensor, partner: Tensor, pairs: int, reverse: bool
) -> tuple[Tensor, Tensor]:
    """See `diagres_kernels.Backend.adjoint`."""
    states = scan(eigenvalues, x, None, None, pairs, reverse)
    return states, lagged_product(states, partner, pairs, reverse)


def mixtures(forwards: Tensor, backwards: Tensor, mixing: Tensor) -> Tensor:
    """Mix states, (batch, channels, time, groups × units), group by group.

    ``mixing`` is (groups, 2, channels, units, mixtures), and the result (batch, time, groups,
    mixtures).
    """
    states = torch.stack([forwards, backwards]).unflatten(-1, (len(mixing), -1))
    return torch.einsum("sbctgu,gscum->btgm", states, mixing)


def count_above(
    forwards: Tensor, backwards: Tensor, mixing: Tensor, thresholds: Tensor, lengths: Tensor
) -> Tensor:
    """Count the first ``lengths`` steps at which `mixtures` exceed (groups, levels, mixtures)."""
    steps, values = forwards.shape[2], mixtures(forwards, backwards, mixing)
    padding = torch.arange(steps, device=values.device) >= sent(lengths, values.device)[:, None]
    values.masked_fill_(padding[..., None, None], -torch.inf)
    levels = thresholds.unbind(1)
    return torch.stack([(values > level).sum(1, dtype=values.dtype) for level in levels], 2)


def _scan_in_place(eigenvalues: Tensor, x: Tensor, pairs: int) -> None:
    """Fold even steps into odd ones, scan those with λ², then finish the even steps."""
    if x.shape[1] < 2:
        return
    factor = eigenvalues.to(x.dtype)
    even, odd = x[:, 0::2], x[:, 1::2]
    odd += multiply(factor, even[:, : odd.shape[1]], pairs)
    _scan_in_place(multiply(eigenvalues, eigenvalues, pairs), odd, pairs)
    even[:, 1:] += multiply(factor, odd[:, : even.shape[1] - 1], pairs)
