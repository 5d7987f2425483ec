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


class Tile(NamedTuple):
    """Where a tile of states belongs: rows ``row + i * direction``, and ``size`` columns."""

    row: int
    rows: int
    direction: int
    column: int
    size: int
    paired: int  # how many of its columns belong to conjugate pairs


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


Sink = Correlate | Probe | ReadOut


@jit.inline
def _prefetch(array: ndarray, tile: Tile, i: int) -> None:
    """Fetch the next tiles' rows in the order of their addresses, one vector at each step."""
    lowest = tile.row + TILE_ROWS if tile.direction > 0 else tile.row - 2 * TILE_ROWS + 1
    simd.prefetch(array, lowest, tile.column * TILE_ROWS + i * lanes_of(array))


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
        term = simd.add(term, load(sums, 2 * k + 1, tile.column, tile.size))
        after = simd.add(before, term)
        lost = simd.subtract(term, simd.subtract(after, before))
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
    state: simd.Vector,
    eigenvalues: ndarray,
    x: ndarray,
    weight: ndarray | None,
    inputs: int,
    out: ndarray | None,
    sink: Sink | None,
    share: int,
    tile: Tile,
) -> simd.Vector:
    """Take the tile's steps, and return the last state."""
    column, size, lanes = tile.column, tile.size, lanes_of(x)
    states = simd.on_stack(x, TILE_ROWS)
    straight, crossed = simd.factors(load(eigenvalues, 0, column, size), tile.paired)
    first = zeros(x) if weight is None else load(weight, 0, column, size)
    for i in range(tile.rows):
        row = tile.row + i * tile.direction
        if weight is None:
            drive = load(x, row, column, size)
            _prefetch(x, tile, i)
        else:
            drive = zeros(x)
            for k in range(1, inputs):  # opaque, or LLVM would unroll it and spill registers
                drive = fma(splat(x, row, k), load(weight, simd.opaque(k), column, size), drive)
            drive = fma(splat(x, row, 0), first, drive)
        state = fma(crossed, swap_pairs(state, tile.paired), fma(straight, state, drive))
        if sink is not None:
            store(states, i, 0, lanes, state)
        if out is not None:  # at once, as a whole tile would not fit in 16 registers
            store(out, row, column, size, state)
            _prefetch(out, tile, i)
    if sink is not None:
        _consume(sink, states, tile, share)
    return state


@jit.kernel
def sweep(
    team: Team,
    segments: ndarray,
    carries: ndarray,
    eigenvalues: ndarray,
    paired: int,
    x: ndarray,
    weight: ndarray | None,
    direction: int,
    out: ndarray | None,
    sink: Sink | None,
) -> None:
    """Scan each segment (first row, rows) from its carry, and leave its final state there."""
    if delegated(team):
        return
    mode = denormals.flush()
    lanes, width = lanes_of(x), eigenvalues.shape[1]
    inputs, share = 1 if weight is None else len(weight), team[0]
    for segment in range(*share_of(team, len(segments))):
        first, length = segments[segment, 0], segments[segment, 1]
        for done in range(0, length, TILE_ROWS):
            rows = min(TILE_ROWS, length - done)
            for start in range(0, width, lanes):
                row, column = simd.opaque(first + done * direction), simd.opaque(start)
                size = min(lanes, width - column)
                state = load(carries, segment, column, size)
                tile = Tile(row, rows, direction, column, size, paired - column)
                full = Tile(row, TILE_ROWS, direction, column, lanes, paired - column)
                # The same work three times: with constants, it is unrolled and has no branches.
                if rows < TILE_ROWS or size < lanes:
                    state = _advance(state, eigenvalues, x, weight, inputs, out, sink, share, tile)
                elif inputs == 1:
                    state = _advance(state, eigenvalues, x, weight, 1, out, sink, share, full)
                else:
                    state = _advance(state, eigenvalues, x, weight, inputs, out, sink, share, full)
                store(carries, segment, column, size, state)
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
