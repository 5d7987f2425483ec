"""A bank of fixed modes: ``h[t] = λ·h[t-1] + gain·value``.

``λ = exp(decay·(-1 + i·turn))`` and ``gain = sqrt(1 - |λ|²)`` are computed from the spectrum.
"""

import math

import torch
from numpy import ndarray

from diagres_kernels.cells import MAX_COMPRESSED, MAX_LOG_DECAY, MIN_DECAY
from diagres_kernels.cpu import denormals, jit, simd
from diagres_kernels.cpu.activations import compress, expand, magnitude, where_positive
from diagres_kernels.cpu.cells.rows import Rows, locate
from diagres_kernels.cpu.simd import fma, lanes_of, load, prefetch, store, swap_pairs, zeros
from diagres_kernels.cpu.threads import Team, delegated, share_of

# The rows of a thread's scratch. λ·h is STRAIGHT·h + CROSSED·swap_pairs(h).
_RUNNING, _STRAIGHT, _CROSSED, _GAIN, _SUM_STRAIGHT, _SUM_CROSSED, _SUM_GAIN = range(7)
SCRATCH_ROWS = 7
_MAX_SINGLE, _MAX_DOUBLE = MAX_COMPRESSED[torch.float32], MAX_COMPRESSED[torch.float64]

Numbers = tuple[int, int, int, bool]  # offset, units, pairs, is_memory


@jit.inline
def _decay(spectrum: ndarray, column: int) -> float:
    """In the spectrum's own precision, so that it rounds as it does in torch."""
    real, log_decay = spectrum.dtype.type, spectrum[0, column]
    return math.exp(real(MAX_LOG_DECAY) if log_decay > MAX_LOG_DECAY else log_decay) + real(
        MIN_DECAY
    )


@jit.inline
def _write_modes(spectrum: ndarray, bank: Numbers, room: ndarray) -> None:
    offset, units, pairs, _ = bank
    real, modes = spectrum.dtype.type, units - pairs
    for mode in range(modes):
        decay = _decay(spectrum, offset + mode)
        modulus = math.exp(-decay)
        gain = math.sqrt(real(1) - math.exp(real(-2) * decay))
        if mode < pairs:
            phase = spectrum[0, offset + modes + mode] * decay
            room[_STRAIGHT, 2 * mode] = room[_STRAIGHT, 2 * mode + 1] = modulus * math.cos(phase)
            room[_CROSSED, 2 * mode + 1] = modulus * math.sin(phase)
            room[_CROSSED, 2 * mode] = -room[_CROSSED, 2 * mode + 1]
            room[_GAIN, 2 * mode] = room[_GAIN, 2 * mode + 1] = gain
        else:
            room[_STRAIGHT, pairs + mode] = modulus
            room[_CROSSED, pairs + mode] = 0
            room[_GAIN, pairs + mode] = gain


@jit.inline
def _write_spectrum_gradient(
    spectrum: ndarray, bank: Numbers, room: ndarray, grad: ndarray
) -> None:
    """The chain rule through `_write_modes`, from the sums that `backward` leaves in ``room``."""
    offset, units, pairs, _ = bank
    modes = units - pairs
    for mode in range(modes):
        column = 2 * mode if mode < pairs else pairs + mode
        decay, gain = _decay(spectrum, offset + mode), room[_GAIN, column]
        grad_re, grad_gain = room[_SUM_STRAIGHT, column], room[_SUM_GAIN, column]
        grad_decay = -grad_re * room[_STRAIGHT, column]
        if mode < pairs:
            re, im = room[_STRAIGHT, column], room[_CROSSED, column + 1]
            grad_re += room[_SUM_STRAIGHT, column + 1]
            grad_im = room[_SUM_CROSSED, column + 1] - room[_SUM_CROSSED, column]
            grad_gain += room[_SUM_GAIN, column + 1]
            grad_phase = grad_im * re - grad_re * im
            grad[offset + modes + mode] = grad_phase * decay
            turn = spectrum[0, offset + modes + mode]
            grad_decay = grad_phase * turn - grad_re * re - grad_im * im
        grad_decay += grad_gain * math.exp(-2 * decay) / gain
        is_clipped = spectrum[0, offset + mode] > MAX_LOG_DECAY
        grad[offset + mode] = 0 if is_clipped else grad_decay * (decay - MIN_DECAY)


@jit.inline
def _limit(states: ndarray) -> simd.Vector:
    return zeros(states) + (_MAX_SINGLE if states.itemsize == 4 else _MAX_DOUBLE)


