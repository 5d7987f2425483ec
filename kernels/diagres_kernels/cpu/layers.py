"""All the layers of a cascade in one pass, which stores only the last.

Layers are joined unit to unit, so one vector of units goes through all of them in registers, and
threads can share out the units of a single sequence.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres_kernels.checks import expect
from diagres_kernels.cpu import bounds, denormals, jit, resources, simd, threads
from diagres_kernels.cpu.kernels import TILE_ROWS, Tile
from diagres_kernels.cpu.resources import as_array
from diagres_kernels.cpu.simd import fma, lanes_of, load, splat, store, swap_pairs, zeros
from diagres_kernels.cpu.tanh import tanh_of_two_rows
from diagres_kernels.cpu.threads import Team, delegated, share_of

UPDATES_PER_THREAD = 1 << 18  # below this, waking a thread costs more than it saves


class Layers(NamedTuple):
    eigenvalues: ndarray  # (depth, width), packed
    paired: ndarray  # (depth,): how many columns belong to conjugate pairs
    weights: ndarray  # (depth, inputs, width)
    gains: ndarray  # [[coupling, leak]]


def cascade(
    eigenvalues: Tensor,
    x: Tensor,
    weights: Tensor,
    initial: Tensor,
    pairs: list[int],
    lengths: Tensor | None,
    coupling: float,
    leak: float,
) -> tuple[Tensor, Tensor]:
    """Run ``h[t] = λ·h[t-1] + leak·tanh(x[t] @ weight + coupling·before[t-1])``, layer by layer.

    ``eigenvalues`` is (depth, width), ``weights`` (depth, inputs, width) and ``initial`` (batch,
    depth, width). Return the last layer's states, unset beyond ``lengths``, and all final states.
    """
    _check_operands(eigenvalues, x, weights, initial, pairs)
    batch, steps, _ = x.shape
    depth, width = eigenvalues.shape
    counts = np.full(batch, steps) if lengths is None else bounds.step_counts(lengths, batch, steps)

    inputs = as_array(x)
    gains = np.array([[coupling, leak]], inputs.dtype)
    layers = Layers(as_array(eigenvalues), 2 * np.array(pairs), as_array(weights), gains)
    carries = as_array(initial).copy()
    out = resources.allocate((batch, steps, width), inputs.dtype)

    shares = max(1, min(torch.get_num_threads(), depth * out.size // UPDATES_PER_THREAD))
    threads.run(_sweep, shares, tuple(layers), inputs, counts, carries, out)
    return torch.from_numpy(out), torch.from_numpy(carries)


def _check_operands(
    eigenvalues: Tensor, x: Tensor, weights: Tensor, initial: Tensor, pairs: list[int]
) -> None:
    expect("eigenvalues", eigenvalues, (None, None))
    dtype = bounds.working_dtype("eigenvalues", eigenvalues)
    depth, width = eigenvalues.shape
    bounds.check_pairs(pairs, depth, width)
    expect("x", x, (None, None, None), dtype)
    batch, _, inputs = x.shape
    expect("weights", weights, (depth, inputs, width), dtype)
    expect("initial", initial, (batch, depth, width), dtype)


@jit.inline
def _advance(
    layers: Layers, layer: int, state: simd.Vector, x: ndarray, tile: Tile, drives: ndarray
) -> simd.Vector:
    """Advance one layer through the tile, and leave its lagged states in ``drives``."""
    column, size, lanes, zero = tile.column, tile.size, lanes_of(x), zeros(x)
    coupling, leak = splat(layers.gains, 0, 0), splat(layers.gains, 0, 1)
    for k in range(x.shape[1]):
        weight = load(layers.weights[layer], k, column, size)
        for i in range(tile.rows):
            drive = load(drives, i, 0, lanes) if k or layer else zero
            drive = drive if k else fma(coupling, drive, zero)
            store(drives, i, 0, lanes, fma(splat(x, tile.row + i, k), weight, drive))
    straight, crossed = simd.factors(load(layers.eigenvalues, layer, column, size), tile.paired)
    for i in range(0, tile.rows, 2):
        tanh_of_two_rows(drives, i)
    for i in range(tile.rows):
        drive = fma(leak, load(drives, i, 0, lanes), zero)
        store(drives, i, 0, lanes, state)
        state = fma(crossed, swap_pairs(state, tile.paired), fma(straight, state, drive))
    return state


@jit.kernel
def _sweep(
    team: Team,
    fields: tuple[ndarray, ...],  # a plain tuple, whose type Numba finds ten times as fast
    x: ndarray,
    lengths: ndarray,
    carries: ndarray,
    out: ndarray,
) -> None:
    """Run a share of the vectors of units, counted across all the sequences."""
    if delegated(team):
        return
    mode, layers = denormals.flush(), Layers(*fields)
    lanes, width = lanes_of(x), out.shape[2]
    vectors = -(-width // lanes)
    start, stop = share_of(team, len(x) * vectors)
    drives = simd.on_stack(x, TILE_ROWS)
    for sequence in range(start // vectors, -(-stop // vectors)):
        first = max(0, start - sequence * vectors) * lanes
        last = min(width, (stop - sequence * vectors) * lanes)
        inputs, carry, states = x[sequence], carries[sequence], out[sequence]
        for row in range(0, lengths[sequence], TILE_ROWS):
            rows = min(TILE_ROWS, lengths[sequence] - row)
            for column in range(first, last, lanes):
                size, state = min(lanes, last - column), zeros(x)
                for i in range(TILE_ROWS):
                    simd.prefetch(states, row + TILE_ROWS + i, column)
                for layer in range(len(carry)):
                    paired, state = layers.paired[layer] - column, load(carry, layer, column, size)
                    if rows == TILE_ROWS:  # the same work, unrolled
                        tile = Tile(row, TILE_ROWS, 1, column, size, paired)
                        state = _advance(layers, layer, state, inputs, tile, drives)
                    else:
                        tile = Tile(row, rows, 1, column, size, paired)
                        state = _advance(layers, layer, state, inputs, tile, drives)
                    store(carry, layer, column, size, state)
                for i in range(1, rows):
                    store(states, row + i - 1, column, size, load(drives, i, 0, lanes))
                store(states, row + rows - 1, column, size, state)
    denormals.restore(mode)
