"""The Triton kernel, and the blocks it is built from.

A program loads a (steps, columns) tile with coalesced reads and splits it into even and odd
columns, (x, y). In a block of conjugate pairs they are re and im; in a block of real modes they
are two independent modes. Only `_times` knows the difference.
"""

import triton
import triton.language as tl

MAX_FUSED_INPUTS = tl.constexpr(4)  # their weights stay in registers


@triton.jit
def _times(
    a: tl.tensor, b: tl.tensor, x: tl.tensor, y: tl.tensor, COMPLEX: tl.constexpr
) -> tl.tuple:
    if COMPLEX:
        x, y = a * x - b * y, a * y + b * x
    else:
        x, y = a * x, b * y
    return x, y


# An element (λ, v) stands for the map h → λ·h + v, and combining composes two maps. λ is the same
# at every step, but a combined element holds a power of it, so it must travel in the tuple.
@triton.jit
def combine_complex(
    a1: tl.tensor,
    b1: tl.tensor,
    x1: tl.tensor,
    y1: tl.tensor,
    a2: tl.tensor,
    b2: tl.tensor,
    x2: tl.tensor,
    y2: tl.tensor,
) -> tl.tuple:
    a, b = _times(a2, b2, a1, b1, True)
    x, y = _times(a2, b2, x1, y1, True)
    return a, b, x + x2, y + y2


@triton.jit
def combine_real(
    a1: tl.tensor,
    b1: tl.tensor,
    x1: tl.tensor,
    y1: tl.tensor,
    a2: tl.tensor,
    b2: tl.tensor,
    x2: tl.tensor,
    y2: tl.tensor,
) -> tl.tuple:
    return a2 * a1, b2 * b1, a2 * x1 + x2, b2 * y1 + y2


