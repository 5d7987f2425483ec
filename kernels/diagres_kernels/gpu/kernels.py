"""The Triton kernel.

A thread owns four adjacent columns, and walks a run of steps in registers. With one run a tile, no
thread meets another. With several, each first walks its run from zero, the runs exchange those
summaries to learn their starting states, and each walks again.
"""

# Tuples grow while Triton unrolls its loops.
# mypy: disable-error-code="assignment"

import triton
import triton.language as tl

from diagres_kernels.gpu._algebra import (
    add_products,
    conjugate,
    from_earlier_run,
    halves,
    join_runs,
    product,
    rounded,
    select,
    squared,
    step,
    tanh,
    whole,
)


@triton.jit
def _rows(
    matrix: tl.tensor, columns: tl.tensor, COUNT: tl.constexpr, WIDTH: tl.constexpr
) -> tl.tuple:
    rows: tl.tuple = ()
    for k in tl.static_range(COUNT):
        rows = rows + (tl.load(matrix + k * WIDTH + columns, columns < WIDTH, 0.0),)
    return rows


@triton.jit
def _eigenvalue_row(
    row: tl.tensor,
    columns: tl.tensor,
    keep: tl.tensor,
    other: tl.constexpr,
    COUNT: tl.constexpr,
    WIDTH: tl.constexpr,
    DTYPE: tl.constexpr,
) -> tl.tuple:
    """Load ``COUNT`` columns. Fewer than ``WIDTH`` are one real or complex number for all modes."""
    if COUNT == WIDTH:
        pair = halves(tl.load(row + columns, (columns < WIDTH) & keep, other).to(DTYPE))
    else:
        half = halves(columns)[0]
        even = tl.load(row, keep, other).to(DTYPE)
        odd = tl.load(row + 1, keep, other).to(DTYPE) if COUNT == 2 else even
        pair = (tl.broadcast_to(even, half.shape), tl.broadcast_to(odd, half.shape))
    return pair


