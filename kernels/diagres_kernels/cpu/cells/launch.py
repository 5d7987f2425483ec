"""Tensor-level entry points of the cells' CPU kernels. `diagres_kernels.cells` has checked them."""

import functools

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres_kernels.cells import Bank, Rows, Weights, check_weights
from diagres_kernels.checks import expect
from diagres_kernels.cpu import half, resources
from diagres_kernels.cpu.cells import fixed, gated, mixing, stepping
from diagres_kernels.cpu.resources import as_array
from diagres_kernels.cpu.simd import VECTOR_BYTES
from diagres_kernels.cpu.threads import run

# Below so many states, a second thread costs more than it saves. It is seldom asleep, as a matrix
# product has just used it.
STATES_PER_THREAD = 1 << 13
_NO_CUTS = np.zeros(0, bool)
_ONE_OFFSET = np.zeros(1, np.int64)


def supports(dtype: torch.dtype) -> bool:
    return half.is_native(dtype)


def empty(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    return resources.new_tensor(shape, like.dtype)[0]


def bank(
    rows: Rows,
    bank: Bank,
    drive: Tensor,
    spectrum: Tensor,
    initial: Tensor,
    states: Tensor,
    kept: Tensor,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank`."""
    threads = _threads(kept, len(initial))
    arrays = [as_array(tensor) for tensor in (drive, spectrum[None], initial, states, kept)]
    scratch = _scratch(threads, bank.units, arrays[-1].dtype)
    kernel = gated.forward if bank.is_gated else fixed.forward
    run(kernel, threads, _fields(rows), _numbers(bank), *arrays, scratch)


def bank_backward(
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
    """See `diagres_kernels.cells.Kernels.bank_backward`."""
    threads = _threads(kept, len(initial))
    grad_kept = drive[:0] if grad_kept is None else grad_kept
    gradients = (grad_states, grad_kept, grad_drive, grad_initial, grad_spectrum)
    arrays = [as_array(tensor) for tensor in (drive, spectrum[None], initial, kept, *gradients)]
    scratch = _scratch(threads, bank.units, arrays[-1].dtype)
    kernel = gated.backward if bank.is_gated else fixed.backward
    run(kernel, threads, _fields(rows), _numbers(bank), *arrays, scratch)


def mixture(projected: Tensor, is_gated: bool, mixed: Tensor) -> None:
    """See `diagres_kernels.cells.Kernels.mixture`."""
    threads = _threads(mixed, len(mixed))
    run(mixing.forward, threads, as_array(projected), is_gated, as_array(mixed))


def mixture_backward(
    projected: Tensor, is_gated: bool, grad_mixed: Tensor, grad_projected: Tensor
) -> None:
    """See `diagres_kernels.cells.Kernels.mixture_backward`."""
    threads = _threads(grad_mixed, len(grad_mixed))
    gradients = (as_array(grad_mixed), as_array(grad_projected))
    run(mixing.backward, threads, as_array(projected), is_gated, *gradients)


class Stepper:
    """A copy of a stack of cells in the kernels' own form, for single steps of a few sequences.

    The weights are float32 or float64. Any number of threads may call it at once.
    """

    def __init__(self, stack: list[Weights], filters: Bank, memory: Bank) -> None:
        self._inputs = stack[0].input.shape[1]
        self._state_shape = (len(stack), filters.units + memory.units)
        self._dtype = stack[0].spectrum.dtype
        for layer, weights in enumerate(stack):
            inputs = self._state_shape[1] if layer else self._inputs
            check_weights(weights, inputs, self._dtype, self._dtype, filters, memory)
        self._cells = [self._copied(weights) for weights in stack]
        self._kernel = stepping.gated_step if filters.is_gated else stepping.fixed_step
        self._banks = (_numbers(filters), _numbers(memory))
        self._room = max(stepping.room_for_a_row(*matrices[:3]) for matrices, _ in self._cells)
        self._scratch_width = _whole_vectors(memory.units, self._cells[0][0][0].dtype)

    def __call__(
        self, x: Tensor, hx: Tensor | None, resets: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Take (1, batch, inputs) or (batch, 1, inputs); return such an output, and ``h_n``."""
        layers, hidden = self._state_shape
        batch = x.shape[0] * x.shape[1]
        expect("input", x, (x.shape[0], x.shape[1], self._inputs), self._dtype)
        expect("hx", hx, (layers, batch, hidden), self._dtype)
        expect("resets", resets, x.shape[:2], torch.bool)
        below = as_array(x).reshape(batch, self._inputs)
        dtype = below.dtype
        initial = np.zeros((layers, batch, hidden), dtype) if hx is None else as_array(hx)
        cuts = _NO_CUTS if resets is None else as_array(resets).reshape(batch)
        rows = (_ONE_OFFSET, 1, _ones(batch), cuts, False)
        states = np.empty((layers, batch, hidden), dtype)
        scratch = np.zeros((1, fixed.SCRATCH_ROWS, self._scratch_width), dtype)
        for layer, cell in enumerate(self._cells):
            buffer = np.zeros(batch * self._room, dtype)
            after = states[layer]
            self._kernel(rows, *self._banks, below, initial[layer], *cell, after, buffer, scratch)
            below = after
        output = below.reshape(x.shape[0], x.shape[1], hidden).copy()
        return torch.from_numpy(output), torch.from_numpy(states)

    @staticmethod
    def _copied(weights: Weights) -> tuple[tuple[ndarray, ...], tuple[ndarray, ...]]:
        matrices = (weights.input, weights.mixture, weights.memory, weights.spectrum[None])
        absent = weights.spectrum[:0]
        biases = (
            absent if bias is None else bias for bias in (weights.input_bias, weights.memory_bias)
        )
        return tuple(as_array(t).copy() for t in matrices), tuple(
            as_array(t).copy() for t in biases
        )


@functools.cache
def _ones(count: int) -> ndarray:
    return np.ones(count, np.int64)


def _threads(states: Tensor, parts: int) -> int:
    return max(1, min(torch.get_num_threads(), parts, states.numel() // STATES_PER_THREAD))


def _whole_vectors(units: int, dtype: np.dtype) -> int:
    lanes = VECTOR_BYTES // dtype.itemsize
    return -(-units // lanes) * lanes


def _scratch(threads: int, units: int, dtype: np.dtype) -> ndarray:
    scratch = resources.scratch(threads, (fixed.SCRATCH_ROWS, _whole_vectors(units, dtype)), dtype)
    scratch.fill(0)
    return scratch


def _fields(rows: Rows) -> tuple[ndarray, int, ndarray, ndarray, bool]:
    cuts = _NO_CUTS if rows.cuts is None else as_array(rows.cuts)
    return as_array(rows.offsets), rows.stride, as_array(rows.lengths), cuts, rows.reverse


def _numbers(bank: Bank) -> gated.Numbers | fixed.Numbers:
    if bank.is_gated:
        return bank.offset, bank.units, bank.pairs, *bank.gate
    return bank.offset, bank.units, bank.pairs, bank.is_memory
