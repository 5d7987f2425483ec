"""A gated bank: ``h[t] = h[t-1] + z·(value - h[t-1])``, with ``z = reach·sigmoid(logit)``."""

from numpy import ndarray

from diagres_kernels.cpu import denormals, jit
from diagres_kernels.cpu.activations import sigmoid
from diagres_kernels.cpu.cells.rows import Rows, locate
from diagres_kernels.cpu.simd import fma, lanes_of, load, prefetch, store, zeros
from diagres_kernels.cpu.threads import Team, delegated, share_of

Numbers = tuple[int, int, float, float]  # offset, units, and the gates' reach and sharpness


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
    """See `diagres_kernels.cells.Kernels.bank`. ``scratch`` holds each thread's state."""
    if delegated(team):
        return
    mode = denormals.flush()
    rows, lanes, running = Rows(*fields), lanes_of(states), scratch[team[0]]
    offset, units, reach, sharpness = bank
    for sequence in range(*share_of(team, len(initial))):
        for unit in range(units):
            running[0, unit] = initial[sequence, offset + unit]
        for step in range(rows.lengths[sequence]):
            row, later, is_cut = locate(rows, sequence, step, False)
            for unit in range(0, units, lanes):
                size = min(lanes, units - unit)
                prefetch(drive, later, unit)
                prefetch(drive, later, units + unit)
                prefetch(states, later, offset + unit)
                prefetch(kept, later, unit)
                before = zeros(states) if is_cut else load(running, 0, unit, lanes)
                at_rest = load(spectrum, 0, offset + unit, size)
                gate = reach * sigmoid(at_rest + sharpness * load(drive, row, units + unit, size))
                after = fma(gate, load(drive, row, unit, size) - before, before)
                store(running, 0, unit, lanes, after)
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

    ``scratch`` holds the gradient that later steps send to the state.
    """
    if delegated(team):
        return
    mode = denormals.flush()
    rows, lanes, running = Rows(*fields), lanes_of(kept), scratch[team[0]]
    offset, units, reach, sharpness = bank
    for sequence in range(*share_of(team, len(initial))):
        for unit in range(0, units, lanes):
            store(running, 0, unit, lanes, zeros(kept))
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
                total = load(running, 0, unit, lanes) + load(grad_states, row, offset + unit, size)
                at_rest = load(spectrum, 0, offset + unit, size)
                opening = sigmoid(at_rest + sharpness * load(drive, row, units + unit, size))
                grad_value = total * (reach * opening)
                change = load(drive, row, unit, size) - load(kept, row, unit, size)
                grad_gate = grad_value * change * (sharpness * (1.0 - opening))
                store(grad_drive, row, unit, size, grad_value)
                store(grad_drive, row, units + unit, size, grad_gate)
                grad_before = total - grad_value
                if grad_kept.size:
                    prefetch(grad_kept, later, unit)
                    grad_before = grad_before + load(grad_kept, row, unit, size)
                store(running, 0, unit, lanes, zeros(kept) if is_cut else grad_before)
        for unit in range(units):
            grad_initial[sequence, offset + unit] = running[0, unit]
    denormals.restore(mode)
