"""The Triton kernel.

A thread owns four adjacent columns, and walks a run of steps in registers. With one run a tile, no
thread meets another. With several, each first walks its run from zero, an associative scan of those
summaries gives every run its starting state, and it walks again.

Columns are split into even and odd, (x, y): the parts of a conjugate pair, or two real modes.
"""

# Tuples grow while Triton unrolls its loops.
# mypy: disable-error-code="assignment"

import triton
import triton.language as tl


@triton.jit
def _halves(tile: tl.tensor) -> tl.tuple:
    return tl.split(tl.reshape(tile, (tile.shape[0], tile.shape[1] // 2, 2)))


@triton.jit
def _whole(state: tl.tuple) -> tl.tensor:
    return tl.reshape(tl.join(state[0], state[1]), (state[0].shape[0], 2 * state[0].shape[1]))


@triton.jit
def _step(factor: tl.tuple, state: tl.tuple, drive: tl.tuple) -> tl.tuple:
    """The recurrence. A factor (p, q, s) maps (x, y) to (p·x - q·y, s·y + q·x).

    A pair has p = s. Real modes have q = 0, and skip its terms so that a NaN stays in its own mode.
    """
    p, q, s = factor
    x, y = state
    u = tl.where(q != 0, tl.fma(-q, y, drive[0]), drive[0])
    v = tl.where(q != 0, tl.fma(q, x, drive[1]), drive[1])
    return tl.fma(p, x, u), tl.fma(s, y, v)


@triton.jit
def _product(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    cross = a[1] * b[1]
    return a[0] * b[0] - cross, a[0] * b[1] + a[1] * b[2], a[2] * b[2] - cross


@triton.jit
def _power(factor: tl.tuple, squarings: tl.tensor) -> tl.tuple:
    """In float64, because each squaring doubles the relative error."""
    p, q, s = factor[0].to(tl.float64), factor[1].to(tl.float64), factor[2].to(tl.float64)
    done = 0
    while done < squarings:
        p, q, s = _product((p, q, s), (p, q, s))
        done += 1
    return p.to(factor[0].dtype), q.to(factor[0].dtype), s.to(factor[0].dtype)


# An element is two maps h → factor·h + (x, y): that of some runs, and that of all but their last.
# The factor is the same for every run, but a combined element holds a power, so it must travel.
# fmt: off
@triton.jit
def combine(  # type: ignore[no-untyped-def]
    p1, q1, s1, x1, y1, _p1, _q1, _s1, _x1, _y1,
    p2, q2, s2, x2, y2, _p2, _q2, _s2, _x2, _y2,
):
    p, q, s = _product((p1, q1, s1), (p2, q2, s2))
    x, y = _step((p2, q2, s2), (x1, y1), (x2, y2))
    _p, _q, _s = _product((p1, q1, s1), (_p2, _q2, _s2))
    _x, _y = _step((_p2, _q2, _s2), (x1, y1), (_x2, _y2))
    return p, q, s, x, y, _p, _q, _s, _x, _y
# fmt: on


@triton.jit
def _join_runs(
    factor: tl.tuple, leap: tl.tuple, carry: tl.tuple, drives: tl.tuple, run: tl.tensor
) -> tl.tuple:
    """Return the state before each run, and the state after the last."""
    state = (tl.where(run == 0, carry[0], 0.0), tl.where(run == 0, carry[1], 0.0))
    for j in tl.static_range(len(drives)):
        state = _step(factor, state, drives[j])
    zero = tl.zeros_like(state[0])
    elements = (leap[0], leap[1], leap[2], state[0], state[1], zero + 1, zero, zero + 1, zero, zero)
    maps = tl.associative_scan(elements, 0, combine)
    is_last = run == run.shape[0] - 1
    return (
        (tl.where(run == 0, carry[0], maps[8]), tl.where(run == 0, carry[1], maps[9])),
        (
            zero + tl.sum(tl.where(is_last, maps[3], 0.0), 0, keep_dims=True),
            zero + tl.sum(tl.where(is_last, maps[4], 0.0), 0, keep_dims=True),
        ),
    )


@triton.jit
def _tanh(x: tl.tensor) -> tl.tensor:
    """Lambert's fraction near zero, where the exponential form would cancel."""
    LEVELS: tl.constexpr = 8 if x.dtype == tl.float64 else 4
    top, bottom = tl.full(x.shape, 1, x.dtype), tl.full(x.shape, 2 * LEVELS + 1, x.dtype)
    for k in tl.static_range(LEVELS - 1, -1, -1):
        top, bottom = bottom, (2 * k + 1) * bottom + x * x * top
    decay, is_small = tl.exp(-2 * tl.abs(x)), tl.abs(x) < 0.5
    far = tl.where(x < 0, decay - 1, 1 - decay)
    return tl.where(is_small, x * top, far) / tl.where(is_small, bottom, 1 + decay)


@triton.jit
def _rows(
    matrix: tl.tensor, columns: tl.tensor, COUNT: tl.constexpr, WIDTH: tl.constexpr
) -> tl.tuple:
    rows: tl.tuple = ()
    for k in tl.static_range(COUNT):
        rows = rows + (tl.load(matrix + k * WIDTH + columns, columns < WIDTH, 0.0),)
    return rows


# The sizes that vary from call to call must not cause compilations.
@triton.jit(do_not_specialize=["steps", "pairs", "chunk_steps", "chunks", "squarings"])
def sweep(
    eigenvalues: tl.tensor,
    source: tl.tensor,
    weight: tl.tensor,
    lower: tl.tensor,
    lower_initial: tl.tensor,
    gains: tl.tensor,
    initial: tl.tensor,
    carries: tl.tensor,
    lengths: tl.tensor,
    states: tl.tensor,
    summaries: tl.tensor,
    final: tl.tensor,
    partner: tl.tensor,
    probes: tl.tensor,
    sums: tl.tensor,
    readout: tl.tensor,
    outputs: tl.tensor,
    steps: tl.tensor,
    pairs: tl.tensor,
    chunk_steps: tl.tensor,
    chunks: tl.tensor,
    squarings: tl.tensor,
    WIDTH: tl.constexpr,
    INPUTS: tl.constexpr,
    PROBES: tl.constexpr,
    OUTPUTS: tl.constexpr,
    DIRECTION: tl.constexpr,
    RUNS: tl.constexpr,
    LOG_STEPS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Scan one block of columns through one chunk of one sequence. A pointer may be None.

    The drive is ``source``, or ``source @ weight``; or with a ``lower`` layer and ``gains``, a
    cascade's tanh of both. A first chunk starts from ``initial``, and the others from ``carries``.
    The eigenvalues are raised to ``2^squarings``, which is how summaries become carries.

    It stores whichever of these it is given: ``states``; each chunk's last in ``summaries``; each
    sequence's in ``final``; ``outputs``, this block's part of ``h @ readoutᵀ``; and in ``sums`` the
    lagged product with ``partner``, then ``Σ probesᵀ h``. There are no atomics, so results repeat.
    """
    BLOCKS: tl.constexpr = (WIDTH + COLUMNS - 1) // COLUMNS
    STEPS: tl.constexpr = 2**LOG_STEPS
    block, segment = tl.program_id(0) % BLOCKS, tl.program_id(0) // BLOCKS
    # Every offset derives from these 64-bit values, so none wraps at 2³¹.
    sequence, chunk = (segment // chunks).to(tl.int64), (segment % chunks).to(tl.int64)
    run = tl.arange(0, RUNS)[:, None]
    columns = block * COLUMNS + tl.arange(0, COLUMNS)[None, :] + tl.zeros_like(run)
    inside, own = columns < WIDTH, sequence * WIDTH + columns

    a, b = _halves(tl.load(eigenvalues + columns, inside, 0.0))
    is_pair = _halves(columns)[0] < 2 * pairs
    factor = _power((a, tl.where(is_pair, b, 0.0), tl.where(is_pair, a, b)), squarings)
    leap = _power(factor, LOG_STEPS) if RUNS > 1 else factor
    weights, readouts = (
        _rows(weight, columns, INPUTS, WIDTH),
        _rows(readout, columns, OUTPUTS, WIDTH),
    )
    zero = tl.zeros(columns.shape, a.dtype)
    start = zero
    if initial is not None:
        start = tl.load(initial + own, inside & (chunk == 0), 0.0)
    if carries is not None:
        earlier = (sequence * (chunks - 1) + chunk - 1) * WIDTH + columns
        start = tl.load(carries + earlier, inside & (chunk > 0), start)
    carry, straight, crossed = _halves(start), _halves(zero), _halves(zero)
    state, totals = carry, ()
    for _ in tl.static_range(PROBES):
        totals = totals + (zero,)

    first, length = chunk * chunk_steps, steps
    if lengths is not None:
        length = tl.load(lengths + sequence)
    count = tl.minimum(length - first, chunk_steps).to(chunk_steps.dtype)
    left = count
    # Reversal is in the addresses: tl.associative_scan(reverse=True) has given wrong results.
    row = (
        sequence * steps
        + (first if DIRECTION == 1 else steps - 1 - first)
        + DIRECTION * STEPS * run
    )

    for TAIL in tl.static_range(2):  # whole tiles with no mask in time, then the last with one
        while left > (0 if TAIL else RUNS * STEPS):
            at, mine = row * WIDTH + columns, left - STEPS * run
            drives, partners = (), ()
            for j in tl.static_range(STEPS):  # all the loads come before any store
                is_real = mine > j if TAIL else run >= 0
                here, shift = row + DIRECTION * j, DIRECTION * j * WIDTH
                if INPUTS:
                    drive = tl.load(source + here * INPUTS, is_real, 0.0) * weights[0]
                    for k in tl.static_range(1, INPUTS):
                        drive += tl.load(source + here * INPUTS + k, is_real, 0.0) * weights[k]
                else:
                    drive = tl.load(source + at + shift, inside & is_real).to(a.dtype)
                if lower is not None:
                    is_first = here == sequence * steps
                    below = tl.load(lower_initial + own, inside & is_first, 0.0)
                    below = tl.load(lower + at + shift - WIDTH, inside & is_real & ~is_first, below)
                    drive += tl.load(gains) * below
                if gains is not None:
                    drive = tl.load(gains + 1) * _tanh(drive)
                drives = drives + (_halves(drive),)
                if partner is not None:
                    partners = partners + (
                        _halves(tl.load(partner + at + shift, inside & is_real)),
                    )

            state = carry
            if RUNS > 1:
                state, carry = _join_runs(factor, leap, carry, drives, run)
            for j in tl.static_range(STEPS):
                is_real = mine > j if TAIL else run >= 0
                here, after = row + DIRECTION * j, _step(factor, state, drives[j])
                if partner is not None:  # the state before this step meets this step's partner
                    straight = _add_products(straight, state, partners[j], is_real)
                    crossed = _add_products(crossed, (state[1], state[0]), partners[j], is_real)
                state = (
                    tl.where(is_real, after[0], state[0]),
                    tl.where(is_real, after[1], state[1]),
                )
                values = _whole(state)
                if states is not None:
                    tl.store(states + at + DIRECTION * j * WIDTH, values, inside & is_real)
                added = ()
                for k in tl.static_range(PROBES):
                    probe = tl.load(probes + here * PROBES + k, is_real, 0.0)
                    added = added + (tl.where(is_real, totals[k] + probe * values, totals[k]),)
                totals = added
                for k in tl.static_range(OUTPUTS):
                    part = tl.sum(tl.where(inside, values * readouts[k], 0.0), 1, keep_dims=True)
                    tl.store(outputs + (here * OUTPUTS + k) * BLOCKS + block, part, is_real)
            if RUNS == 1:
                carry = state
            row, left = row + DIRECTION * RUNS * STEPS, left - RUNS * STEPS

    # The run that took the last step holds the last state.
    has_last = inside & (run == tl.maximum(count - 1, 0) % (RUNS * STEPS) // STEPS)
    if summaries is not None:
        tl.store(summaries + segment.to(tl.int64) * WIDTH + columns, _whole(state), has_last)
    if final is not None:
        tl.store(
            final + own,
            _whole(state),
            has_last & (chunk == tl.maximum(length - 1, 0) // chunk_steps),
        )
    if partner is not None:
        re = tl.where(is_pair, straight[0] + straight[1], straight[0])
        totals = (_whole((re, tl.where(is_pair, crossed[0] - crossed[1], straight[1]))),) + totals
    for k in tl.static_range(len(totals)):
        total = zero + tl.sum(totals[k], 0, keep_dims=True)
        tl.store(
            sums + (segment.to(tl.int64) * len(totals) + k) * WIDTH + columns,
            total,
            inside & (run == 0),
        )


@triton.jit
def _add_products(sums: tl.tuple, a: tl.tuple, b: tl.tuple, keep: tl.tensor) -> tl.tuple:
    """A product with the mask would let a dropped NaN through."""
    return (
        tl.where(keep, tl.fma(a[0], b[0], sums[0]), sums[0]),
        tl.where(keep, tl.fma(a[1], b[1], sums[1]), sums[1]),
    )
