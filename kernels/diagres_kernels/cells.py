"""The cell of both recurrent layers, fused: three matrix products, with a kernel after each.

A cell's state has two banks of units. The filters read the input, and a mixture of the input and
the filters drives the memory:

    projected = x @ input.T + input_bias               the filters' drive, then the mixture's
    filters   = bank(their drive)
    mixed     = value · activation(gate)               from projected + filters @ mixture.T
    memory    = bank(mixed @ memory.T + memory_bias)

The mixture reads gated filters as they were before the step, and fixed ones as they are after it.
`diagres.GatedRNN` and `diagres.ReservoirRNN` give the equations of their banks. Here, every step
of every sequence is one row of a matrix, and `Rows` says which is which.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from diagres_kernels.checks import expect


class Gate(NamedTuple):
    """``reach · sigmoid(logit at rest + sharpness · input)``."""

    reach: float  # at 2, the factor on the old state may be negative
    sharpness: float  # above 1, Adam's small steps open and shut the gate sooner


# Saved models depend on all of these numbers. Sharp gates help the memory to catch a rare event,
# and the filters to count exactly. Sharper filters than these fit noise, and train unsteadily.
FILTER_GATE = Gate(reach=2.0, sharpness=2.0)
MEMORY_GATE = Gate(reach=1.0, sharpness=5.0)
MAX_LOG_DECAY = 4.0  # |λ| is 2e-24 here; further on, exp overflows and gradients become NaN
MIN_DECAY = 1e-6  # several float32 roundings, so that |λ| < 1 holds for the rounded parts too
# A compressed state saturates here, since beyond it the memory that it stands for would overflow.
MAX_COMPRESSED = {torch.float32: 88.0, torch.float64: 709.0}


class Rows(NamedTuple):
    """Step ``t < lengths[b]`` of sequence ``b`` is row ``offsets[t] + b·stride``."""

    offsets: Tensor  # (time,), int64
    stride: int
    lengths: Tensor  # (batch,), int64, each at least 1
    cuts: Tensor | None  # (rows,), bool: the state that enters this row is zero, even if it was NaN
    reverse: bool


class Bank(NamedTuple):
    """Columns ``offset`` to ``offset + units`` of the state, and of the spectrum.

    Its first ``2·pairs`` units are complex modes, and the others real ones. Its spectrum holds a
    number for each mode, then one for each pair: if it is gated, the gate's logit at rest and the
    angle of a step; if fixed, the log decay and the turn. Its drive starts with a value for each
    unit, and then, if it is gated, a gate's input for each mode.
    """

    offset: int
    units: int
    pairs: int  # of a gated bank, none or all of its units
    is_gated: bool
    is_memory: bool  # a fixed memory's output is compressed

    @property
    def gate(self) -> Gate:
        return MEMORY_GATE if self.is_memory else FILTER_GATE

    @property
    def drive_width(self) -> int:
        return 2 * self.units - self.pairs if self.is_gated else self.units


class Weights(NamedTuple):
    """One cell's parameters. The spectrum is float32 or float64; the others may be narrower."""

    input: Tensor  # (the filters' drive + 2·mixed, inputs)
    mixture: Tensor  # (2·mixed, the filters' units): to the values, then the gates
    memory: Tensor  # (memory's drive, mixed)
    spectrum: Tensor  # (hidden,): each unit's time scale, in the form that `Bank` describes
    input_bias: Tensor | None
    memory_bias: Tensor | None


class Kept(NamedTuple):
    """What the backward pass needs. It recomputes the gates, activations and eigenvalues."""

    projected: Tensor
    filters: Tensor
    mixed: Tensor
    drive: Tensor
    memory: Tensor


class Kernels(Protocol):
    """A backend's part. Tensors are contiguous, checked, and have at least one row.

    Drives and their gradients have the weights' dtype, and all else the spectrum's. ``initial`` and
    ``states`` hold both banks, of which each call touches its own columns.
    """

    def empty(self, like: Tensor, shape: tuple[int, ...]) -> Tensor: ...

    def bank(
        self,
        rows: Rows,
        bank: Bank,
        drive: Tensor,
        spectrum: Tensor,
        initial: Tensor,
        states: Tensor,
        kept: Tensor,
    ) -> None:
        """Fill ``states``, and ``kept`` (rows, units), which is also what the mixture reads.

        A gated bank keeps the state before each step, and a fixed one the uncompressed state after.
        """

    def bank_backward(
        self,
        rows: Rows,
        bank: Bank,
        drive: Tensor,
        spectrum: Tensor,
        initial: Tensor,
        kept: Tensor,
        grad_states: Tensor,
        grad_kept: Tensor | None,
        grad_drive: Tensor,
        grad_initial: Tensor,
        grad_spectrum: Tensor,
    ) -> None:
        """Fill the last three. ``grad_kept`` has the drive's dtype.

        ``grad_spectrum`` is (batch, hidden), to be summed; a gated bank leaves it alone.
        """

    def mixture(self, projected: Tensor, is_gated: bool, mixed: Tensor) -> None:
        """Fill ``mixed`` from the last columns: values · silu(gates) if gated, else with relu."""

    def mixture_backward(
        self, projected: Tensor, is_gated: bool, grad_mixed: Tensor, grad_projected: Tensor
    ) -> None:
        """Fill the last columns of ``grad_projected``."""


