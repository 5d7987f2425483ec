"""The tanh of a circular convolution of each row, with one pass over the memory.

A tile of rows is transposed so that each lies in one lane. Its even and odd columns then serve as
the real and imaginary parts of a transform of half the length.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres_kernels.checks import expect
from diagres_kernels.cpu import bounds, denormals, fourier, jit, resources, simd, squares, threads
from diagres_kernels.cpu.resources import as_array
from diagres_kernels.cpu.simd import fma, lanes_of, load, splat, store, zeros
from diagres_kernels.cpu.tanh import tanh_of_two_rows
from diagres_kernels.cpu.threads import Team, delegated, share_of

_MAX_LANES = simd.VECTOR_BYTES // 4
_NUMBERS_PER_THREAD = 1 << 16


def takes(width: int) -> bool:
    return width % 2 == 0 and fourier.is_smooth(width // 2)


def mix(rows: Tensor, kernel: Tensor, offset: Tensor, gain: float) -> Tensor:
    """``tanh(gain·(row ⊛ kernel) + offset)`` for each of the rows, (count, width)."""
    _check_operands(rows, kernel, offset)
    x = as_array(rows)
    width = rows.shape[1]
    roots = np.exp(-2j * np.pi * np.fft.fftfreq(width // 2))
    tables = [
        np.stack(columns, 1).view(np.float64).astype(x.dtype)
        for columns in ([roots], _response(gain * as_array(kernel).astype(np.float64), roots))
    ]
    shares = max(1, min(torch.get_num_threads(), x.size // _NUMBERS_PER_THREAD))
    lanes = simd.VECTOR_BYTES // x.itemsize
    buffers = resources.allocate((shares, 2, -(-width // lanes) * lanes, lanes), x.dtype)
    out = resources.allocate(x.shape, x.dtype)
    threads.run(_mix_rows, shares, x, *tables, as_array(offset)[None], out, buffers)
    return torch.from_numpy(out)


def _check_operands(rows: Tensor, kernel: Tensor, offset: Tensor) -> None:
    expect("rows", rows, (None, None))
    dtype = bounds.working_dtype("rows", rows)
    width = rows.shape[1]
    if not takes(width):  # the transform's passes would run past the end of their buffers
        raise ValueError(
            f"rows must have an even width with no prime factor above 7, got {tuple(rows.shape)}"
        )
    expect("kernel", kernel, (width,))  # of any dtype, since only its transform is passed on
    expect("offset", offset, (width,), dtype)


def _response(kernel: ndarray, roots: ndarray) -> list[ndarray]:
    """A and B, such that the result's transform is ``A[k]·Z[k] + B[k]·conj(Z[-k])``.

    The result's even columns are ``even ⊛ even + shift(odd ⊛ odd)``, and its odd ones are the
    other two products. The division of the inverse transform is included.
    """
    even, odd = (np.fft.fft(kernel[start::2], norm="forward") for start in range(2))
    return [even + 0.5j * (1 - roots) * odd, 0.5j * (1 + roots) * odd]


@jit.inline
def _filter(source: ndarray, response: ndarray, target: ndarray) -> None:
    """Point k goes to place -k, which makes the next forward transform an inverse one."""
    lanes, zero = lanes_of(source), zeros(source)
    for k in range(len(response)):
        mirror = len(response) - k if k else 0
        re, im = load(source, 2 * k, 0, lanes), load(source, 2 * k + 1, 0, lanes)
        other_re, other_im = (
            load(source, 2 * mirror, 0, lanes),
            load(source, 2 * mirror + 1, 0, lanes),
        )
        a_re, a_im = splat(response, k, 0), splat(response, k, 1)
        b_re, b_im = splat(response, k, 2), splat(response, k, 3)
        real = fma(a_re, re, fma(b_re, other_re, fma(b_im, other_im, zero)))
        imaginary = fma(a_re, im, fma(a_im, re, fma(b_im, other_re, zero)))
        store(target, 2 * mirror, 0, lanes, real - fma(a_im, im, zero))
        store(target, 2 * mirror + 1, 0, lanes, imaginary - fma(b_re, other_im, zero))


@jit.inline
def _transpose(source: ndarray, top: int, target: ndarray, first: int) -> None:
    """Turn the square that starts at row ``top`` into the one that starts at row ``first``."""
    half = lanes_of(source) // 2
    for quarter in range(4):
        row, column = quarter // 2 * half, quarter % 2 * half
        squares.transpose(source, top + row, column, target, first + column, row)


@jit.kernel
def _mix_rows(
    team: Team,
    x: ndarray,
    roots: ndarray,
    response: ndarray,
    offset: ndarray,
    out: ndarray,
    buffers: ndarray,
) -> None:
    if delegated(team):
        return
    start, stop = share_of(team, len(x))
    mode = denormals.flush()
    lanes, width, tile = lanes_of(x), x.shape[1], simd.on_stack(x, _MAX_LANES)
    for row in range(start, stop, lanes):
        rows, values, spare = min(lanes, stop - row), buffers[team[0], 0], buffers[team[0], 1]
        for column in range(0, width, lanes):
            size = min(lanes, width - column)
            for i in range(lanes):
                simd.prefetch(x, row + i, column + 2 * lanes)
                store(tile, i, 0, lanes, load(x, row + min(i, rows - 1), column, size))
            _transpose(tile, 0, values, column)

        for is_forward in (True, False):
            values, spare = fourier.transform(values, spare, roots)
            if is_forward:
                _filter(values, response, spare)
                values, spare = spare, values

        for column in range(0, width, lanes):
            size = min(lanes, width - column)
            _transpose(values, column, tile, 0)
            shift = load(offset, 0, column, size)
            for i in range(lanes):
                store(tile, i, 0, lanes, load(tile, i, 0, lanes) + shift)
            for i in range(0, rows, 2):
                simd.prefetch(out, row + i, column + lanes)
                simd.prefetch(out, row + i + 1, column + lanes)
                tanh_of_two_rows(tile, i)
            for i in range(rows):
                store(out, row + i, column, size, load(tile, i, 0, lanes))
    denormals.restore(mode)
