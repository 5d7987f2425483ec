"""A whole cell in one call, for a single step, in which every call costs more than its work."""

from collections.abc import Callable

from numpy import ndarray

from diagres_kernels.cpu import jit, simd
from diagres_kernels.cpu.cells import fixed, gated, mixing
from diagres_kernels.cpu.simd import fma, lanes_of, load, zeros
from diagres_kernels.cpu.threads import ALONE


@jit.kernel
def _add_product(x: ndarray, weight: ndarray, out: ndarray) -> None:
    """Add ``x @ weight.T`` to the last columns of ``out``."""
    lanes, (outputs, inputs) = lanes_of(x), weight.shape
    first = out.shape[1] - outputs
    for output in range(outputs):
        for row in range(len(x)):
            total = zeros(x)
            for k in range(0, inputs, lanes):
                size = min(lanes, inputs - k)
                total = fma(load(weight, output, k, size), load(x, row, k, size), total)
            out[row, first + output] += simd.total(total)


@jit.inline
def _part(buffer: ndarray, start: int, rows: int, columns: int) -> tuple[ndarray, int]:
    """A matrix from the buffer's numbers at ``start``, and where the next may start."""
    address = buffer.ctypes.data + start * buffer.itemsize
    return simd.array_at(buffer, address, (rows, columns)), start + rows * columns


@jit.inline
def _fill(matrix: ndarray, bias: ndarray) -> None:
    for row in range(len(matrix)):
        for column in range(len(bias)):
            matrix[row, column] = bias[column]


def room_for_a_row(to_input: ndarray, to_mixture: ndarray, to_memory: ndarray) -> int:
    """The numbers that a step lays out in its buffer. A bank is no wider than its drive."""
    drive, mixed = to_memory.shape
    return len(to_input) + mixed + drive + to_mixture.shape[1] + drive


def _step_with(run_bank: Callable[..., None], is_gated: bool) -> Callable[..., None]:
    """A kernel for each kind of bank, so that a program compiles only the one that it uses."""

    def step(
        fields: tuple,
        filters: gated.Numbers | fixed.Numbers,
        memory: gated.Numbers | fixed.Numbers,
        x: ndarray,
        initial: ndarray,
        weights: tuple[ndarray, ndarray, ndarray, ndarray],
        biases: tuple[ndarray, ndarray],
        states: ndarray,
        buffer: ndarray,
        scratch: ndarray,
    ) -> None:
        """`diagres_kernels.cells.forward`, which keeps nothing.

        The biases may be empty. ``buffer`` is zeros, `room_for_a_row` for each row of ``x``.
        """
        to_input, to_mixture, to_memory, spectrum = weights
        projected, used = _part(buffer, 0, len(x), len(to_input))
        mixed, used = _part(buffer, used, len(x), to_memory.shape[1])
        drive, used = _part(buffer, used, len(x), len(to_memory))
        kept_filters, used = _part(buffer, used, len(x), to_mixture.shape[1])
        kept_memory, used = _part(buffer, used, len(x), states.shape[1] - to_mixture.shape[1])

        _fill(projected, biases[0])
        _add_product(x, to_input, projected)
        run_bank(
            ALONE, fields, filters, projected, spectrum, initial, states, kept_filters, scratch
        )
        _add_product(kept_filters, to_mixture, projected)
        mixing.forward(ALONE, projected, is_gated, mixed)
        _fill(drive, biases[1])
        _add_product(mixed, to_memory, drive)
        run_bank(ALONE, fields, memory, drive, spectrum, initial, states, kept_memory, scratch)

    return jit.kernel(step, variant="gated" if is_gated else "fixed")


gated_step = _step_with(gated.forward, True)
fixed_step = _step_with(fixed.forward, False)
