"""A symmetric product that widens and shifts its rows as it packs them, for AVX-512.

torch has no symmetric product, and would need three more passes over the rows. Each thread takes
a share of the rows, a panel at a time, and adds 8 × 16 tiles that stay in registers.
"""

import functools

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres_kernels.cpu import jit, resources, simd
from diagres_kernels.cpu.resources import as_array
from diagres_kernels.cpu.simd import add, fma, load, splat, store, zeros
from diagres_kernels.cpu.threads import run_together

PANEL_ROWS, _BAND = 192, 256  # a band of a panel's columns stays in the level-2 cache
_STRIP = simd.VECTOR_BYTES // 8
_MAX_SUMS_BYTES = 1 << 27  # of all the threads' own sums


def threads_for(rows: int, width: int) -> int:
    """How many threads this kernel can use; with fewer than torch's, torch is the faster."""
    return min(torch.get_num_threads(), rows // PANEL_ROWS, _MAX_SUMS_BYTES // (8 * width**2))


def upper_gram(x: Tensor, rest: Tensor, shift: Tensor) -> Tensor:
    """The upper triangle of the Gram matrix of ``[x, rest] - shift``; the last two are float64."""
    count, size = len(x), len(shift)
    threads, padded = max(1, threads_for(count, size)), -(-size // _STRIP) * _STRIP
    wide = np.dtype(np.float64)
    sums = resources.allocate((threads, padded, padded), wide)
    panels = resources.allocate((threads, padded // _STRIP * PANEL_ROWS, _STRIP), wide)
    arrays = as_array(x), as_array(rest), as_array(shift)[None]
    cuts = [count * thread // threads for thread in range(threads + 1)]
    run_together(
        [
            functools.partial(_accumulate, *arrays, cuts[i], cuts[i + 1], panels[i], sums[i])
            for i in range(threads)
        ]
    )
    return torch.from_numpy(sums)[:, :size, :size].sum(0)


@jit.inline
def _pack(x: ndarray, rest: ndarray, shift: ndarray, row: int, k: int, panel: ndarray) -> None:
    width = x.shape[1]
    for strip in range(width // _STRIP):
        value = simd.subtract(
            simd.load_widened(x, row, strip * _STRIP), load(shift, 0, strip * _STRIP, _STRIP)
        )
        store(panel, strip * PANEL_ROWS + k, 0, _STRIP, value)
    for column in range(width - width % _STRIP, len(panel) // PANEL_ROWS * _STRIP):
        number = 0.0
        if column < shift.shape[1]:
            number = (x[row, column] if column < width else rest[row, column - width]) - shift[
                0, column
            ]
        panel[column // _STRIP * PANEL_ROWS + k, column % _STRIP] = number


@jit.inline
def _add_tile(panel: ndarray, rows: int, top: int, left: int, sums: ndarray) -> None:
    own, other, lane = top // _STRIP * PANEL_ROWS, left // _STRIP * PANEL_ROWS, top % _STRIP
    for i in range(8):
        simd.prefetch(sums, top + i, left)
    a = b = c = d = e = f = g = h = zeros(panel)
    for k in range(rows):
        right = load(panel, other + k, 0, _STRIP)
        a = fma(splat(panel, own + k, lane), right, a)
        b = fma(splat(panel, own + k, lane + 1), right, b)
        c = fma(splat(panel, own + k, lane + 2), right, c)
        d = fma(splat(panel, own + k, lane + 3), right, d)
        e = fma(splat(panel, own + k, lane + 4), right, e)
        f = fma(splat(panel, own + k, lane + 5), right, f)
        g = fma(splat(panel, own + k, lane + 6), right, g)
        h = fma(splat(panel, own + k, lane + 7), right, h)
    for i, total in enumerate((a, b, c, d, e, f, g, h)):
        store(sums, top + i, left, _STRIP, add(load(sums, top + i, left, _STRIP), total))


@jit.kernel
def _accumulate(
    x: ndarray, rest: ndarray, shift: ndarray, start: int, stop: int, panel: ndarray, sums: ndarray
) -> None:
    mode = simd.flush_denormals()
    for top in range(len(sums)):
        for left in range(0, len(sums), _STRIP):
            store(sums, top, left, _STRIP, zeros(sums))
    for first in range(start, stop, PANEL_ROWS):
        rows = min(PANEL_ROWS, stop - first)
        for k in range(rows):
            _pack(x, rest, shift, first + k, k, panel)
        for band in range(0, len(sums), _BAND):
            end = min(band + _BAND, len(sums))
            for top in range(0, end, _STRIP):
                for left in range(max(top, band), end, _STRIP):
                    _add_tile(panel, rows, top, left, sums)
                    _add_tile(panel, rows, top + 8, left, sums)
    simd.restore_denormals(mode)
