"""A gated bank: ``h[t] = (1 - z)·h[t-1] + z·value``, with ``z = reach·sigmoid(logit)``."""

import triton
import triton.language as tl

from diagres_kernels.gpu.cells.tiles import is_cut, last_of, locate, scan_real


@triton.jit
def _opening(
    logits: tl.tensor, mask: tl.tensor, at_rest: tl.tensor, SHARPNESS: tl.constexpr
) -> tl.tensor:
    return tl.sigmoid(at_rest + SHARPNESS * tl.load(logits, mask, 0.0).to(at_rest.dtype))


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
    REACH: tl.constexpr,
    SHARPNESS: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank`."""
    BLOCKS: tl.constexpr = (UNITS + BLOCK - 1) // BLOCK
    sequence = (tl.program_id(0) // BLOCKS).to(tl.int64)
    unit = tl.program_id(0) % BLOCKS * BLOCK + tl.arange(0, BLOCK)[None, :]
    inside, start, length = unit < UNITS, sequence * stride, tl.load(lengths + sequence)
    at_rest = tl.load(spectrum + OFFSET + unit, inside, 0.0)
    carry = tl.load(initial + sequence * HIDDEN + OFFSET + unit, inside, 0.0)

    first_row, has_first = locate(offsets, start, length, reverse, tl.zeros((1, 1), tl.int64))
    entering = tl.where(is_cut(cuts, first_row, has_first), 0.0, carry)
    tl.store(kept + first_row * UNITS + unit, entering, inside)
    done = length * 0
    while done < length:
        step = done + tl.arange(0, STEPS)[:, None]
        row, exists = locate(offsets, start, length, reverse, step)
        values, mask = drive + row * DRIVE_WIDTH + unit, exists & inside
        gate = REACH * _opening(values + UNITS, mask, at_rest, SHARPNESS)
        value = tl.load(values, mask, 0.0).to(gate.dtype)
        after = scan_real(1 - gate, gate * value, is_cut(cuts, row, exists), carry)
        tl.store(states + row * HIDDEN + OFFSET + unit, after, mask)

        following, follows = locate(offsets, start, length, reverse, step + 1)
        before = tl.where(is_cut(cuts, following, follows), 0.0, after)
        tl.store(kept + following * UNITS + unit, before, follows & inside)
        carry = last_of(after)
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
    REACH: tl.constexpr,
    SHARPNESS: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank_backward`.

    ``adjoint[t] = grad[t] + grad_kept[t+1] + (1 - z[t+1])·adjoint[t+1]``, and goes on to t = -1,
    where it is the gradient of the initial state.
    """
    BLOCKS: tl.constexpr = (UNITS + BLOCK - 1) // BLOCK
    sequence = (tl.program_id(0) // BLOCKS).to(tl.int64)
    unit = tl.program_id(0) % BLOCKS * BLOCK + tl.arange(0, BLOCK)[None, :]
    inside, start, length = unit < UNITS, sequence * stride, tl.load(lengths + sequence)
    at_rest = tl.load(spectrum + OFFSET + unit, inside, 0.0)
    carry = tl.zeros_like(at_rest)
    top = length - 1
    while top >= -1:
        step = top - tl.arange(0, STEPS)[:, None]
        row, exists = locate(offsets, start, length, reverse, step)
        following, follows = locate(offsets, start, length, reverse, step + 1)
        cut = is_cut(cuts, following, follows)
        mask, is_linked = exists & inside, follows & ~cut & inside

        logits = drive + following * DRIVE_WIDTH + UNITS + unit
        factor = 1 - REACH * _opening(logits, is_linked, at_rest, SHARPNESS)
        grad = tl.load(grad_states + row * HIDDEN + OFFSET + unit, mask, 0.0)
        if grad_kept is not None:
            grad += tl.load(grad_kept + following * UNITS + unit, is_linked, 0.0).to(grad.dtype)
        adjoint = scan_real(factor, grad, cut, carry)

        here = row * DRIVE_WIDTH + unit
        opening = _opening(drive + here + UNITS, mask, at_rest, SHARPNESS)
        grad_value = adjoint * REACH * opening
        value = tl.load(drive + here, mask, 0.0).to(grad.dtype)
        change = value - tl.load(kept + row * UNITS + unit, mask, 0.0)
        tl.store(grad_drive + here, grad_value, mask)
        tl.store(grad_drive + here + UNITS, grad_value * change * SHARPNESS * (1 - opening), mask)
        place = sequence * HIDDEN + OFFSET + unit + tl.zeros_like(step)
        tl.store(grad_initial + place, adjoint, (step == -1) & inside)
        carry = last_of(adjoint)
        top -= STEPS
