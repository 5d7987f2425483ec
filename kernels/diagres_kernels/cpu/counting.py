"""Count the steps at which mixtures of states exceed thresholds, without storing the mixtures."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from diagres_kernels.checks import expect
from diagres_kernels.cpu import bounds, denormals, jit, simd, threads
from diagres_kernels.cpu.resources import as_array
from diagres_kernels.cpu.simd import fma, lanes_of, load, splat, store, tally, zeros
from diagres_kernels.cpu.threads import Team, delegated, share_of

PRODUCTS_PER_THREAD = 1 << 22  # below this, waking a thread costs more than it saves
_ROWS = simd.VECTOR_BYTES // 16  # whose sums fill half of the registers


def count_above(
    forwards: Tensor, backwards: Tensor, mixing: Tensor, thresholds: Tensor, lengths: Tensor
) -> Tensor:
    """`diagres_kernels.portable.count_above` in one pass."""
    _check_operands(forwards, backwards, mixing, thresholds)
    batch, _, steps, _ = forwards.shape
    groups, _, _, _, mixtures = mixing.shape
    valid_steps = bounds.step_counts(lengths, batch, steps)

    lanes = simd.VECTOR_BYTES // mixing.itemsize
    if padding := -mixtures % lanes:  # whole vectors need no masks
        mixing = pad(mixing, (0, padding))
        thresholds = pad(thresholds, (0, padding))
    counts = forwards.new_zeros(batch, *thresholds.shape)
    arrays = [as_array(t) for t in (forwards, backwards, mixing, thresholds, lengths, counts)]
    work = int(np.sum(valid_steps)) * mixing.numel()
    shares = max(1, min(torch.get_num_threads(), groups, work // PRODUCTS_PER_THREAD))
    threads.run(_count, shares, *arrays)
    integers = counts.view(torch.int32 if counts.itemsize == 4 else torch.int64)
    return integers[..., :mixtures].to(counts.dtype)


def _check_operands(
    forwards: Tensor, backwards: Tensor, mixing: Tensor, thresholds: Tensor
) -> None:
    expect("forwards", forwards, (None, None, None, None))
    dtype = bounds.working_dtype("forwards", forwards)
    expect("backwards", backwards, forwards.shape, dtype)
    _, channels, _, width = forwards.shape
    expect("mixing", mixing, (None, 2, channels, None, None), dtype)
    groups, _, _, units, mixtures = mixing.shape
    if groups * units != width:
        raise ValueError(f"mixing must cover {width} states, got {groups} groups of {units}")
    expect("thresholds", thresholds, (groups, None, mixtures), dtype)


@jit.inline
def _count_rows(
    sides: tuple[ndarray, ndarray],
    weights: ndarray,
    levels: ndarray,
    totals: ndarray,
    first: int,
    row: int,
    rows: int,
) -> None:
    """Count in a few rows, for the group whose units start at ``first``."""
    lanes, sums = lanes_of(weights), simd.on_stack(weights, _ROWS)
    _, channels, units, mixtures = weights.shape
    for channel in range(channels):
        for ahead in range(row + 2 * _ROWS, row + 2 * _ROWS + rows):
            simd.prefetch(sides[0][channel], ahead, first + units - 1)
            simd.prefetch(sides[1][channel], ahead, first + units - 1)
    for column in range(0, mixtures, lanes):
        for i in range(rows):
            store(sums, i, 0, lanes, zeros(sums))
        for channel in range(channels):
            for side in range(2):
                states = sides[side][channel]
                by_unit = weights[side, channel]
                for k in range(units):
                    weight = load(by_unit, k, column, lanes)
                    for i in range(rows):
                        state = splat(states, row + i, first + k)
                        store(sums, i, 0, lanes, fma(state, weight, load(sums, i, 0, lanes)))
        for j in range(len(levels)):
            level, total = load(levels, j, column, lanes), load(totals, j, column, lanes)
            for i in range(rows):
                total = tally(total, load(sums, i, 0, lanes), level)
            store(totals, j, column, lanes, total)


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
    mode = denormals.flush()
    for sequence in range(len(lengths)):
        sides, length = (forwards[sequence], backwards[sequence]), lengths[sequence]
        whole = length - length % _ROWS
        for group in range(*share_of(team, len(mixing))):
            weights, levels, totals = mixing[group], thresholds[group], counts[sequence, group]
            first = group * mixing.shape[3]
            for row in range(0, whole, _ROWS):
                _count_rows(sides, weights, levels, totals, first, row, _ROWS)
            for row in range(whole, length):
                _count_rows(sides, weights, levels, totals, first, row, 1)
    denormals.restore(mode)
