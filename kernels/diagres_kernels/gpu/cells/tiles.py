"""What both kinds of bank do with a tile of (steps, units): find its rows, and scan it.

A program takes a few units of one sequence, a tile after another. Within a tile, steps combine as
maps ``h → factor·h + drive``. A cut also travels with each map, so that the state before it is
dropped by a selection: a factor of zero would let NaN through.

Every mode is handled as (re, im). A real one has no column for its imaginary part, which is zero.
"""

import triton
import triton.language as tl


@triton.jit
def locate(
    offsets: tl.tensor, start: tl.tensor, length: tl.tensor, reverse: tl.tensor, step: tl.tensor
) -> tl.tuple:
    """The rows of steps that are counted in the recurrence's own order, and which of them exist."""
    exists = (step >= 0) & (step < length)
    time = tl.where(reverse != 0, length - 1 - step, step)
    return start + tl.load(offsets + time, exists, 0), exists


@triton.jit
def is_cut(cuts: tl.tensor, row: tl.tensor, exists: tl.tensor) -> tl.tensor:
    found = tl.zeros(row.shape, tl.int1)
    if cuts is not None:
        found = tl.load(cuts + row, exists, 0) != 0
    return found


@triton.jit
def load_modes(at: tl.tensor, mask: tl.tensor, is_pair: tl.tensor, dtype: tl.constexpr) -> tl.tuple:
    return tl.load(at, mask, 0.0).to(dtype), tl.load(at + 1, mask & is_pair, 0.0).to(dtype)


@triton.jit
def store_modes(at: tl.tensor, value: tl.tuple, mask: tl.tensor, is_pair: tl.tensor) -> None:
    tl.store(at, value[0], mask)
    tl.store(at + 1, value[1], mask & is_pair)


@triton.jit
def last_of(tile: tl.tensor) -> tl.tensor:
    is_last = tl.arange(0, tile.shape[0])[:, None] == tile.shape[0] - 1
    return tl.sum(tl.where(is_last, tile, 0.0), 0, keep_dims=True)


@triton.jit
def times(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    """The product of two complex numbers, each as (re, im)."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@triton.jit
def _combine(p1, q1, x1, y1, cut1, p2, q2, x2, y2, cut2):  # type: ignore[no-untyped-def]
    p, q = times((p1, q1), (p2, q2))
    x, y = times((p2, q2), (x1, y1))
    return (
        p,
        q,
        tl.where(cut2 != 0, x2, x + x2),
        tl.where(cut2 != 0, y2, y + y2),
        tl.maximum(cut1, cut2),
    )


@triton.jit
def powers(factor: tl.tuple, STEPS: tl.constexpr) -> tl.tuple:
    """λ¹ to λ^STEPS, in float64: their error would be repeated in every tile, and add up."""
    zero = tl.zeros((STEPS, factor[0].shape[1]), tl.float64)
    elements = (zero + factor[0].to(tl.float64), zero + factor[1].to(tl.float64), zero, zero, zero)
    maps = tl.associative_scan(elements, 0, _combine)
    return maps[0].to(factor[0].dtype), maps[1].to(factor[0].dtype)


@triton.jit
def scan(
    factor: tl.tuple, factor_powers: tl.tuple, drive: tl.tuple, cut: tl.tensor, carry: tl.tuple
) -> tl.tuple:
    """The states of a tile, from ``carry``. A fixed factor comes with its `powers`."""
    zero = tl.zeros_like(drive[0])
    elements = (zero + factor[0], zero + factor[1], drive[0], drive[1], zero + cut.to(zero.dtype))
    p, q, x, y, flags = tl.associative_scan(elements, 0, _combine)
    carried = times((p, q), carry) if factor_powers is None else times(factor_powers, carry)
    return tl.where(flags != 0, x, x + carried[0]), tl.where(flags != 0, y, y + carried[1])
