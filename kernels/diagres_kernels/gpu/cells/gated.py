"""A gated bank: ``h[t] = (1 - z)·turned h[t-1] + z·value``, with ``z = reach·sigmoid(logit)``."""

import triton
import triton.language as tl

from diagres_kernels.gpu.cells.tiles import (
    is_cut,
    last_of,
    load_modes,
    locate,
    scan,
    store_modes,
    times,
)


@triton.jit
def _opening(
    logits: tl.tensor, mask: tl.tensor, at_rest: tl.tensor, SHARPNESS: tl.constexpr
) -> tl.tensor:
    return tl.sigmoid(at_rest + SHARPNESS * tl.load(logits, mask, 0.0).to(at_rest.dtype))


@triton.jit
def _unless(cut: tl.tensor, state: tl.tuple) -> tl.tuple:
    return tl.where(cut, 0.0, state[0]), tl.where(cut, 0.0, state[1])


@triton.jit(do_not_specialize=["stride", "reverse"])
def forward(
    offsets: tl.tensor,
    stride: tl.tensor,
    lengths: tl.tensor,
    cuts: tl.tensor,
    reverse: tl.tensor,
    drive: tl.tensor,
    spectrum: tl.tensor,
    initial: tl.tensor,
    states: tl.tensor,
    kept: tl.tensor,
    OFFSET: tl.constexpr,
    UNITS: tl.constexpr,
    HIDDEN: tl.constexpr,
    DRIVE_WIDTH: tl.constexpr,
    PAIRS: tl.constexpr,
    REACH: tl.constexpr,
    SHARPNESS: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank`."""
    MODES: tl.constexpr = UNITS - PAIRS
    BLOCKS: tl.constexpr = (MODES + BLOCK - 1) // BLOCK
    WIDE: tl.constexpr = spectrum.dtype.element_ty
    sequence = (tl.program_id(0) // BLOCKS).to(tl.int64)
    mode = tl.program_id(0) % BLOCKS * BLOCK + tl.arange(0, BLOCK)[None, :]
    inside, is_pair, unit = mode < MODES, mode < PAIRS, mode + tl.minimum(mode, PAIRS)
    start, length = sequence * stride, tl.load(lengths + sequence)
    at_rest = tl.load(spectrum + OFFSET + mode, inside, 0.0)
    angle = tl.load(spectrum + OFFSET + MODES + mode, is_pair, 0.0)
    cosine, sine = tl.cos(angle), tl.sin(angle)
    re, im = load_modes(initial + sequence * HIDDEN + OFFSET + unit, inside, is_pair, WIDE)

    first_row, has_first = locate(offsets, start, length, reverse, tl.zeros((1, 1), tl.int64))
    entering = _unless(is_cut(cuts, first_row, has_first), (re, im))
    store_modes(kept + first_row * UNITS + unit, entering, inside, is_pair)
    done = length * 0
    while done < length:
        step = done + tl.arange(0, STEPS)[:, None]
        row, exists = locate(offsets, start, length, reverse, step)
        mask = exists & inside
        gate = REACH * _opening(drive + row * DRIVE_WIDTH + UNITS + mode, mask, at_rest, SHARPNESS)
        value = load_modes(drive + row * DRIVE_WIDTH + unit, mask, is_pair, WIDE)
        factor = ((1 - gate) * cosine, (1 - gate) * sine)
        admitted = (gate * value[0], gate * value[1])
        after = scan(factor, None, admitted, is_cut(cuts, row, exists), (re, im))
        store_modes(states + row * HIDDEN + OFFSET + unit, after, mask, is_pair)

        following, follows = locate(offsets, start, length, reverse, step + 1)
        before = _unless(is_cut(cuts, following, follows), after)
        store_modes(kept + following * UNITS + unit, before, follows & inside, is_pair)
        re, im = last_of(after[0]), last_of(after[1])
        done += STEPS


@triton.jit(do_not_specialize=["stride", "reverse"])
def backward(
    offsets: tl.tensor,
    stride: tl.tensor,
    lengths: tl.tensor,
    cuts: tl.tensor,
    reverse: tl.tensor,
    drive: tl.tensor,
    spectrum: tl.tensor,
    kept: tl.tensor,
    grad_states: tl.tensor,
    grad_kept: tl.tensor,
    grad_drive: tl.tensor,
    grad_initial: tl.tensor,
    OFFSET: tl.constexpr,
    UNITS: tl.constexpr,
    HIDDEN: tl.constexpr,
    DRIVE_WIDTH: tl.constexpr,
    PAIRS: tl.constexpr,
    REACH: tl.constexpr,
    SHARPNESS: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank_backward`.

    ``adjoint[t] = grad[t] + grad_kept[t+1] + (1 - z[t+1])·adjoint[t+1] turned back``, and goes on
    to t = -1, where it is the gradient of the initial state.
    """
    MODES: tl.constexpr = UNITS - PAIRS
    BLOCKS: tl.constexpr = (MODES + BLOCK - 1) // BLOCK
    WIDE: tl.constexpr = spectrum.dtype.element_ty
    sequence = (tl.program_id(0) // BLOCKS).to(tl.int64)
    mode = tl.program_id(0) % BLOCKS * BLOCK + tl.arange(0, BLOCK)[None, :]
    inside, is_pair, unit = mode < MODES, mode < PAIRS, mode + tl.minimum(mode, PAIRS)
    start, length = sequence * stride, tl.load(lengths + sequence)
    at_rest = tl.load(spectrum + OFFSET + mode, inside, 0.0)
    angle = tl.load(spectrum + OFFSET + MODES + mode, is_pair, 0.0)
    cosine, sine = tl.cos(angle), tl.sin(angle)

    re, im = tl.zeros_like(at_rest), tl.zeros_like(at_rest)
    top = length - 1
    while top >= -1:
        step = top - tl.arange(0, STEPS)[:, None]
        row, exists = locate(offsets, start, length, reverse, step)
        following, follows = locate(offsets, start, length, reverse, step + 1)
        cut = is_cut(cuts, following, follows)
        mask, is_linked = exists & inside, follows & ~cut & inside

        next_inputs = drive + following * DRIVE_WIDTH + UNITS + mode
        retained = 1 - REACH * _opening(next_inputs, is_linked, at_rest, SHARPNESS)
        grad = load_modes(grad_states + row * HIDDEN + OFFSET + unit, mask, is_pair, WIDE)
        if grad_kept is not None:
            more = load_modes(grad_kept + following * UNITS + unit, is_linked, is_pair, WIDE)
            grad = (grad[0] + more[0], grad[1] + more[1])
        adjoint = scan((retained * cosine, -retained * sine), None, grad, cut, (re, im))

        values, gates = row * DRIVE_WIDTH + unit, row * DRIVE_WIDTH + UNITS + mode
        opening = _opening(drive + gates, mask, at_rest, SHARPNESS)
        grad_value = (adjoint[0] * REACH * opening, adjoint[1] * REACH * opening)
        store_modes(grad_drive + values, grad_value, mask, is_pair)
        value = load_modes(drive + values, mask, is_pair, WIDE)
        turned = times((cosine, sine), load_modes(kept + row * UNITS + unit, mask, is_pair, WIDE))
        along_change = grad_value[0] * (value[0] - turned[0]) + grad_value[1] * (
            value[1] - turned[1]
        )
        tl.store(grad_drive + gates, along_change * SHARPNESS * (1 - opening), mask)

        place = sequence * HIDDEN + OFFSET + unit + 0 * step
        store_modes(grad_initial + place, adjoint, (step == -1) & inside, is_pair)
        re, im = last_of(adjoint[0]), last_of(adjoint[1])
        top -= STEPS
