"""Scan whole sequences in both directions, a bounded block at a time."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from einops import rearrange
from torch import Tensor

from diagres._engine.sequences import Block, Sequences, block_rows
from diagres.ops.packed import packed_scan


class Window(NamedTuple):
    block: Block
    forwards: Tensor  # (sequences, channels, steps, width)
    backwards: Tensor


def two_way_states(data: Sequences, eigenvalues: Tensor, backend: str) -> Iterator[Window]:
    """Yield states of conjugate pairs: the first half read each channel, the rest its changes.

    A first pass from the end keeps only the backward state at the edge of each block.
    """
    width = len(eigenvalues)
    channels = data.width
    weight = eigenvalues.new_zeros(2, width)
    weight[0, : width // 2 : 2] = weight[1, width // 2 :: 2] = 1

    def scan(drive: Tensor, state: Tensor | None, reverse: bool) -> Tensor:
        flat = drive.flatten(0, 1)
        start = None if state is None else state.flatten(0, 1)
        states = packed_scan(eigenvalues, flat, weight, start, width // 2, reverse, backend)
        return states.unflatten(0, drive.shape[:2])

    rows = block_rows(2 * channels * width, eigenvalues.device)
    # On a CPU, fewer calls gain more here than a block that stays in the cache.
    for blocks in _groups(data, 4 * rows if eigenvalues.is_cpu else rows):
        entering: list[Tensor | None] = [None]
        for block in blocks[:0:-1]:
            states = scan(_drive(data, block, eigenvalues), entering[-1], True)
            entering.append(states[:, :, 0].clone())
        state = None
        for block in blocks:
            drive = _drive(data, block, eigenvalues)
            forwards = scan(drive, state, False)
            yield Window(block, forwards, scan(drive, entering.pop(), True))
            state = forwards[:, :, -1].clone()


def _groups(data: Sequences, rows: int) -> Iterator[list[Block]]:
    """Blocks of whole sequences of like length, or the blocks of one long sequence."""
    order = data.lengths.argsort(descending=True, stable=True)
    done = 0
    while done < len(order):
        longest = int(data.lengths[order[done]])
        group = order[done : done + max(1, rows // longest)]
        cuts = itertools.pairwise([*range(0, longest, rows), longest])
        yield [Block(group, a, b - a, data.lengths[group].clamp(max=b) - a) for a, b in cuts]
        done += len(group)


def _drive(data: Sequences, block: Block, like: Tensor) -> Tensor:
    """(sequences, channels, steps, 2), and zero in the padding, where a backward scan starts."""
    values = data.read(block, like.dtype, like.device)
    step_before = Block(block.indices, block.start - 1, 1, torch.ones_like(block.lengths))
    before = data.read(step_before, like.dtype, like.device) if block.start else values[:, :1]
    changes = values.diff(dim=1, prepend=before)
    if block.ragged_lengths is not None:
        changes *= block.valid(like.device)[..., None]
    return rearrange([values, changes], "kind case time channel -> case channel time kind")
