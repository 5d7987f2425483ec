"""Count the steps at which mixtures of states exceed thresholds, without storing the mixtures."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres_kernels.cpu import jit, simd, threads
from diagres_kernels.cpu.resources import as_array
from diagres_kernels.cpu.simd import add, exceeds, fma, lanes_of, load, splat, store, zeros
from diagres_kernels.cpu.threads import Team, delegated, share_of

PRODUCTS_PER_THREAD = 1 << 22  # below this, waking a thread costs more than it saves


def count_above(
    forwards: Tensor, backwards: Tensor, mixing: Tensor, thresholds: Tensor, lengths: Tensor
) -> Tensor:
    """`diagres_kernels.portable.count_above` in one pass."""
    batch, groups = len(forwards), len(mixing)
    counts = forwards.new_zeros(batch, *thresholds.shape)
    arrays = [as_array(t) for t in (forwards, backwards, mixing, thresholds, lengths, counts)]
    work = int(np.sum(arrays[4])) * mixing.numel()
    shares = max(1, min(torch.get_num_threads(), groups, work // PRODUCTS_PER_THREAD))
    threads.run(_count, shares, *arrays)
    return counts


@jit.inline
def _mix(
    states: ndarray, weights: ndarray, row: int, last: int, first: int, column: int, sums: ndarray
) -> None:
    """Add the mixtures of eight rows, the last of which may repeat, to ``sums``."""
    lanes, size = lanes_of(sums), min(lanes_of(sums), weights.shape[1] - column)
    for k in range(len(weights)):
        weight = load(weights, k, column, size)
        for i in range(8):
            state = splat(states, min(row + i, last), first + k)
            store(sums, i, 0, lanes, fma(state, weight, load(sums, i, 0, lanes)))


@jit.kernel
def _count(
    team: Team,
    forwards: ndarray,
    backwards: ndarray,
    mixing: ndarray,
    thresholds: ndarray,
    lengths: ndarray,
    counts: ndarray,
) -> None:
    if delegated(team):
        return
    start, stop = share_of(team, len(mixing))
    mode = simd.flush_denormals()
    lanes, sums = lanes_of(mixing), simd.on_stack(mixing, 8)
    _, _, channels, units, mixtures = mixing.shape
    for sequence in range(len(lengths)):
        last = lengths[sequence] - 1
        for group in range(start, stop):
            levels, totals = thresholds[group], counts[sequence, group]
            for row in range(0, last + 1, 8):
                for column in range(0, mixtures, lanes):
                    for i in range(8):
                        store(sums, i, 0, lanes, zeros(sums))
                    for channel in range(channels):
                        ahead, behind = mixing[group, 0, channel], mixing[group, 1, channel]
                        first = group * units
                        _mix(forwards[sequence, channel], ahead, row, last, first, column, sums)
                        _mix(backwards[sequence, channel], behind, row, last, first, column, sums)
                    size = min(lanes, mixtures - column)
                    for j in range(len(levels)):
                        level, total = load(levels, j, column, size), load(totals, j, column, size)
                        for i in range(8):
                            if row + i <= last:
                                total = add(total, exceeds(load(sums, i, 0, lanes), level))
                        store(totals, j, column, size, total)
    simd.restore_denormals(mode)