@triton.jit
def _halves(tile: tl.tensor) -> tl.tuple:
    return tl.split(tl.reshape(tile, (tile.shape[0], tile.shape[1] // 2, 2)))


@triton.jit
def _interleave(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return tl.reshape(tl.join(x, y), (x.shape[0], 2 * x.shape[1]))


@triton.jit
def _square(a: tl.tensor, b: tl.tensor, times: tl.tensor, COMPLEX: tl.constexpr) -> tl.tuple:
    """λ^(2^times), in float64 because each squaring doubles the relative error."""
    wide_a, wide_b = a.to(tl.float64), b.to(tl.float64)
    while times > 0:
        wide_a, wide_b = _times(wide_a, wide_b, wide_a, wide_b, COMPLEX)
        times -= 1
    return wide_a.to(a.dtype), wide_b.to(b.dtype)


@triton.jit
def _scan_tile(
    factor: tl.tuple, carry: tl.tuple, drive: tl.tensor, lane: tl.tensor, COMPLEX: tl.constexpr
) -> tl.tuple:
    """Scan a tile. The carry enters through the first step, as it does in the plain loop."""
    x, y = _halves(drive)
    carried_x, carried_y = _times(factor[0], factor[1], carry[0], carry[1], COMPLEX)
    x, y = tl.where(lane == 0, x + carried_x, x), tl.where(lane == 0, y + carried_y, y)
    a, b = tl.broadcast_to(factor[0], x.shape), tl.broadcast_to(factor[1], x.shape)
    if COMPLEX:
        a, b, x, y = tl.associative_scan((a, b, x, y), 0, combine_complex)
    else:
        a, b, x, y = tl.associative_scan((a, b, x, y), 0, combine_real)
    return x, y


@triton.jit
def _sum_steps(x: tl.tensor, y: tl.tensor, keep: tl.tensor) -> tl.tuple:
    """Sum the kept steps. A product with the mask would let a dropped NaN through."""
    return (
        tl.sum(tl.where(keep, x, 0.0), 0, keep_dims=True),
        tl.sum(tl.where(keep, y, 0.0), 0, keep_dims=True),
    )


@triton.jit
def _sweep(
    pointers: tl.tuple,
    sizes: tl.tuple,
    place: tl.tuple,
    columns: tl.tensor,
    in_block: tl.tensor,
    COMPLEX: tl.constexpr,
    TASK: tl.constexpr,
    FUSED: tl.constexpr,
    STEPS: tl.constexpr,
) -> None:
    """Scan one block of columns through one chunk."""
    eigenvalues, source, weight, initial, carries, states, partner, totals = pointers
    steps, width, inputs, chunk_steps, chunks, reverse, has_initial, squarings = sizes
    sequence, chunk = place

    a, b = _halves(tl.load(eigenvalues + columns, in_block, 0.0))
    if TASK == "carry":
        a, b = _square(a, b, squarings, COMPLEX)
    if FUSED:
        weights: tl.tuple = ()
        for k in tl.static_range(MAX_FUSED_INPUTS):
            row_mask = in_block & (tl.full(columns.shape, k, tl.int32) < inputs)
            weights = weights + (tl.load(weight + k * width + columns, row_mask, 0.0),)

    zero = tl.zeros(columns.shape, a.dtype)
    start = zero
    if TASK != "summary":
        if chunk > 0:
            previous = sequence * (chunks - 1) + chunk - 1
            start = tl.load(carries + previous * width + columns, in_block, 0.0)
        elif has_initial != 0:
            start = tl.load(initial + sequence * width + columns, in_block, 0.0)
    carry_x, carry_y = _halves(start)
    total_x, total_y = _halves(zero)

    # Reversal is in the addresses: tl.associative_scan(reverse=True) has given wrong results.
    direction = 1 - 2 * reverse
    origin = sequence * steps + reverse * (steps - 1)
    lane = tl.arange(0, STEPS)[:, None]
    position = chunk * chunk_steps
    stop = tl.minimum(position + chunk_steps, steps)
    while position < stop:
        rows = origin + direction * (position + lane)
        in_time = position + lane < stop
        offsets = rows * width + columns
        if FUSED:
            drive = tl.load(source + rows * inputs, in_time, 0.0) * weights[0]
            for k in tl.static_range(1, MAX_FUSED_INPUTS):
                if k < inputs:
                    drive += tl.load(source + rows * inputs + k, in_time, 0.0) * weights[k]
        else:
            drive = tl.load(source + offsets, in_time & in_block, 0.0).to(a.dtype)

        x, y = _scan_tile((a, b), (carry_x, carry_y), drive, lane, COMPLEX)
        carry_x, carry_y = _sum_steps(x, y, lane == STEPS - 1)

        if TASK != "summary":
            tl.store(states + offsets, _interleave(x, y), in_time & in_block)
        if TASK == "adjoint":
            has_next = position + lane < tl.minimum(stop, steps - 1)
            p, q = _halves(tl.load(partner + offsets + direction * width, has_next & in_block, 0.0))
            if COMPLEX:
                q = -q
            x, y = _times(p, q, x, y, COMPLEX)
            sum_x, sum_y = _sum_steps(x, y, has_next)
            total_x, total_y = total_x + sum_x, total_y + sum_y
        position += STEPS

    # Every program has its own row of totals: no atomics, so results repeat bit for bit.
    own_row = totals + (sequence * chunks + chunk) * width + columns
    if TASK == "summary":
        tl.store(own_row, _interleave(carry_x, carry_y), in_block)
    if TASK == "adjoint":
        tl.store(own_row, _interleave(total_x, total_y), in_block)


# Only `width` is specialised, for aligned loads; the others would recompile for no gain.
@triton.jit(
    do_not_specialize=[
        "steps",
        "pairs",
        "inputs",
        "column_blocks",
        "chunk_steps",
        "chunks",
        "reverse",
        "has_initial",
        "squarings",
    ]
)
def sweep(
    eigenvalues: tl.tensor,
    source: tl.tensor,
    weight: tl.tensor,
    initial: tl.tensor,
    carries: tl.tensor,
    states: tl.tensor,
    partner: tl.tensor,
    totals: tl.tensor,
    steps: tl.tensor,
    width: tl.tensor,
    pairs: tl.tensor,
    inputs: tl.tensor,
    column_blocks: tl.tensor,
    chunk_steps: tl.tensor,
    chunks: tl.tensor,
    reverse: tl.tensor,
    has_initial: tl.tensor,
    squarings: tl.tensor,
    TASK: tl.constexpr,
    FUSED: tl.constexpr,
    STEPS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Run one of four tasks.

    - "states": store the states; chunks after the first start from ``carries``.
    - "adjoint": the same, and store each chunk's lagged product with ``partner`` in ``totals``.
    - "summary": scan each chunk from zero, and store only its last state in ``totals``.
    - "carry": "states" with ``λ^(2^squarings)``, which turns the summaries into the carries.
    """
    # Every offset derives from these 64-bit values, so none wraps at 2³¹.
    program = tl.program_id(0).to(tl.int64)
    row_size = tl.cast(width, tl.int64)
    block, segment = program % column_blocks, program // column_blocks
    place = (segment // chunks, segment % chunks)

    pointers = (eigenvalues, source, weight, initial, carries, states, partner, totals)
    sizes = (steps, row_size, inputs, chunk_steps, chunks, reverse, has_initial, squarings)
    offsets = tl.arange(0, COLUMNS)[None, :]
    pair_blocks = tl.cdiv(2 * pairs, COLUMNS)
    if block < pair_blocks:
        columns = block * COLUMNS + offsets
        _sweep(pointers, sizes, place, columns, columns < 2 * pairs, True, TASK, FUSED, STEPS)
    else:
        columns = 2 * pairs + (block - pair_blocks) * COLUMNS + offsets
        _sweep(pointers, sizes, place, columns, columns < row_size, False, TASK, FUSED, STEPS)
