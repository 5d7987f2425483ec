"""A bank of fixed modes: ``h[t] = λ·h[t-1] + gain·value``. The spectrum gives λ and the gain."""

import triton
import triton.language as tl

from diagres_kernels import cells
from diagres_kernels.gpu.cells.tiles import (
    is_cut,
    last_of,
    load_modes,
    locate,
    powers,
    scan,
    store_modes,
    times,
)

_MAX_LOG_DECAY = tl.constexpr(cells.MAX_LOG_DECAY)
_MIN_DECAY = tl.constexpr(cells.MIN_DECAY)


@triton.jit
def _exp(x: tl.tensor) -> tl.tensor:
    """Correctly rounded. A GPU's own float32 version would blur a decay of 1e-4 by a thousandth."""
    return tl.exp(x.to(tl.float64)).to(x.dtype)


@triton.jit
def _modes(log_decay: tl.tensor, turn: tl.tensor) -> tl.tuple:
    """The decay, the eigenvalue and the gain."""
    clipped = tl.where(log_decay > _MAX_LOG_DECAY, _MAX_LOG_DECAY, log_decay)
    decay = _exp(clipped) + tl.full((1, 1), _MIN_DECAY, log_decay.dtype)
    modulus, phase = _exp(-decay), (turn * decay).to(tl.float64)
    eigenvalue = (modulus * tl.cos(phase).to(decay.dtype), modulus * tl.sin(phase).to(decay.dtype))
    return decay, eigenvalue, tl.sqrt((1 - _exp(-2 * decay)).to(tl.float64)).to(decay.dtype)


@triton.jit
def _compress(x: tl.tensor) -> tl.tensor:
    """``±log(1 + |x|)``. The quotient makes up for the rounding of the sum."""
    total = 1 + tl.abs(x)
    added = tl.where(total == 1, 1.0, total - 1)
    return tl.where(total == 1, x, tl.log(total) * (x / added))


