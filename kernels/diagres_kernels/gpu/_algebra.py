"""The recurrence's arithmetic, on tiles of (runs, columns) in registers.

Columns are split into even and odd, (x, y): the parts of a conjugate pair, or two real modes. A
factor is what multiplies them, and the compile-time ``KIND`` says how:

    "real"      (p, s)               maps (x, y) to (p·x, s·y)
    "complex"   (p, q)               maps (x, y) to (p·x - q·y, p·y + q·x)
    "fixed"     (p, q, s, is_pair)   is "complex" where is_pair, and there s = p; elsewhere "real"

The first two change at each step, and the last does not.
"""

# Tuples grow while Triton unrolls its loops.
# mypy: disable-error-code="assignment"

import triton
import triton.language as tl


@triton.jit
def halves(tile: tl.tensor) -> tl.tuple:
    return tl.split(tl.reshape(tile, (tile.shape[0], tile.shape[1] // 2, 2)))


@triton.jit
def whole(state: tl.tuple) -> tl.tensor:
    return tl.reshape(tl.join(state[0], state[1]), (state[0].shape[0], 2 * state[0].shape[1]))


@triton.jit
def select(keep: tl.tensor, a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return tl.where(keep, a[0], b[0]), tl.where(keep, a[1], b[1])


@triton.jit
def step(factor: tl.tuple, state: tl.tuple, drive: tl.tuple, KIND: tl.constexpr) -> tl.tuple:
    """The recurrence: factor·state + drive."""
    x, y = state
    u, v = drive
    if KIND == "real":
        p, s = factor
    elif KIND == "complex":
        p, q = factor
        s = p
        u = tl.fma(-q, y, u)
        v = tl.fma(q, x, v)
    else:  # real modes skip the terms in q, so that a NaN stays in its own mode
        p, q, s, is_pair = factor
        u = tl.where(is_pair, tl.fma(-q, y, u), u)
        v = tl.where(is_pair, tl.fma(q, x, v), v)
    return tl.fma(p, x, u), tl.fma(s, y, v)


@triton.jit
def product(a: tl.tuple, b: tl.tuple, IS_COMPLEX: tl.constexpr) -> tl.tuple:
    if IS_COMPLEX:
        result = (a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0])
    else:
        result = (a[0] * b[0], a[1] * b[1])
    return result


@triton.jit
def conjugate(a: tl.tuple, IS_COMPLEX: tl.constexpr) -> tl.tuple:
    return a[0], -a[1] if IS_COMPLEX else a[1]


@triton.jit
def squared(factor: tl.tuple, times: tl.tensor) -> tl.tuple:
    """Square a fixed factor again and again. Each time doubles its relative error."""
    p, q, s, is_pair = factor
    done = 0
    while done < times:
        cross = q * q
        q = tl.where(is_pair, 2 * p * q, q)
        p = p * p - cross
        s = s * s - cross
        done += 1
    return p, q, s, is_pair


@triton.jit
def rounded(factor: tl.tuple, keep: tl.tensor, DTYPE: tl.constexpr) -> tl.tuple:
    """A fixed factor as ``DTYPE`` in the runs to ``keep``, and zero in the others."""
    p = tl.where(keep, factor[0].to(DTYPE), 0.0)
    q = tl.where(keep, factor[1].to(DTYPE), 0.0)
    s = tl.where(keep, factor[2].to(DTYPE), 0.0)
    return p, q, s, factor[3]


@triton.jit
def from_earlier_run(pair: tl.tuple, DISTANCE: tl.constexpr, WRAPS: tl.constexpr) -> tl.tuple:
    """Give each run the values of the run ``DISTANCE`` before it.

    The first runs get those of the last if it ``WRAPS``, and otherwise keep theirs.

    A flat gather is one trip through shared memory. Along an axis, Triton would make two, to
    bring the runs into one warp and back.
    """
    tile = whole(pair)
    SIZE: tl.constexpr = tile.shape[0] * tile.shape[1]
    places = tl.arange(0, SIZE)
    sources = places - DISTANCE * tile.shape[1]
    sources = sources & (SIZE - 1) if WRAPS else tl.where(sources < 0, places, sources)
    return halves(tl.reshape(tl.gather(tl.reshape(tile, (SIZE,)), sources, 0), tile.shape))


@triton.jit
def join_runs(
    factors: tl.tuple,
    drives: tl.tuple,
    leaps: tl.tuple,
    carry: tl.tuple,
    run: tl.tensor,
    LOG_RUNS: tl.constexpr,
    KIND: tl.constexpr,
) -> tl.tuple:
    """Return the state before each run, and the next carry, which only run 0 holds.

    Each run is walked from zero, and the first from ``carry``. Round k then adds to each run the
    share of the run 2^k before it, so the stretch that a run has heard from doubles. A leap is the
    factor over that stretch. Fixed ``leaps`` are known beforehand, so only states are exchanged,
    and they are zero in the runs that have nothing more to hear.
    """
    state = select(run == 0, carry, (0.0, 0.0))
    for j in tl.static_range(len(drives)):
        state = step(factors[j], state, drives[j], KIND)
    leap = factors[0]
    if KIND != "fixed":
        for j in tl.static_range(1, len(factors)):
            leap = product(leap, factors[j], KIND == "complex")
    for k in tl.static_range(LOG_RUNS):
        earlier = from_earlier_run(state, 2**k, False)
        if KIND == "fixed":
            state = step(leaps[k], earlier, state, KIND)
        else:
            state = select(run >= 2**k, step(leap, earlier, state, KIND), state)
            leap = product(leap, from_earlier_run(leap, 2**k, False), KIND == "complex")
    rotated = from_earlier_run(state, 1, True)
    # Mixed with the states, the carry keeps their layout. Alone, Triton converts it on each trip.
    return select(run == 0, carry, rotated), select(run == 0, rotated, state)


@triton.jit
def add_products(sums: tl.tuple, a: tl.tuple, b: tl.tuple, keep: tl.tensor) -> tl.tuple:
    """A product with the mask would let a dropped NaN through."""
    return (
        tl.where(keep, tl.fma(a[0], b[0], sums[0]), sums[0]),
        tl.where(keep, tl.fma(a[1], b[1], sums[1]), sums[1]),
    )


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    """Lambert's fraction near zero, where the exponential form would cancel."""
    LEVELS: tl.constexpr = 8 if x.dtype == tl.float64 else 4
    top, bottom = tl.full(x.shape, 1, x.dtype), tl.full(x.shape, 2 * LEVELS + 1, x.dtype)
    for k in tl.static_range(LEVELS - 1, -1, -1):
        top, bottom = bottom, (2 * k + 1) * bottom + x * x * top
    decay, is_small = tl.exp(-2 * tl.abs(x)), tl.abs(x) < 0.5
    far = tl.where(x < 0, decay - 1, 1 - decay)
    return tl.where(is_small, x * top, far) / tl.where(is_small, bottom, 1 + decay)
