"""Tensor-level entry points of the cells' CPU kernels. `diagres_kernels.cells` has checked them."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres_kernels.cells import Bank, Rows, Weights, check
from diagres_kernels.cpu import half, resources
from diagres_kernels.cpu.cells import fixed, gated, mixing, stepping
from diagres_kernels.cpu.resources import as_array
from diagres_kernels.cpu.simd import VECTOR_BYTES
from diagres_kernels.cpu.threads import run

# Below so many states, a second thread costs more than it saves. It is seldom asleep, as a matrix
# product has just used it.
STATES_PER_THREAD = 1 << 13
_NO_CUTS = np.zeros(0, bool)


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


def step(
    x: Tensor, initial: Tensor, weights: Weights, rows: Rows, filters: Bank, memory: Bank
) -> Tensor:
    """The states of `diagres_kernels.cells.forward`, for a few rows in float32 or float64."""
    check(x, initial, weights, rows, filters, memory)
    inputs = as_array(x)
    matrices = (as_array(weights.input), as_array(weights.mixture), as_array(weights.memory))
    biases = tuple(inputs[0, :0] if bias is None else as_array(bias) for bias in weights[4:])
    states = np.empty((len(inputs), filters.units + memory.units), inputs.dtype)
    room = len(inputs) * stepping.room_for_a_row(*matrices)
    (stepping.gated_step if filters.is_gated else stepping.fixed_step)(
        _fields(rows),
        _numbers(filters),
        _numbers(memory),
        inputs,
        as_array(initial),
        (*matrices, as_array(weights.spectrum)[None]),
        biases,
        states,
        np.zeros(room, inputs.dtype),
        np.zeros((1, fixed.SCRATCH_ROWS, _whole_vectors(memory.units, inputs.dtype)), inputs.dtype),
    )
    return torch.from_numpy(states)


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
