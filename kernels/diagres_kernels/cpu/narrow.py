"""The scan for widths too small to fill a vector: each lane takes a segment of its own.

A block of steps from each segment is transposed into a buffer, each row of which then holds one
column at one step, for all the segments. The arithmetic is that of `kernels.sweep`, bit for bit.
"""

from numpy import ndarray

from diagres_kernels.cpu import denormals, jit, simd, squares
from diagres_kernels.cpu.kernels import PerStep, eigenvalue_row
from diagres_kernels.cpu.simd import fma, lanes_of, load, store
from diagres_kernels.cpu.threads import Team, delegated, share_of

# A block takes about so many numbers from each segment. Runs of this length let the processor
# fetch ahead by itself, and the buffers still fit in its second-level cache.
BLOCK_NUMBERS = 1024
_DRIVES, _FACTORS, _CARRIES, _GAINS = range(4)
BUFFERS = 4


def block_steps(width: int, lanes: int) -> int:
    """Whole squares of `squares.transpose_in`, which are half a vector wide."""
    side = lanes // 2
    return max(1, BLOCK_NUMBERS // (width * side)) * side


@jit.inline
def _read(array: ndarray, starts: ndarray, step: int, steps: int, block: ndarray) -> None:
    """Transpose ``steps`` rows of each segment into ``block``."""
    width, side = array.shape[1], lanes_of(block) // 2
    for lane in range(0, 2 * side, side):
        for number in range(0, steps * width, side):
            squares.transpose_in(array, starts, lane, step * width + number, block, number)


@jit.inline
def _write(array: ndarray, starts: ndarray, step: int, steps: int, block: ndarray) -> None:
    width, side = array.shape[1], lanes_of(block) // 2
    for lane in range(0, 2 * side, side):
        for number in range(0, steps * width, side):
            squares.transpose_out(array, starts, lane, step * width + number, block, number)


@jit.inline
def _scan_real_mode(
    buffers: ndarray, column: int, rows: range, factor_row: int, stride: int, gains: ndarray | None
) -> None:
    """Replace the drives in ``rows`` by states. Successive factors lie ``stride`` rows apart."""
    lanes = lanes_of(buffers)
    drives, factors = buffers[_DRIVES], buffers[_FACTORS]
    state = load(buffers[_CARRIES], column, 0, lanes)
    gain = load(buffers[_GAINS], column, 0, lanes)
    for row in rows:
        factor = load(factors, factor_row, 0, lanes)
        state = fma(factor, state, load(drives, row, 0, lanes))
        store(drives, row, 0, lanes, state)
        if gains is not None:
            gain = factor * gain
        factor_row += stride
    store(buffers[_CARRIES], column, 0, lanes, state)
    store(buffers[_GAINS], column, 0, lanes, gain)


@jit.inline
def _scan_pair(
    buffers: ndarray,
    column: int,
    rows: range,
    factor_row: int,
    stride: int,
    gains: ndarray | None,
    conjugate: bool,
) -> None:
    """`_scan_real_mode` for a complex mode, whose imaginary part is always one row further on."""
    lanes = lanes_of(buffers)
    drives, factors = buffers[_DRIVES], buffers[_FACTORS]
    re = load(buffers[_CARRIES], column, 0, lanes)
    im = load(buffers[_CARRIES], column + 1, 0, lanes)
    gain_re = load(buffers[_GAINS], column, 0, lanes)
    gain_im = load(buffers[_GAINS], column + 1, 0, lanes)
    for row in rows:
        a = load(factors, factor_row, 0, lanes)
        b = load(factors, factor_row + 1, 0, lanes)
        b = simd.negate(b) if conjugate else b
        next_re = fma(simd.negate(b), im, fma(a, re, load(drives, row, 0, lanes)))
        im = fma(b, re, fma(a, im, load(drives, row + 1, 0, lanes)))
        re = next_re
        store(drives, row, 0, lanes, re)
        store(drives, row + 1, 0, lanes, im)
        if gains is not None:
            next_re = a * gain_re - b * gain_im
            gain_im = a * gain_im + b * gain_re
            gain_re = next_re
        factor_row += stride
    store(buffers[_CARRIES], column, 0, lanes, re)
    store(buffers[_CARRIES], column + 1, 0, lanes, im)
    store(buffers[_GAINS], column, 0, lanes, gain_re)
    store(buffers[_GAINS], column + 1, 0, lanes, gain_im)


@jit.kernel
def sweep(
    team: Team,
    first_rows: ndarray,
    length: int,
    carries: ndarray,
    gains: ndarray | None,
    eigenvalues: ndarray,
    per_step: PerStep | None,
    paired: int,
    x: ndarray,
    direction: int,
    out: ndarray | None,
    block: int,
    all_buffers: ndarray,
    all_starts: ndarray,
) -> None:
    """`kernels.sweep` over segments of one ``length``, which is a multiple of half a vector.

    Each thread has `BUFFERS` arrays (block × width, lanes), and two rows of ``lanes`` integers.
    """
    if delegated(team):
        return
    mode = denormals.flush()
    buffers = all_buffers[team[0]]
    starts, factor_starts = all_starts[team[0], 0], all_starts[team[0], 1]
    lanes, width, columns = lanes_of(carries), x.shape[1], eigenvalues.shape[1]
    varies = False if per_step is None else per_step.varies_in_time
    conjugate = False if per_step is None else per_step.is_adjoint
    for group in range(*share_of(team, -(-len(first_rows) // lanes))):
        count = min(lanes, len(first_rows) - group * lanes)
        for lane in range(lanes):
            segment = group * lanes + min(lane, count - 1)  # spare lanes repeat the last segment
            first = first_rows[segment]
            factor_row = 0 if per_step is None else eigenvalue_row(per_step, first, direction)
            starts[lane] = first * width
            factor_starts[lane] = factor_row * columns
            for column in range(columns):
                buffers[_FACTORS, column, lane] = simd.element(eigenvalues, factor_row, column)
            for column in range(width):
                buffers[_CARRIES, column, lane] = carries[segment, column]
                buffers[_GAINS, column, lane] = 0 if gains is None else gains[segment, column]

        for done in range(0, length, block):
            steps = min(block, length - done)
            lowest = done if direction > 0 else 1 - done - steps
            _read(x, starts, lowest, steps, buffers[_DRIVES])
            if varies:
                _read(eigenvalues, factor_starts, lowest, steps, buffers[_FACTORS])
            time = 0 if direction > 0 else steps - 1
            stride = direction * columns if varies else 0
            for column in range(width):
                row = time * width + column
                rows = range(row, row + direction * steps * width, direction * width)
                factor_row = column % columns + (time * columns if varies else 0)
                if column >= paired:
                    _scan_real_mode(buffers, column, rows, factor_row, stride, gains)
                elif column % 2 == 0:
                    _scan_pair(buffers, column, rows, factor_row, stride, gains, conjugate)
            if out is not None:
                _write(out, starts, lowest, steps, buffers[_DRIVES])

        for lane in range(count):
            for column in range(width):
                carries[group * lanes + lane, column] = buffers[_CARRIES, column, lane]
                if gains is not None:
                    gains[group * lanes + lane, column] = buffers[_GAINS, column, lane]
    denormals.restore(mode)
