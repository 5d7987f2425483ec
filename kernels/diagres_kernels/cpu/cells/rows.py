"""Find a sequence's steps among the rows of a matrix."""

from typing import NamedTuple

from numpy import ndarray

from diagres_kernels.cpu import jit

# How many steps ahead to fetch. Time-first rows lie too far apart for the processor to guess.
_LOOK_AHEAD = 3


class Rows(NamedTuple):
    """`diagres_kernels.cells.Rows` as arrays. Kernels take a plain tuple, which is faster."""

    offsets: ndarray
    stride: int
    lengths: ndarray
    cuts: ndarray  # empty if there are none
    reverse: bool


@jit.inline
def locate(rows: Rows, sequence: int, step: int, backwards: bool) -> tuple[int, int, bool]:
    """The row of a step, a later row to fetch, and whether the step starts from a zero state.

    Steps are counted in the recurrence's own order, or against it if ``backwards``.
    """
    last = rows.lengths[sequence] - 1
    later = step + _LOOK_AHEAD if step + _LOOK_AHEAD < last else last
    if rows.reverse != backwards:
        step = last - step
        later = last - later
    start = sequence * rows.stride
    row = start + rows.offsets[step]
    return row, start + rows.offsets[later], rows.cuts.size > 0 and rows.cuts[row]
