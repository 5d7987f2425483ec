"""Cut sequences into strides, and halve the strides down to single steps."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from diagres._engine.halving.memory import Memory
from diagres.readouts._triangular import triangular_factor
from diagres_kernels.layout import sent


class Strides(NamedTuple):
    """A row for each stride, or for each of the linear combinations that QR has made of them.

    The start comes last, so most rows of a triangular factor hold nothing else. Their halves are
    then nearly triangular too, which makes the next factorisation cheap.
    """

    ones: Tensor  # (rows, 1): a constant, for the bias and the mean
    drive: Tensor  # (rows, steps, inputs)
    others: Tensor  # (rows, steps, columns): the readout's direct columns, and the goal
    start: Tensor  # (rows, size): the memory before the first step

    @property
    def steps(self) -> int:
        return self.drive.shape[1]

    def halves(self, memory: Memory) -> tuple["Strides", "Strides"]:
        early_drive, late_drive = self.drive.tensor_split(2, 1)
        early_others, late_others = self.others.tensor_split(2, 1)
        middle = memory.advance(self.start, early_drive, self.ones)
        return (
            Strides(self.ones, early_drive, early_others, self.start),
            Strides(self.ones, late_drive, late_others, middle),
        )

    def chosen(self, mask: Tensor) -> "Strides":
        """The rows where ``mask`` is true. It is on the host, so that no device is waited for."""
        rows = sent(mask.flatten().nonzero()[:, 0], self.start.device)
        return Strides(*(part[rows] for part in self))

    def compressed(self) -> "Strides":
        """Rows with the same Gram matrix, and no more of them than there are columns."""
        parts = [part.flatten(1) for part in self]
        rows = torch.cat(parts, 1)
        if len(rows) <= rows.shape[1]:
            return self
        factor = triangular_factor(rows).contiguous()
        new_parts = factor.split([part.shape[1] for part in parts], 1)
        shapes = [(len(factor), *part.shape[1:]) for part in self]
        return Strides(*map(torch.reshape, new_parts, shapes))


def cut(
    memory: Memory, start: Tensor, drive: Tensor, others: Tensor, lengths: Tensor, stride: int
) -> tuple[list[Strides], Tensor]:
    """Cover a padded batch with strides; return them, longest first, and the final memories.

    Most have ``stride`` steps, a power of two. What is left of a sequence gives at most one stride
    of each smaller power, down to a single step. ``lengths`` is on the host.
    """
    sequences, steps, _ = drive.shape
    count = steps // stride + 1  # so that every sequence ends inside a stride
    padding = (0, 0, 0, count * stride - steps)
    drive, others = (
        torch.nn.functional.pad(part, padding).unflatten(1, (count, stride))
        for part in (drive, others)
    )
    starts = memory.starts(start, drive).flatten(0, 1)
    ones = drive.new_ones(sequences * count, 1)
    every = Strides(ones, drive.flatten(0, 1), others.flatten(0, 1), starts)

    position = torch.arange(count, device=lengths.device)
    whole = (lengths // stride)[:, None]
    by_length = [every.chosen(position < whole)]
    tails = every.chosen(position == whole)
    while tails.steps > 1:  # the binary digits of what is left choose its strides
        early, late = tails.halves(memory)
        fills_early = (lengths & early.steps) > 0
        by_length.append(early.chosen(fills_early))
        tails = _either(sent(fills_early, drive.device), late, early)
    return by_length, tails.start


def halve(memory: Memory, by_length: Sequence[Strides]) -> tuple[Tensor, Tensor, Tensor]:
    """Return few rows with the Gram matrix of every step's ``(1, memory after it, others)``."""
    strides = by_length[0]
    for shorter in by_length[1:]:
        strides = _joined(*strides.compressed().halves(memory), shorter)
    ones, drive, others, start = strides.compressed()
    return ones, memory.advance(start, drive, ones), others[:, 0]


def _joined(*groups: Strides) -> Strides:
    return Strides(*(torch.cat(parts) for parts in zip(*groups, strict=True)))


def _either(mask: Tensor, where_true: Strides, where_false: Strides) -> Strides:
    def pick(first: Tensor, second: Tensor) -> Tensor:
        return torch.where(mask.view(-1, *[1] * (first.ndim - 1)), first, second)

    return Strides(*map(pick, where_true, where_false))