def banks(hidden: int, is_gated: bool, pairs: list[int]) -> tuple[Bank, Bank]:
    """The filters are about half of the units, and the memory the rest."""
    half = 2 * pairs[0] if is_gated else hidden // 2
    return Bank(0, half, pairs[0], is_gated, False), Bank(
        half, hidden - half, pairs[1], is_gated, True
    )


def check_weights(
    weights: Weights,
    inputs: int,
    dtype: torch.dtype,
    working: torch.dtype,
    filters: Bank,
    memory: Bank,
) -> None:
    """A user may have replaced any parameter, and the kernels index them all."""
    mixed = weights.memory.shape[-1]
    projected = filters.drive_width + 2 * mixed
    expect("the spectrum", weights.spectrum, (filters.units + memory.units,), working)
    expect("the input's weight", weights.input, (projected, inputs), dtype)
    expect("the mixture's weight", weights.mixture, (2 * mixed, filters.units), dtype)
    expect("the memory's weight", weights.memory, (memory.drive_width, mixed), dtype)
    expect("the input's bias", weights.input_bias, (projected,), dtype)
    expect("the memory's bias", weights.memory_bias, (memory.drive_width,), dtype)


def forward(
    kernels: Kernels,
    x: Tensor,
    initial: Tensor,
    weights: Weights,
    rows: Rows,
    filters: Bank,
    memory: Bank,
) -> tuple[Tensor, Kept]:
    """The states, (rows, hidden), of ``x`` (rows, inputs) from ``initial`` (batch, hidden)."""
    check_weights(weights, x.shape[1], x.dtype, initial.dtype, filters, memory)
    expect("the state", initial, (rows.lengths.shape[0], filters.units + memory.units))
    count, spectrum = x.shape[0], weights.spectrum
    states = kernels.empty(spectrum, (count, spectrum.shape[0]))

    projected = _linear(kernels, x, weights.input, weights.input_bias)
    kept_filters = kernels.empty(spectrum, (count, filters.units))
    kernels.bank(rows, filters, projected, spectrum, initial, states, kept_filters)

    projected[:, filters.drive_width :].addmm_(kept_filters.to(x.dtype), weights.mixture.T)
    mixed = kernels.empty(x, (count, weights.memory.shape[1]))
    kernels.mixture(projected, filters.is_gated, mixed)

    drive = _linear(kernels, mixed, weights.memory, weights.memory_bias)
    kept_memory = kernels.empty(spectrum, (count, memory.units))
    kernels.bank(rows, memory, drive, spectrum, initial, states, kept_memory)
    return states, Kept(projected, kept_filters, mixed, drive, kept_memory)


def backward(
    kernels: Kernels,
    x: Tensor,
    initial: Tensor,
    weights: Weights,
    rows: Rows,
    filters: Bank,
    memory: Bank,
    kept: Kept,
    grad_states: Tensor,
    needs_input: bool,
) -> tuple[Tensor | None, Tensor, Weights]:
    """`forward` from its end: the gradients of ``x`` if needed, ``initial`` and the weights."""
    spectrum = weights.spectrum
    grad_initial = torch.empty_like(initial)
    grad_spectra = torch.zeros_like(initial)

    grad_drive = kernels.empty(x, kept.drive.shape)
    gradients: tuple = (grad_states, None, grad_drive, grad_initial, grad_spectra)
    kernels.bank_backward(rows, memory, kept.drive, spectrum, initial, kept.memory, *gradients)

    grad_projected = kernels.empty(x, kept.projected.shape)
    grad_mixed = _linear(kernels, grad_drive, weights.memory.T, None)
    kernels.mixture_backward(kept.projected, filters.is_gated, grad_mixed, grad_projected)
    grad_mixture = grad_projected[:, filters.drive_width :]

    grad_filters = _linear(kernels, grad_mixture, weights.mixture.T, None)
    gradients = (grad_states, grad_filters, grad_projected, grad_initial, grad_spectra)
    kernels.bank_backward(
        rows, filters, kept.projected, spectrum, initial, kept.filters, *gradients
    )

    grad_weights = Weights(
        input=grad_projected.T @ x,
        mixture=grad_mixture.T @ kept.filters.to(x.dtype),
        memory=grad_drive.T @ kept.mixed,
        spectrum=grad_spectra.sum(0),
        input_bias=None if weights.input_bias is None else grad_projected.sum(0),
        memory_bias=None if weights.memory_bias is None else grad_drive.sum(0),
    )
    grad_x = _linear(kernels, grad_projected, weights.input.T, None) if needs_input else None
    return grad_x, grad_initial, grad_weights


def _linear(kernels: Kernels, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Into the backend's own memory, which on a CPU spares most of the page faults."""
    out = kernels.empty(x, (x.shape[0], weight.shape[0]))
    if bias is None:
        return torch.mm(x, weight.T, out=out)
    return torch.addmm(bias, x, weight.T, out=out)
