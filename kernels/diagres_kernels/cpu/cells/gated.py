"""A gated bank: ``h[t] = (1 - z)·turned h[t-1] + z·value``, with ``z = reach·sigmoid(logit)``.

The units are all real, and do not turn. Or they are all pairs, each with one gate and one angle.
"""

import math

from numpy import ndarray

from diagres_kernels.cpu import denormals, jit, simd
from diagres_kernels.cpu.activations import sigmoid
from diagres_kernels.cpu.cells.rows import Rows, locate
from diagres_kernels.cpu.simd import fma, lanes_of, load, prefetch, store, swap_pairs, zeros
from diagres_kernels.cpu.threads import Team, delegated, share_of

Numbers = tuple[int, int, int, float, float]  # offset, units, pairs, the gates' reach and sharpness

# The rows of a thread's scratch. A turned h is COSINE·h + SINE·swap_pairs(h).
_RUNNING, _AT_REST, _COSINE, _SINE = range(4)


@jit.inline
def _write_constants(spectrum: ndarray, bank: Numbers, room: ndarray) -> None:
    offset, units, pairs, _, _ = bank
    for unit in range(units):
        room[_AT_REST, unit] = spectrum[0, offset + (unit // 2 if pairs else unit)]
    for pair in range(pairs):
        angle = spectrum[0, offset + pairs + pair]
        room[_COSINE, 2 * pair] = room[_COSINE, 2 * pair + 1] = math.cos(angle)
        room[_SINE, 2 * pair + 1] = math.sin(angle)
        room[_SINE, 2 * pair] = -room[_SINE, 2 * pair + 1]


@jit.inline
def _turn(room: ndarray, unit: int, state: simd.Vector, direction: float) -> simd.Vector:
    lanes = lanes_of(room)
    crossed = direction * load(room, _SINE, unit, lanes) * swap_pairs(state, lanes)
    return fma(load(room, _COSINE, unit, lanes), state, crossed)


@jit.inline
def _opening(
    drive: ndarray, row: int, unit: int, size: int, bank: Numbers, room: ndarray
) -> simd.Vector:
    """Each unit's sigmoid. The two units of a pair read the same column."""
    _, units, pairs, _, sharpness = bank
    if pairs:
        gate_input = simd.doubled(load(drive, row, units + unit // 2, size // 2))
    else:
        gate_input = load(drive, row, units + unit, size)
    return sigmoid(load(room, _AT_REST, unit, lanes_of(room)) + sharpness * gate_input)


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
    offset, units, pairs, reach, _ = bank
    _write_constants(spectrum, bank, room)
    for sequence in range(*share_of(team, len(initial))):
        for unit in range(units):
            room[_RUNNING, unit] = initial[sequence, offset + unit]
        for step in range(rows.lengths[sequence]):
            row, later, is_cut = locate(rows, sequence, step, False)
            for unit in range(0, units, lanes):
                size = min(lanes, units - unit)
                prefetch(drive, later, unit)
                prefetch(drive, later, units + unit)
                prefetch(states, later, offset + unit)
                prefetch(kept, later, unit)
                before = zeros(states) if is_cut else load(room, _RUNNING, unit, lanes)
                turned = _turn(room, unit, before, 1.0) if pairs else before
                gate = reach * _opening(drive, row, unit, size, bank, room)
                after = fma(gate, load(drive, row, unit, size) - turned, turned)
                store(room, _RUNNING, unit, lanes, after)
                store(states, row, offset + unit, size, after)
                store(kept, row, unit, size, before)
    denormals.restore(mode)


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

    The scratch's running row holds the gradient that later steps send to the state.
    """
    if delegated(team):
        return
    mode = denormals.flush()
    rows, lanes, room = Rows(*fields), lanes_of(kept), scratch[team[0]]
    offset, units, pairs, reach, sharpness = bank
    _write_constants(spectrum, bank, room)
    for sequence in range(*share_of(team, len(initial))):
        for unit in range(0, units, lanes):
            store(room, _RUNNING, unit, lanes, zeros(kept))
        for step in range(rows.lengths[sequence]):
            row, later, is_cut = locate(rows, sequence, step, True)
            for unit in range(0, units, lanes):
                size = min(lanes, units - unit)
                prefetch(drive, later, unit)
                prefetch(drive, later, units + unit)
                prefetch(grad_drive, later, unit)
                prefetch(grad_drive, later, units + unit)
                prefetch(grad_states, later, offset + unit)
                prefetch(kept, later, unit)
                before = load(kept, row, unit, size)
                turned = _turn(room, unit, before, 1.0) if pairs else before
                opening = _opening(drive, row, unit, size, bank, room)

                grad_after = load(room, _RUNNING, unit, lanes)
                grad_after = grad_after + load(grad_states, row, offset + unit, size)
                grad_value = grad_after * (reach * opening)
                store(grad_drive, row, unit, size, grad_value)

                change = load(drive, row, unit, size) - turned
                grad_gate = grad_value * change * (sharpness * (1.0 - opening))
                grad_before = grad_after - grad_value
                if pairs:
                    of_both = simd.evens(grad_gate + swap_pairs(grad_gate, lanes))
                    store(grad_drive, row, units + unit // 2, size // 2, of_both)
                    grad_before = _turn(room, unit, grad_before, -1.0)
                else:
                    store(grad_drive, row, units + unit, size, grad_gate)
                if grad_kept.size:
                    prefetch(grad_kept, later, unit)
                    grad_before = grad_before + load(grad_kept, row, unit, size)
                store(room, _RUNNING, unit, lanes, zeros(kept) if is_cut else grad_before)
        for unit in range(units):
            grad_initial[sequence, offset + unit] = room[_RUNNING, unit]
    denormals.restore(mode)
