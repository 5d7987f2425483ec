"""The Numba kernels of the linear scan.

`sweep` is their only loop over time. It advances one vector of modes through a few steps in
registers, stores the states if asked to, and hands that tile of them to a *sink*, which reduces
it. Batch and time are flattened into rows. A sink's sums have an axis for the threads' shares.
"""

from collections.abc import Callable
from typing import NamedTuple

from numba import types
from numba.extending import overload
from numpy import ndarray

from diagres_kernels.cpu import denormals, jit, simd
from diagres_kernels.cpu.simd import fma, lanes_of, load, splat, store, swap_pairs, zeros
from diagres_kernels.cpu.threads import Team, delegated, share_of

TILE_ROWS = 8
_STATE, _GAIN = range(2)  # the rows of a thread's scratch


class Tile(NamedTuple):
    """Where a tile of states belongs: rows ``row + i * direction``, and ``size`` columns."""

    row: int
    rows: int
    direction: int
    column: int
    size: int
    paired: int  # how many of its columns belong to conjugate pairs


class PerStep(NamedTuple):
    """Where each step finds its eigenvalues, when they are not the same for all."""

    owners: ndarray  # which sequence of eigenvalues each sequence of x reads
    steps: int  # rows in one sequence of x
    varies_in_time: bool  # if not, a sequence of eigenvalues is a single row
    is_adjoint: bool  # each step takes the conjugates of the step before it
    height: int  # the rows of a tile, up to TILE_ROWS
    streams: bool  # the results are aligned whole vectors, and too many for the caches


class Products(NamedTuple):
    """Store each state times the conjugate of the next row of ``partner``."""

    partner: ndarray
    beyond: ndarray  # for each sequence, what stands in for the row after its last
    steps: int  # rows in one sequence
    out: ndarray
    streams: bool


class Correlate(NamedTuple):
    """Sum the states' products with the next row of ``partner``."""

    partner: ndarray
    steps: int  # rows in one sequence
    sums: ndarray  # Σ h·p and Σ h·swap(p), the two halves of a complex product


class Probe(NamedTuple):
    """Sum ``probes[row]ᵀ h[row]`` with Kahan's compensation, so the error does not grow with T."""

    probes: ndarray
    sums: ndarray  # two rows a probe: the sum, and what rounding has left out of it


class ReadOut(NamedTuple):
    """Store ``h[row] @ weightᵀ``."""

    weight: ndarray
    out: ndarray
    partial: ndarray  # (outputs * TILE_ROWS, lanes): lanes are added up after the last column


Sink = Products | Correlate | Probe | ReadOut


@jit.inline
def _prefetch(array: ndarray, tile: Tile, i: int) -> None:
    """Fetch the next tiles' rows in the order of their addresses, one vector at each step."""
    lowest = tile.row if tile.direction > 0 else tile.row - tile.rows + 1
    ahead = lowest + TILE_ROWS * tile.direction
    simd.prefetch(array, ahead, tile.column * tile.rows + i * lanes_of(array))


@jit.inline
def _put(array: ndarray, tile: Tile, i: int, value: simd.Vector, streams: bool) -> None:
    row = tile.row + i * tile.direction
    if streams:
        simd.stream(array, row, tile.column, value)
    else:
        store(array, row, tile.column, tile.size, value)
        _prefetch(array, tile, i)


@jit.inline
def _times(
    straight: simd.Vector, crossed: simd.Vector, state: simd.Vector, drive: simd.Vector, tile: Tile
) -> simd.Vector:
    """``λ·state + drive``, with λ as `simd.factors` gives it."""
    return fma(crossed, swap_pairs(state, tile.paired), fma(straight, state, drive))


@jit.inline
def eigenvalue_row(per_step: PerStep, row: int, direction: int) -> int:
    """The row of eigenvalues that the step at ``row`` multiplies by."""
    sequence, time = divmod(row, per_step.steps)
    owner = per_step.owners[sequence]
    if not per_step.varies_in_time:
        return owner
    return owner * per_step.steps + time - (direction if per_step.is_adjoint else 0)