@triton.jit
def _expand(x: tl.tensor, LIMIT: tl.constexpr) -> tl.tensor:
    """Undo `_compress`, in the same way."""
    size = tl.where(tl.abs(x) > LIMIT, LIMIT, tl.abs(x)).to(tl.float64)
    total = tl.exp(size)
    found = tl.where(
        total == 1, size, (total - 1) * (size / tl.log(tl.where(total == 1, 2.0, total)))
    )
    return tl.where(x < 0, -found, found).to(x.dtype)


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
    LIMIT: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank`. ``LIMIT`` is None unless the bank is compressed."""
    MODES: tl.constexpr = UNITS - PAIRS
    BLOCKS: tl.constexpr = (MODES + BLOCK - 1) // BLOCK
    WIDE: tl.constexpr = spectrum.dtype.element_ty
    sequence = (tl.program_id(0) // BLOCKS).to(tl.int64)
    mode = tl.program_id(0) % BLOCKS * BLOCK + tl.arange(0, BLOCK)[None, :]
    inside, is_pair, unit = mode < MODES, mode < PAIRS, mode + tl.minimum(mode, PAIRS)
    start, length = sequence * stride, tl.load(lengths + sequence)

    turn = tl.load(spectrum + OFFSET + MODES + mode, is_pair, 0.0)
    _, eigenvalue, gain = _modes(tl.load(spectrum + OFFSET + mode, inside, 0.0), turn)
    leaps = powers(eigenvalue, STEPS)
    re, im = load_modes(initial + sequence * HIDDEN + OFFSET + unit, inside, is_pair, WIDE)
    if LIMIT is not None:
        re, im = _expand(re, LIMIT), _expand(im, LIMIT)

    done = length * 0
    while done < length:
        row, exists = locate(offsets, start, length, reverse, done + tl.arange(0, STEPS)[:, None])
        mask, cut = exists & inside, is_cut(cuts, row, exists)
        value = load_modes(drive + row * DRIVE_WIDTH + unit, mask, is_pair, WIDE)
        after = scan(eigenvalue, leaps, (gain * value[0], gain * value[1]), cut, (re, im))
        store_modes(kept + row * UNITS + unit, after, mask, is_pair)
        re, im = last_of(after[0]), last_of(after[1])
        if LIMIT is not None:
            after = (_compress(after[0]), _compress(after[1]))
        store_modes(states + row * HIDDEN + OFFSET + unit, after, mask, is_pair)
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
    initial: tl.tensor,
    kept: tl.tensor,
    grad_states: tl.tensor,
    grad_kept: tl.tensor,
    grad_drive: tl.tensor,
    grad_initial: tl.tensor,
    grad_spectrum: tl.tensor,
    OFFSET: tl.constexpr,
    UNITS: tl.constexpr,
    HIDDEN: tl.constexpr,
    DRIVE_WIDTH: tl.constexpr,
    PAIRS: tl.constexpr,
    LIMIT: tl.constexpr,
    STEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank_backward`.

    ``adjoint[t] = grad[t] + conj(λ)·adjoint[t+1]``, and goes on to t = -1, where it is the gradient
    of the initial state.
    """
    MODES: tl.constexpr = UNITS - PAIRS
    BLOCKS: tl.constexpr = (MODES + BLOCK - 1) // BLOCK
    WIDE: tl.constexpr = spectrum.dtype.element_ty
    sequence = (tl.program_id(0) // BLOCKS).to(tl.int64)
    mode = tl.program_id(0) % BLOCKS * BLOCK + tl.arange(0, BLOCK)[None, :]
    inside, is_pair, unit = mode < MODES, mode < PAIRS, mode + tl.minimum(mode, PAIRS)
    start, length = sequence * stride, tl.load(lengths + sequence)

    log_decay = tl.load(spectrum + OFFSET + mode, inside, 0.0)
    turn = tl.load(spectrum + OFFSET + MODES + mode, is_pair, 0.0)
    decay, eigenvalue, gain = _modes(log_decay, turn)
    conjugate = (eigenvalue[0], -eigenvalue[1])
    leaps = powers(conjugate, STEPS)
    place = sequence * HIDDEN + OFFSET
    first = load_modes(initial + place + unit, inside, is_pair, WIDE)
    slopes = (tl.full((1, BLOCK), 1, WIDE), tl.full((1, BLOCK), 1, WIDE))  # of the expansion
    if LIMIT is not None:
        given = first
        first = (_expand(given[0], LIMIT), _expand(given[1], LIMIT))
        slopes = (
            tl.where(tl.abs(given[0]) > LIMIT, 0.0, 1 + tl.abs(first[0])),
            tl.where(tl.abs(given[1]) > LIMIT, 0.0, 1 + tl.abs(first[1])),
        )

    re, im = tl.zeros((1, BLOCK), WIDE), tl.zeros((1, BLOCK), WIDE)
    sum_re, sum_im = tl.zeros((STEPS, BLOCK), WIDE), tl.zeros((STEPS, BLOCK), WIDE)
    sum_gain = tl.zeros((STEPS, BLOCK), WIDE)
    top = length - 1
    while top >= -1:
        step = top - tl.arange(0, STEPS)[:, None]
        row, exists = locate(offsets, start, length, reverse, step)
        mask = exists & inside
        grad = load_modes(grad_states + row * HIDDEN + OFFSET + unit, mask, is_pair, WIDE)
        if LIMIT is not None:
            state = load_modes(kept + row * UNITS + unit, mask, is_pair, WIDE)
            grad = (grad[0] / (1 + tl.abs(state[0])), grad[1] / (1 + tl.abs(state[1])))
        if grad_kept is not None:
            more = load_modes(grad_kept + row * UNITS + unit, mask, is_pair, WIDE)
            grad = (grad[0] + more[0], grad[1] + more[1])
        following, follows = locate(offsets, start, length, reverse, step + 1)
        adjoint = scan(conjugate, leaps, grad, is_cut(cuts, following, follows), (re, im))

        here = row * DRIVE_WIDTH + unit
        store_modes(grad_drive + here, (gain * adjoint[0], gain * adjoint[1]), mask, is_pair)
        at_start = (slopes[0] * adjoint[0], slopes[1] * adjoint[1])
        store_modes(
            grad_initial + place + unit + 0 * step, at_start, (step == -1) & inside, is_pair
        )

        value = load_modes(drive + here, mask, is_pair, WIDE)
        sum_gain += tl.where(mask, adjoint[0] * value[0] + adjoint[1] * value[1], 0.0)
        earlier, has_earlier = locate(offsets, start, length, reverse, step - 1)
        before = load_modes(kept + earlier * UNITS + unit, has_earlier & inside, is_pair, WIDE)
        before_re = tl.where(has_earlier, before[0], first[0])
        before_im = tl.where(has_earlier, before[1], first[1])
        product = times(adjoint, (before_re, -before_im))
        is_linked = mask & ~is_cut(cuts, row, exists)
        sum_re += tl.where(is_linked, product[0], 0.0)
        sum_im += tl.where(is_linked, product[1], 0.0)
        re, im = last_of(adjoint[0]), last_of(adjoint[1])
        top -= STEPS

    # The chain rule through `_modes`: λ's gradient times conj(λ) is that of (-decay, phase).
    grad_eigenvalue = (tl.sum(sum_re, 0, keep_dims=True), tl.sum(sum_im, 0, keep_dims=True))
    grad_log_modulus, grad_phase = times(grad_eigenvalue, conjugate)
    through_gain = tl.sum(sum_gain, 0, keep_dims=True) * _exp(-2 * decay) / gain
    grad_decay = grad_phase * turn - grad_log_modulus + through_gain
    is_clipped = log_decay > _MAX_LOG_DECAY
    grad_log_decay = grad_decay * _exp(tl.where(is_clipped, 0.0, log_decay))
    tl.store(grad_spectrum + place + mode, tl.where(is_clipped, 0.0, grad_log_decay), inside)
    tl.store(grad_spectrum + place + MODES + mode, grad_phase * decay, is_pair)