# The sizes that vary from call to call must not cause compilations.
@triton.jit(
    do_not_specialize=["steps", "pairs", "chunk_steps", "chunks", "squarings", "owner_stride"]
)
def sweep(
    eigenvalues: tl.tensor,
    owners: tl.tensor,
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
    chunk_factors: tl.tensor,
    final: tl.tensor,
    partner: tl.tensor,
    history: tl.tensor,
    history_initial: tl.tensor,
    products: tl.tensor,
    probes: tl.tensor,
    sums: tl.tensor,
    readout: tl.tensor,
    outputs: tl.tensor,
    steps: tl.tensor,
    pairs: tl.tensor,
    chunk_steps: tl.tensor,
    chunks: tl.tensor,
    squarings: tl.tensor,
    owner_stride: tl.tensor,
    WIDTH: tl.constexpr,
    EIGENVALUE_WIDTH: tl.constexpr,
    KIND: tl.constexpr,
    IS_ADJOINT: tl.constexpr,
    IS_DOUBLE: tl.constexpr,
    INPUTS: tl.constexpr,
    PROBES: tl.constexpr,
    OUTPUTS: tl.constexpr,
    DIRECTION: tl.constexpr,
    LOG_RUNS: tl.constexpr,
    LOG_STEPS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Scan one block of columns through one chunk of one sequence. A pointer may be None.

    ``eigenvalues`` is (owners, 1 or time, EIGENVALUE_WIDTH). A sequence's owner is in ``owners``,
    or else is its own number times ``owner_stride``. Fixed eigenvalues are raised to
    ``2^squarings``, which is how summaries become carries. With ``IS_ADJOINT`` each step takes the
    conjugate of the eigenvalue of the step before it.

    The drive is ``source``, or ``source @ weight``; or with a ``lower`` layer and ``gains``, a
    cascade's tanh of both. A first chunk starts from ``initial``, and the others from ``carries``.

    It stores whichever of these it is given. There are no atomics, so results repeat.

        states          every state
        summaries       each chunk's last state
        chunk_factors   the product of each chunk's per-step eigenvalues
        final           each sequence's last state
        products        each state times the conjugate of the next step's ``history``, which
                        after the last step is ``history_initial`` or zero
        outputs         this block's part of ``h @ readoutᵀ``
        sums            the lagged product with ``partner``, then ``Σ probesᵀ h``
    """
    DTYPE: tl.constexpr = tl.float64 if IS_DOUBLE else tl.float32
    IS_COMPLEX: tl.constexpr = KIND == "complex"
    BLOCKS: tl.constexpr = (WIDTH + COLUMNS - 1) // COLUMNS
    RUNS: tl.constexpr = 2**LOG_RUNS
    STEPS: tl.constexpr = 2**LOG_STEPS
    block = tl.program_id(0) % BLOCKS
    segment = tl.program_id(0) // BLOCKS
    # Every offset derives from these 64-bit values, so none wraps at 2³¹.
    sequence = (segment // chunks).to(tl.int64)
    chunk = (segment % chunks).to(tl.int64)
    run = tl.arange(0, RUNS)[:, None]
    every_run = run >= 0
    columns = block * COLUMNS + tl.arange(0, COLUMNS)[None, :] + tl.zeros_like(run)
    inside = columns < WIDTH
    of_sequence = sequence * WIDTH + columns
    of_segment = segment.to(tl.int64) * WIDTH + columns
    is_pair = halves(columns)[0] < 2 * pairs
    zero = tl.zeros(columns.shape, DTYPE)

    owner = sequence * owner_stride
    if owners is not None:
        owner = tl.load(owners + sequence)
    leaps = ()
    if KIND == "fixed":
        mine = eigenvalues + owner * EIGENVALUE_WIDTH + tl.zeros_like(run)
        a, b = _eigenvalue_row(mine, columns, every_run, 0.0, EIGENVALUE_WIDTH, WIDTH, tl.float64)
        turn = tl.where(is_pair, -b if IS_ADJOINT else b, 0.0)
        power = squared((a, turn, tl.where(is_pair, a, b), is_pair), squarings)
        fixed_factor = rounded(power, every_run, DTYPE)
        for k in tl.static_range(LOG_RUNS):
            power = squared(power, 1 if k else LOG_STEPS)
            leaps = leaps + (rounded(power, run >= 2**k, DTYPE),)
    weights = _rows(weight, columns, INPUTS, WIDTH)
    readouts = _rows(readout, columns, OUTPUTS, WIDTH)

    start = zero
    if initial is not None:
        start = tl.load(initial + of_sequence, inside & (chunk == 0), 0.0)
    if carries is not None:
        earlier = (sequence * (chunks - 1) + chunk - 1) * WIDTH + columns
        start = tl.load(carries + earlier, inside & (chunk > 0), start)
    state = halves(start)
    carry = state
    straight = halves(zero)
    crossed = halves(zero)
    chunk_factor = (straight[0] + 1, straight[1] + (0 if IS_COMPLEX else 1))
    totals = ()
    for _ in tl.static_range(PROBES):
        totals = totals + (zero,)

    first = chunk * chunk_steps
    length = steps
    if lengths is not None:  # which the launcher cannot check without waiting for the device
        length = tl.minimum(tl.load(lengths + sequence), steps)
    count = tl.minimum(length - first, chunk_steps).to(chunk_steps.dtype)
    left = count
    first_row = sequence * steps + (0 if DIRECTION == 1 else steps - 1)
    last_row = first_row + DIRECTION * (steps - 1)
    tile_row = first_row + DIRECTION * first
    to_eigenvalue_row = (owner - sequence) * steps - (DIRECTION if IS_ADJOINT else 0)

    for TAIL in tl.static_range(2):  # whole tiles with no mask in time, then the last with one
        while left > (0 if TAIL else RUNS * STEPS):
            row = tile_row + DIRECTION * STEPS * run
            at = row * WIDTH + columns
            left_in_run = left - STEPS * run
            eigenvalue_at = eigenvalues + (row + to_eigenvalue_row) * EIGENVALUE_WIDTH
            factors = ()
            drives = ()
            partners = ()
            for j in tl.static_range(STEPS):  # all the loads come before any store
                is_step = left_in_run > j if TAIL else every_run
                here = row + DIRECTION * j
                shift = DIRECTION * j * WIDTH
                if KIND == "fixed":
                    factor = fixed_factor
                else:  # an adjoint's first step has no step before it, and takes zero
                    factor = _eigenvalue_row(
                        eigenvalue_at + DIRECTION * j * EIGENVALUE_WIDTH,
                        columns,
                        is_step & (here != first_row) if IS_ADJOINT and j == 0 else is_step,
                        0.0 if IS_ADJOINT and j == 0 else None,
                        EIGENVALUE_WIDTH,
                        WIDTH,
                        DTYPE,
                    )
                    factor = conjugate(factor, IS_COMPLEX and IS_ADJOINT)
                factors = factors + (factor,)

                if INPUTS:
                    drive = tl.load(source + here * INPUTS, is_step, 0.0) * weights[0]
                    for k in tl.static_range(1, INPUTS):
                        drive += tl.load(source + here * INPUTS + k, is_step, 0.0) * weights[k]
                else:
                    drive = tl.load(source + at + shift, inside & is_step).to(DTYPE)
                if lower is not None:
                    is_first = here == first_row
                    below = tl.load(lower_initial + of_sequence, inside & is_first, 0.0)
                    below = tl.load(lower + at + shift - WIDTH, inside & is_step & ~is_first, below)
                    drive += tl.load(gains) * below
                if gains is not None:
                    drive = tl.load(gains + 1) * tanh(drive)
                drives = drives + (halves(drive),)

                if partner is not None:
                    partners = partners + (halves(tl.load(partner + at + shift, inside & is_step)),)
                if history is not None:
                    following = history + at + shift + DIRECTION * WIDTH
                    if TAIL:  # only this trip can hold the last step
                        past = zero
                        is_last = here == last_row
                        if history_initial is not None:
                            past = tl.load(history_initial + of_sequence, inside & is_last, 0.0)
                        past = tl.load(following, inside & is_step & ~is_last, past)
                    else:
                        past = tl.load(following, inside)
                    partners = partners + (halves(past),)

            state = carry
            if RUNS > 1:
                state, carry = join_runs(factors, drives, leaps, carry, run, LOG_RUNS, KIND)
            for j in tl.static_range(STEPS):
                is_step = left_in_run > j if TAIL else every_run
                here = row + DIRECTION * j
                shift = DIRECTION * j * WIDTH
                if partner is not None:  # the state before this step meets this step's partner
                    straight = add_products(straight, state, partners[j], is_step)
                    crossed = add_products(crossed, (state[1], state[0]), partners[j], is_step)
                state = select(is_step, step(factors[j], state, drives[j], KIND), state)
                values = whole(state)
                if states is not None:
                    tl.store(states + at + shift, values, inside & is_step)
                if products is not None:
                    lagged = product(state, conjugate(partners[j], IS_COMPLEX), IS_COMPLEX)
                    if KIND == "fixed":
                        turned = product(state, conjugate(partners[j], True), True)
                        lagged = select(is_pair, turned, lagged)
                    tl.store(products + at + shift, whole(lagged), inside & is_step)
                if chunk_factors is not None:
                    grown = product(chunk_factor, factors[j], IS_COMPLEX)
                    chunk_factor = select(is_step, grown, chunk_factor)
                added = ()
                for k in tl.static_range(PROBES):
                    probe = tl.load(probes + here * PROBES + k, is_step, 0.0)
                    added = added + (tl.where(is_step, totals[k] + probe * values, totals[k]),)
                totals = added
                for k in tl.static_range(OUTPUTS):
                    part = tl.sum(tl.where(inside, values * readouts[k], 0.0), 1, keep_dims=True)
                    tl.store(outputs + (here * OUTPUTS + k) * BLOCKS + block, part, is_step)
            if RUNS == 1:
                carry = state
            tile_row += DIRECTION * RUNS * STEPS
            left -= RUNS * STEPS

    # The run that took the last step holds the last state.
    has_last = inside & (run == tl.maximum(count - 1, 0) % (RUNS * STEPS) // STEPS)
    if summaries is not None:
        tl.store(summaries + of_segment, whole(state), has_last)
    if chunk_factors is not None:
        for k in tl.static_range(LOG_RUNS):  # each run holds the product over its own steps
            others = from_earlier_run(chunk_factor, 2**k, True)
            chunk_factor = product(chunk_factor, others, IS_COMPLEX)
        tl.store(chunk_factors + of_segment, whole(chunk_factor), has_last)
    if final is not None:
        is_last_chunk = chunk == tl.maximum(length - 1, 0) // chunk_steps
        tl.store(final + of_sequence, whole(state), has_last & is_last_chunk)
    if partner is not None:
        re = tl.where(is_pair, straight[0] + straight[1], straight[0])
        totals = (whole((re, tl.where(is_pair, crossed[0] - crossed[1], straight[1]))),) + totals
    for k in tl.static_range(len(totals)):
        total = zero + tl.sum(totals[k], 0, keep_dims=True)
        of_sum = (segment.to(tl.int64) * len(totals) + k) * WIDTH + columns
        tl.store(sums + of_sum, total, inside & (run == 0))
