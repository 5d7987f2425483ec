"""The Numba kernels of the linear scan.

`sweep` is their only loop over time. It advances one vector of modes through a few steps in
registers, then hands that tile of states to a *sink*, which stores or reduces it. Batch and time
are flattened into rows.
"""

from collections.abc import Callable
from typing import NamedTuple

from numba import types
from numba.extending import overload
from numpy import ndarray

from diagres_kernels.cpu import jit, simd
from diagres_kernels.cpu.simd import fma, lanes_of, load, splat, store, swap_pairs, zeros

TILE_ROWS = 8


class Tile(NamedTuple):
    """Where a tile of states belongs: rows ``row + i * direction``, and ``size`` columns."""

    row: int
    rows: int
    direction: int
    column: int
    size: int
    paired: int  # how many of its columns belong to conjugate pairs


class Discard(NamedTuple):
    """Keep only the final states."""

    unused: int = 0


class Write(NamedTuple):
    """Store the states."""

    out: ndarray


class Correlate(NamedTuple):
    """Store the states, and sum their products with the next row of ``partner``."""

    out: ndarray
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


Sink = Discard | Write | Correlate | Probe | ReadOut


def _discard(sink: Discard, states: ndarray, tile: Tile) -> None:
    pass


def _write(sink: Write, states: ndarray, tile: Tile) -> None:
    for i in range(tile.rows):
        state = load(states, i, 0, lanes_of(states))
        store(sink.out, tile.row + i * tile.direction, tile.column, tile.size, state)
        simd.prefetch(sink.out, tile.row + (i + TILE_ROWS) * tile.direction, tile.column)


def _correlate(sink: Correlate, states: ndarray, tile: Tile) -> None:
    straight = load(sink.sums, 0, tile.column, tile.size)
    crossed = load(sink.sums, 1, tile.column, tile.size)
    time = tile.row % sink.steps
    with_successor = sink.steps - 1 - time if tile.direction > 0 else time
    for i in range(tile.rows):
        row = tile.row + i * tile.direction
        state = load(states, i, 0, lanes_of(states))
        store(sink.out, row, tile.column, tile.size, state)
        simd.prefetch(sink.out, row + TILE_ROWS * tile.direction, tile.column)
        simd.prefetch(sink.partner, row + (TILE_ROWS + 1) * tile.direction, tile.column)
        if i < with_successor:
            partner = load(sink.partner, row + tile.direction, tile.column, tile.size)
            straight = fma(state, partner, straight)
            crossed = fma(state, swap_pairs(partner, tile.paired), crossed)
    store(sink.sums, 0, tile.column, tile.size, straight)
    store(sink.sums, 1, tile.column, tile.size, crossed)


def _probe(sink: Probe, states: ndarray, tile: Tile) -> None:
    for k in range(sink.probes.shape[1]):
        term = zeros(states)
        for i in range(tile.rows):
            probe = splat(sink.probes, tile.row + i * tile.direction, k)
            term = fma(probe, load(states, i, 0, lanes_of(states)), term)
        before = load(sink.sums, 2 * k, tile.column, tile.size)
        term = simd.add(term, load(sink.sums, 2 * k + 1, tile.column, tile.size))
        after = simd.add(before, term)
        lost = simd.subtract(term, simd.subtract(after, before))
        store(sink.sums, 2 * k, tile.column, tile.size, after)
        store(sink.sums, 2 * k + 1, tile.column, tile.size, lost)


def _read_out(sink: ReadOut, states: ndarray, tile: Tile) -> None:
    lanes = lanes_of(states)
    outputs, width = sink.weight.shape
    for k in range(outputs):
        weight = load(sink.weight, k, tile.column, tile.size)
        for i in range(tile.rows):
            slot = k * TILE_ROWS + i
            partial = load(sink.partial, slot, 0, lanes) if tile.column else zeros(states)
            # Lanes past the width may hold 0·∞, so only `size` of them are read.
            partial = fma(weight, load(states, i, 0, tile.size), partial)
            if tile.column + tile.size < width:
                store(sink.partial, slot, 0, lanes, partial)
            else:
                sink.out[tile.row + i * tile.direction, k] = simd.total(partial)


_CONSUMERS: dict[type, Callable[..., None]] = {
    Discard: _discard,
    Write: _write,
    Correlate: _correlate,
    Probe: _probe,
    ReadOut: _read_out,
}


def _consume(sink: Sink, states: ndarray, tile: Tile) -> None:
    _CONSUMERS[type(sink)](sink, states, tile)


@overload(_consume, jit_options={"forceinline": True, **jit.OPTIONS}, strict=False)
def _consume_at_compile_time(
    sink: types.Type, states: types.Array, tile: types.Type
) -> Callable[..., None]:
    return _CONSUMERS[sink.instance_class]


@jit.inline
def _advance(
    state: simd.Vector,
    eigenvalues: ndarray,
    x: ndarray,
    weight: ndarray | None,
    tile: Tile,
    states: ndarray,
) -> simd.Vector:
    """Write the tile's states, and return the last."""
    column, size, lanes = tile.column, tile.size, lanes_of(states)
    straight, crossed = simd.factors(load(eigenvalues, 0, column, size), tile.paired)
    # Each input's weights are loaded once a tile: all but the first drive `states` beforehand.
    first, more = zeros(states), False
    if weight is not None:
        first, more = load(weight, 0, column, size), len(weight) > 1
        for k in range(1, len(weight)):
            other = load(weight, k, column, size)
            for i in range(tile.rows):
                drive = load(states, i, 0, lanes) if k > 1 else zeros(states)
                drive = fma(splat(x, tile.row + i * tile.direction, k), other, drive)
                store(states, i, 0, lanes, drive)
    for i in range(tile.rows):
        row = tile.row + i * tile.direction
        if weight is None:
            drive = load(x, row, column, size)
            simd.prefetch(x, row + TILE_ROWS * tile.direction, column)
        else:
            drive = fma(splat(x, row, 0), first, load(states, i, 0, lanes) if more else zeros(x))
        state = fma(crossed, swap_pairs(state, tile.paired), fma(straight, state, drive))
        store(states, i, 0, lanes, state)
    return state


@jit.kernel
def sweep(
    segments: ndarray,
    carries: ndarray,
    eigenvalues: ndarray,
    paired: int,
    x: ndarray,
    weight: ndarray | None,
    direction: int,
    sink: Sink,
) -> None:
    """Scan each segment (first row, rows) from its carry, and leave its final state there."""
    mode = simd.flush_denormals()
    lanes, width = lanes_of(x), carries.shape[1]
    states = simd.on_stack(x, TILE_ROWS)
    for segment in range(len(segments)):
        first, length = segments[segment, 0], segments[segment, 1]
        for done in range(0, length, TILE_ROWS):
            rows = min(TILE_ROWS, length - done)
            for start in range(0, width, lanes):
                row, column = simd.opaque(first + done * direction), simd.opaque(start)
                size = min(lanes, width - column)
                state = load(carries, segment, column, size)
                if rows == TILE_ROWS:  # the same work, unrolled
                    tile = Tile(row, TILE_ROWS, direction, column, size, paired - column)
                    state = _advance(state, eigenvalues, x, weight, tile, states)
                    _consume(sink, states, tile)
                else:
                    tile = Tile(row, rows, direction, column, size, paired - column)
                    state = _advance(state, eigenvalues, x, weight, tile, states)
                    _consume(sink, states, tile)
                store(carries, segment, column, size, state)
    simd.restore_denormals(mode)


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
    mode = simd.flush_denormals()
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
    simd.restore_denormals(mode)