@jit.kernel
def forward(
    team: Team,
    fields: tuple,
    bank: Numbers,
    drive: ndarray,
    spectrum: ndarray,
    initial: ndarray,
    states: ndarray,
    kept: ndarray,
    scratch: ndarray,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank`."""
    if delegated(team):
        return
    mode = denormals.flush()
    rows, lanes, room = Rows(*fields), lanes_of(states), scratch[team[0]]
    offset, units, pairs, is_memory = bank
    _write_modes(spectrum, bank, room)
    for sequence in range(*share_of(team, len(initial))):
        for unit in range(0, units, lanes):
            start = load(initial, sequence, offset + unit, min(lanes, units - unit))
            store(
                room, _RUNNING, unit, lanes, expand(start, _limit(states)) if is_memory else start
            )
        for step in range(rows.lengths[sequence]):
            row, later, is_cut = locate(rows, sequence, step, False)
            for unit in range(0, units, lanes):
                size = min(lanes, units - unit)
                prefetch(drive, later, unit)
                prefetch(states, later, offset + unit)
                prefetch(kept, later, unit)
                before = zeros(states) if is_cut else load(room, _RUNNING, unit, lanes)
                after = load(room, _GAIN, unit, lanes) * load(drive, row, unit, size)
                after = fma(load(room, _STRAIGHT, unit, lanes), before, after)
                swapped = swap_pairs(before, 2 * pairs - unit)
                after = fma(load(room, _CROSSED, unit, lanes), swapped, after)
                store(room, _RUNNING, unit, lanes, after)
                store(kept, row, unit, size, after)
                store(states, row, offset + unit, size, compress(after) if is_memory else after)
    denormals.restore(mode)


@jit.inline
def _accumulate(room: ndarray, row: int, unit: int, a: simd.Vector, b: simd.Vector) -> None:
    store(room, row, unit, lanes_of(room), fma(a, b, load(room, row, unit, lanes_of(room))))


@jit.inline
def _step_back(room: ndarray, unit: int, pairs: int, state: simd.Vector) -> simd.Vector:
    """Add what the next step gives to λ's gradient, and return what it gives to ``state``'s."""
    lanes, paired = lanes_of(room), 2 * pairs - unit
    adjoint = load(room, _RUNNING, unit, lanes)
    _accumulate(room, _SUM_STRAIGHT, unit, adjoint, state)
    _accumulate(room, _SUM_CROSSED, unit, adjoint, swap_pairs(state, paired))
    crossed = load(room, _CROSSED, unit, lanes) * swap_pairs(adjoint, paired)
    return load(room, _STRAIGHT, unit, lanes) * adjoint - crossed


@jit.kernel
def backward(
    team: Team,
    fields: tuple,
    bank: Numbers,
    drive: ndarray,
    spectrum: ndarray,
    initial: ndarray,
    kept: ndarray,
    grad_states: ndarray,
    grad_kept: ndarray,
    grad_drive: ndarray,
    grad_initial: ndarray,
    grad_spectrum: ndarray,
    scratch: ndarray,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank_backward`. ``grad_kept`` may be empty.

    The scratch starts at zero. Its running row holds the next step's adjoint, or zero at a cut.
    """
    if delegated(team):
        return
    mode = denormals.flush()
    rows, lanes, room = Rows(*fields), lanes_of(kept), scratch[team[0]]
    offset, units, pairs, is_memory = bank
    _write_modes(spectrum, bank, room)
    sequences = share_of(team, len(initial))
    for sequence in range(*sequences):
        is_cut = False  # after the loop, whether the first step ignored the initial state
        for step in range(rows.lengths[sequence]):
            row, later, is_cut = locate(rows, sequence, step, True)
            for unit in range(0, units, lanes):
                size = min(lanes, units - unit)
                prefetch(drive, later, unit)
                prefetch(grad_drive, later, unit)
                prefetch(grad_states, later, offset + unit)
                prefetch(kept, later, unit)
                state = load(kept, row, unit, size)
                adjoint = load(grad_states, row, offset + unit, size)
                if is_memory:
                    adjoint = adjoint / (1.0 + magnitude(state))
                if grad_kept.size:
                    prefetch(grad_kept, later, unit)
                    adjoint = adjoint + load(grad_kept, row, unit, size)
                adjoint = adjoint + _step_back(room, unit, pairs, state)
                _accumulate(room, _SUM_GAIN, unit, adjoint, load(drive, row, unit, size))
                store(grad_drive, row, unit, size, adjoint * load(room, _GAIN, unit, lanes))
                store(room, _RUNNING, unit, lanes, zeros(kept) if is_cut else adjoint)
        for unit in range(0, units, lanes):
            size = min(lanes, units - unit)
            given = zeros(kept) if is_cut else load(initial, sequence, offset + unit, size)
            start = expand(given, _limit(kept)) if is_memory else given
            grad = _step_back(room, unit, pairs, start)
            if is_memory:
                grad = where_positive(
                    _limit(kept) - magnitude(given), grad * (1.0 + magnitude(start))
                )
            store(grad_initial, sequence, offset + unit, size, grad)
            store(room, _RUNNING, unit, lanes, zeros(kept))
    _write_spectrum_gradient(spectrum, bank, room, grad_spectrum[sequences[0]])
    denormals.restore(mode)
