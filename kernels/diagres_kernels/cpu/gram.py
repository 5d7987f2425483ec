"""A symmetric product that widens and shifts its rows as it packs them, for AVX2 and AVX-512.

torch has no symmetric product, and would need three more passes over the rows. Each thread takes
a share of the rows, a panel at a time, and adds tiles of 4 × 12 or 8 × 24 that stay in registers.
"""

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray
from torch import Tensor

from diagres_kernels.checks import expect
from diagres_kernels.cpu import bounds, codegen, denormals, jit, resources, simd, squares, threads
from diagres_kernels.cpu.resources import as_array
from diagres_kernels.cpu.simd import load, store, zeros
from diagres_kernels.cpu.threads import Team, delegated, share_of

PANEL_ROWS, _BAND = 128, 336  # a band of a panel's columns stays in the level-2 cache
_PITCH = PANEL_ROWS + 1  # so that the strips of one row do not compete for one set of the cache
_SIDE = simd.VECTOR_BYTES // 16  # the float64 numbers in one register
_STRIP = 3 * _SIDE
_MAX_SUMS_BYTES = 1 << 27  # of all the threads' own sums


def threads_for(rows: int, width: int) -> int:
    """How many threads this kernel can use; with fewer than torch's, torch is the faster."""
    return min(torch.get_num_threads(), rows // PANEL_ROWS, _MAX_SUMS_BYTES // (8 * width**2))


def gram(x: Tensor, rest: Tensor, shift: Tensor) -> Tensor:
    """The Gram matrix of ``[x, rest] - shift``; the last two are float64."""
    expect("x", x, (None, None), bounds.working_dtype("x", x))
    count = len(x)
    expect("rest", rest, (count, None), torch.float64)
    size = x.shape[1] + rest.shape[1]
    expect("shift", shift, (size,), torch.float64)

    shares = max(1, threads_for(count, size))
    strips = -(-size // _STRIP)
    square = (strips * _STRIP, strips * _STRIP)
    wide = np.dtype(np.float64)
    total = resources.allocate(square, wide)
    others = resources.allocate((shares - 1, *square), wide)
    panels = resources.allocate((shares, strips * _PITCH, _STRIP), wide)
    arrays = as_array(x), as_array(rest), as_array(shift)[None]
    threads.run(_accumulate, shares, *arrays, panels, total, others)
    threads.run(_finish, shares, total, others)
    return torch.from_numpy(total[:size, :size])


@jit.inline
def _pack(x: ndarray, rest: ndarray, shift: ndarray, first: int, rows: int, panel: ndarray) -> None:
    """Strip by strip, for a few rows at a time, so that both sides are read in runs."""
    width = x.shape[1]
    whole = width - width % _SIDE
    for start in range(0, rows, _SIDE):
        for column in range(0, whole, _SIDE):
            centre, strip = load(shift, 0, column, _SIDE), column // _STRIP * _PITCH
            for k in range(start, min(rows, start + _SIDE)):
                value = simd.widened(load(x, first + k, column, _SIDE)) - centre
                store(panel, strip + k, column % _STRIP, _SIDE, value)
    for column in range(whole, len(panel) // _PITCH * _STRIP):
        for k in range(rows):
            number = 0.0
            if column < shift.shape[1]:
                row = first + k
                entry = x[row, column] if column < width else rest[row, column - width]
                number = entry - shift[0, column]
            panel[column // _STRIP * _PITCH + k, column % _STRIP] = number


@intrinsic
def _add_tile(
    typing: codegen.Typing,
    panel: types.Array,
    own: types.UniTuple,
    other: types.UniTuple,
    rows: types.Integer,
    sums: types.Array,
    corner: types.UniTuple,
) -> codegen.Lowering:
    """Add ``panel[own].T @ panel[other]`` to ``sums[corner]``; each pair is a block's corner."""

    def generate(
        context: codegen.Context,
        builder: codegen.Builder,
        signature: codegen.Signature,
        args: codegen.Values,
    ) -> None:
        register, index = ir.VectorType(ir.DoubleType(), _SIDE), args[3].type

        def at(array: int, pair: int, down: ir.Value, right: int) -> ir.Value:
            row, column = cgutils.unpack_tuple(builder, args[pair])
            where = [args[array], builder.add(row, down), builder.add(column, index(right))]
            return codegen.address_of(context, builder, signature.args[array], where)

        def read(address: ir.Value) -> ir.Value:
            return builder.load(builder.bitcast(address, register.as_pointer()), align=1)

        columns = range(0, _STRIP, _SIDE)
        tile = [
            {j: cgutils.alloca_once_value(builder, register(None)) for j in columns}
            for _ in range(_SIDE)
        ]
        with cgutils.for_range(builder, args[3]) as loop:
            right = {j: read(at(0, 2, loop.index, j)) for j in columns}
            for i, totals in enumerate(tile):
                left = codegen.repeat(builder, builder.load(at(0, 1, loop.index, i)), _SIDE)
                for j, total in totals.items():
                    builder.store(
                        codegen.emit_fma(builder, left, right[j], builder.load(total)), total
                    )
        for i, totals in enumerate(tile):
            for j, total in totals.items():
                address = builder.bitcast(at(4, 5, index(i), j), register.as_pointer())
                builder.store(builder.fadd(read(address), builder.load(total)), address, align=1)

    pair = types.UniTuple(types.int64, 2)
    return types.void(panel, pair, pair, types.int64, sums, pair), generate


@jit.kernel
def _accumulate(
    team: Team,
    x: ndarray,
    rest: ndarray,
    shift: ndarray,
    panels: ndarray,
    total: ndarray,
    others: ndarray,
) -> None:
    if delegated(team):
        return
    start, stop = share_of(team, len(x))
    panel, sums = panels[team[0]], others[team[0] - 1] if team[0] else total
    mode = denormals.flush()
    for top in range(len(sums)):
        for left in range(top - top % _STRIP, len(sums), _SIDE):
            store(sums, top, left, _SIDE, zeros(sums))
    for first in range(start, stop, PANEL_ROWS):
        rows = min(PANEL_ROWS, stop - first)
        _pack(x, rest, shift, first, rows, panel)
        for band in range(0, len(sums), _BAND):
            end = min(band + _BAND, len(sums))
            for top in range(0, end, _SIDE):
                own = top // _STRIP * _PITCH, top % _STRIP
                for left in range(max(top - top % _STRIP, band), end, _STRIP):
                    for i in range(_SIDE):
                        simd.prefetch(sums, top + i, left + _SIDE)
                    _add_tile(panel, own, (left // _STRIP * _PITCH, 0), rows, sums, (top, left))
    denormals.restore(mode)


@jit.kernel
def _finish(team: Team, total: ndarray, others: ndarray) -> None:
    """Add up a share of the threads' upper tiles in the first thread's, and mirror them."""
    if delegated(team):
        return
    for top in range(team[0] * _SIDE, len(total), team[1] * _SIDE):
        for left in range(top, len(total), _SIDE):
            for other in range(len(others)):
                for row in range(top, top + _SIDE):
                    value = load(others[other], row, left, _SIDE)
                    store(total, row, left, _SIDE, load(total, row, left, _SIDE) + value)
            squares.transpose(total, top, left, total, left, top)
