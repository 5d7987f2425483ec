"""Input weights applied after the recurrence (de Coudenhove et al., Theorems 5 and 6).

The states of a diagonal reservoir depend on its input weights only through a product, so one scan
serves every choice of them. This holds from a zero state, and with no bias.
"""

import torch
from einops import rearrange
from torch import Tensor

from diagres.ops.packed import packed_scan
from diagres.reservoirs.diagonal import DiagonalReservoir
from diagres_kernels import layout


def unweighted_states(reservoir: DiagonalReservoir, inputs: Tensor) -> Tensor:
    """Return each input's echo in each mode, (..., time, input_size, hidden_size)."""
    reservoir._check_sequence("inputs", inputs, reservoir.input_size)
    if reservoir.bias is not None:
        raise ValueError("the reservoir must have no bias; add a constant input instead")
    eigenvalues, _, pairs, _ = reservoir._system()
    ones = layout.power(eigenvalues.detach(), 0, pairs)[None]
    channels = rearrange(inputs, "... time input -> (... input) time 1")
    echoes = packed_scan(eigenvalues, channels, ones, None, pairs, False, reservoir.backend)
    return echoes.unflatten(0, (*inputs.shape[:-2], reservoir.input_size)).transpose(-3, -2)


def apply_input_weight(
    reservoir: DiagonalReservoir, unweighted: Tensor, input_weight: Tensor | None = None
) -> Tensor:
    """Theorem 5: the states for ``input_weight``, by default the reservoir's own."""
    weight = reservoir.input_weight if input_weight is None else input_weight
    expected = tuple(reservoir.input_weight.shape)
    if weight.shape != expected or unweighted.shape[-2:] != expected:
        raise ValueError(
            f"unweighted and input_weight must end in the dimensions {expected}, "
            f"got {tuple(unweighted.shape)} and {tuple(weight.shape)}"
        )
    return layout.multiply(weight, unweighted, reservoir.pairs).sum(-2)


def recover_readout(reservoir: DiagonalReservoir, unweighted_readout: Tensor) -> Tensor:
    """Theorem 6: turn a readout (hidden_size, outputs) of unweighted states into one of states.

    It needs one input. Both predict the same, but only without a penalty is it the readout that a
    fit on the states would give.
    """
    if reservoir.input_size != 1:
        raise ValueError(f"the reservoir must have one input, got {reservoir.input_size}")
    weight = layout.unpack(reservoir.input_weight[0], reservoir.pairs)
    if not torch.all(weight != 0):
        raise ValueError("every mode needs a non-zero input weight")
    # A real readout γ of (re, im) computes Re(conj(γ)·h), hence the conjugate.
    readout = layout.unpack(unweighted_readout.movedim(0, -1), reservoir.pairs) / weight.conj()
    return layout.pack(readout, reservoir.pairs).movedim(-1, 0)