@jit.inline
def _step_eigenvalues(eigenvalues: ndarray, row: int, tile: Tile) -> simd.Vector:
    columns = eigenvalues.shape[1]
    if tile.column + tile.size <= columns:
        return load(eigenvalues, row, tile.column, tile.size)
    # All modes share one eigenvalue: a real number, or the two parts of a complex one.
    return simd.alternate(splat(eigenvalues, row, 0), splat(eigenvalues, row, columns - 1))


def _products(sink: Products, states: ndarray, tile: Tile, share: int) -> None:
    time = tile.row % sink.steps
    with_successor = sink.steps - 1 - time if tile.direction > 0 else time
    for i in range(tile.rows):
        row = tile.row + i * tile.direction
        _prefetch(sink.partner, tile, i)
        if i < with_successor:
            partner = load(sink.partner, row + tile.direction, tile.column, tile.size)
        else:
            partner = load(sink.beyond, row // sink.steps, tile.column, tile.size)
        straight, crossed = simd.factors(partner, tile.paired)
        state = load(states, i, 0, lanes_of(states))
        product = _times(straight, simd.negate(crossed), state, zeros(states), tile)
        _put(sink.out, tile, i, product, sink.streams)


def _correlate(sink: Correlate, states: ndarray, tile: Tile, share: int) -> None:
    sums = sink.sums[share]
    straight = load(sums, 0, tile.column, tile.size)
    crossed = load(sums, 1, tile.column, tile.size)
    time = tile.row % sink.steps
    with_successor = sink.steps - 1 - time if tile.direction > 0 else time
    for i in range(tile.rows):
        row = tile.row + i * tile.direction
        state = load(states, i, 0, lanes_of(states))
        _prefetch(sink.partner, tile, i)
        if i < with_successor:
            partner = load(sink.partner, row + tile.direction, tile.column, tile.size)
            straight = fma(state, partner, straight)
            crossed = fma(state, swap_pairs(partner, tile.paired), crossed)
    store(sums, 0, tile.column, tile.size, straight)
    store(sums, 1, tile.column, tile.size, crossed)


def _probe(sink: Probe, states: ndarray, tile: Tile, share: int) -> None:
    sums = sink.sums[share]
    for k in range(sink.probes.shape[1]):
        term = zeros(states)
        for i in range(tile.rows):
            probe = splat(sink.probes, tile.row + i * tile.direction, k)
            term = fma(probe, load(states, i, 0, lanes_of(states)), term)
        before = load(sums, 2 * k, tile.column, tile.size)
        term = term + load(sums, 2 * k + 1, tile.column, tile.size)
        after = before + term
        lost = term - (after - before)
        store(sums, 2 * k, tile.column, tile.size, after)
        store(sums, 2 * k + 1, tile.column, tile.size, lost)


def _read_out(sink: ReadOut, states: ndarray, tile: Tile, share: int) -> None:
    lanes, partials = lanes_of(states), sink.partial[share]
    outputs, width = sink.weight.shape
    for k in range(outputs):
        weight = load(sink.weight, k, tile.column, tile.size)
        for i in range(tile.rows):
            slot = k * TILE_ROWS + i
            partial = load(partials, slot, 0, lanes) if tile.column else zeros(states)
            # Lanes past the width may hold 0·∞, so only `size` of them are read.
            partial = fma(weight, load(states, i, 0, tile.size), partial)
            if tile.column + tile.size < width:
                store(partials, slot, 0, lanes, partial)
            else:
                sink.out[tile.row + i * tile.direction, k] = simd.total(partial)


_CONSUMERS: dict[type, Callable[..., None]] = {
    Products: _products,
    Correlate: _correlate,
    Probe: _probe,
    ReadOut: _read_out,
}


def _consume(sink: Sink, states: ndarray, tile: Tile, share: int) -> None:
    _CONSUMERS[type(sink)](sink, states, tile, share)


@overload(_consume, jit_options={"forceinline": True, **jit.OPTIONS}, strict=False)
def _consume_at_compile_time(
    sink: types.Type, states: types.Array, tile: types.Type, share: types.Integer
) -> Callable[..., None]:
    return _CONSUMERS[sink.instance_class]


@jit.inline
def _advance(
    tile: Tile,
    inputs: int,
    running: ndarray,
    gains: ndarray | None,
    eigenvalues: ndarray,
    per_step: PerStep | None,
    factor_row: int,
    starts_adjoint: bool,
    x: ndarray,
    weight: ndarray | None,
    out: ndarray | None,
    sink: Sink | None,
    share: int,
) -> None:
    """Take the tile's steps, from the state in ``running`` and back into it.

    With ``per_step`` the first step reads eigenvalues at ``factor_row``. An adjoint's very first
    step has none, and takes zeros.
    """
    column, size, lanes = tile.column, tile.size, lanes_of(x)
    states = simd.on_stack(x, TILE_ROWS)
    slot = (column + lanes - 1) & -lanes  # an overlapping last vector has a slot of its own
    state = load(running, _STATE, slot, lanes)
    gain = zeros(x) if gains is None else load(running, _GAIN, slot, lanes)
    fixed = load(eigenvalues, 0, column, size) if per_step is None else zeros(x)
    straight, crossed = simd.factors(fixed, tile.paired)
    first_weight = zeros(x) if weight is None else load(weight, 0, column, size)
    for i in range(tile.rows):
        row = tile.row + i * tile.direction
        if weight is None:
            drive = load(x, row, column, size)
            _prefetch(x, tile, i)
        else:
            drive = zeros(x)
            for k in range(1, inputs):  # opaque, or LLVM would unroll it and spill registers
                drive = fma(splat(x, row, k), load(weight, simd.opaque(k), column, size), drive)
            drive = fma(splat(x, row, 0), first_weight, drive)
        if per_step is not None:
            stride = tile.direction if per_step.varies_in_time else 0
            factor = zeros(x)
            if i or not starts_adjoint:
                factor = _step_eigenvalues(eigenvalues, factor_row + i * stride, tile)
            _prefetch(eigenvalues, Tile(factor_row, tile.rows, tile.direction, column, size, 0), i)
            straight, crossed = simd.factors(factor, tile.paired)
            crossed = simd.negate(crossed) if per_step.is_adjoint else crossed
        state = _times(straight, crossed, state, drive, tile)
        if gains is not None:
            gain = _times(straight, crossed, gain, zeros(x), tile)
        if sink is not None:
            store(states, i, 0, lanes, state)
        if out is not None:  # at once, as a whole tile would not fit in 16 registers
            _put(out, tile, i, state, False if per_step is None else per_step.streams)
    store(running, _STATE, slot, lanes, state)
    if gains is not None:
        store(running, _GAIN, slot, lanes, gain)
    if sink is not None:
        _consume(sink, states, tile, share)


@jit.inline
def _take_up(source: ndarray, segment: int, running: ndarray, row: int, last_column: int) -> None:
    """Copy a segment's row into the scratch, a vector to a slot."""
    lanes, width = lanes_of(source), source.shape[1]
    for slot in range(0, width, lanes):
        column = min(slot, last_column)
        store(running, row, slot, lanes, load(source, segment, column, min(lanes, width - column)))


@jit.inline
def _put_down(target: ndarray, segment: int, running: ndarray, row: int, last_column: int) -> None:
    """Undo `_take_up`."""
    lanes, width = lanes_of(target), target.shape[1]
    for slot in range(0, width, lanes):
        column = min(slot, last_column)
        store(target, segment, column, min(lanes, width - column), load(running, row, slot, lanes))


@jit.kernel
def sweep(
    team: Team,
    segments: ndarray,
    carries: ndarray,
    gains: ndarray | None,
    eigenvalues: ndarray,
    per_step: PerStep | None,
    paired: int,
    x: ndarray,
    weight: ndarray | None,
    direction: int,
    out: ndarray | None,
    sink: Sink | None,
    last_column: int,
    scratch: ndarray,
) -> None:
    """Scan each segment (first row, rows) from its carry, and leave its final state there.

    ``gains`` are multiplied by the segment's eigenvalues. An argument that is None costs nothing,
    as each combination is compiled apart. ``scratch`` has two rows of whole vectors a thread.
    The last vector of a row starts at ``last_column``, and may overlap the one before it.
    """
    if delegated(team):
        return
    mode = denormals.flush()
    lanes, width, share = lanes_of(x), carries.shape[1], team[0]
    inputs = 1 if weight is None else len(weight)
    running = scratch[share]
    height = TILE_ROWS if per_step is None else per_step.height
    for segment in range(*share_of(team, len(segments))):
        first, length = segments[segment, 0], segments[segment, 1]
        _take_up(carries, segment, running, _STATE, last_column)
        if gains is not None:
            _take_up(gains, segment, running, _GAIN, last_column)
        for done in range(0, length, height):
            rows = min(height, length - done)
            factor_row, starts_adjoint = 0, False
            if per_step is not None:
                top = first + done * direction
                factor_row = eigenvalue_row(per_step, top, direction)
                first_time = 0 if direction > 0 else per_step.steps - 1
                starts_adjoint = per_step.is_adjoint and top % per_step.steps == first_time
            system = (eigenvalues, per_step, factor_row, starts_adjoint)
            operands = (running, gains) + system + (x, weight, out, sink, share)
            for start in range(0, width, lanes):
                row = simd.opaque(first + done * direction)
                column = simd.opaque(min(start, last_column))
                size = min(lanes, width - column)
                tile = Tile(row, rows, direction, column, size, paired - column)
                full = Tile(row, TILE_ROWS, direction, column, lanes, paired - column)
                # The same work several times: with constants, it is unrolled and has no branches.
                if rows < TILE_ROWS or size < lanes:
                    _advance(tile, inputs, *operands)
                elif per_step is not None:  # its modes are all complex or all real
                    if paired:
                        _advance(
                            Tile(row, TILE_ROWS, direction, column, lanes, lanes), 1, *operands
                        )
                    else:
                        _advance(Tile(row, TILE_ROWS, direction, column, lanes, 0), 1, *operands)
                elif inputs == 1:
                    _advance(full, 1, *operands)
                else:
                    _advance(full, inputs, *operands)
        _put_down(carries, segment, running, _STATE, last_column)
        if gains is not None:
            _put_down(gains, segment, running, _GAIN, last_column)
    if per_step is not None:
        simd.fence()
    denormals.restore(mode)


@jit.kernel
def cut(lengths: ndarray | None, steps: int, reverse: bool, segments: ndarray) -> None:
    """Fill ``segments`` (batch, pieces, 2) with near-equal pieces of each sequence."""
    batch, pieces, _ = segments.shape
    for sequence in range(batch):
        length = steps if lengths is None else lengths[sequence]
        for piece in range(pieces):
            start, stop = length * piece // pieces, length * (piece + 1) // pieces
            time = length - 1 - start if reverse else start
            segments[sequence, piece, 0] = sequence * steps + time
            segments[sequence, piece, 1] = stop - start


@jit.kernel
def step(
    eigenvalues: ndarray,
    x: ndarray,
    weight: ndarray,
    bias: ndarray | None,
    state: ndarray,
    out: ndarray,
) -> None:
    """Advance ``state`` (batch, width) by one step. ``eigenvalues`` is complex, one a mode."""
    mode = denormals.flush()
    batch, width = state.shape
    pairs = width - len(eigenvalues)
    for row in range(batch):
        for j in range(pairs):
            re, im = state[row, 2 * j], state[row, 2 * j + 1]
            out[row, 2 * j] = eigenvalues[j].real * re - eigenvalues[j].imag * im
            out[row, 2 * j + 1] = eigenvalues[j].real * im + eigenvalues[j].imag * re
        for j in range(pairs, len(eigenvalues)):
            out[row, pairs + j] = eigenvalues[j].real * state[row, pairs + j]
        for k in range(len(weight)):
            value = x[row, k]
            for j in range(width):
                out[row, j] += value * weight[k, j]
        if bias is not None:
            for j in range(width):
                out[row, j] += bias[j]
    denormals.restore(mode)
