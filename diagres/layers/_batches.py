"""The two forms of a batch of sequences, dense and packed, behind one interface.

Each describes itself in two ways. The fused kernels take its steps as they lie, as `Rows`. A cell's
plain equations take *lines*, (lines, time, features), which always run forwards.
"""

from typing import Protocol

import torch
from torch import Tensor

from diagres.layers._timeline import CONTINUES, FROM_ZERO
from diagres_kernels.cells import Rows
from diagres_kernels.layout import sent


class Batch(Protocol):
    size: int  # the number of sequences

    def rows(self, cuts: Tensor | None, reverse: bool) -> Rows: ...

    def to_lines(self, steps: Tensor, reverse: bool) -> Tensor: ...

    def from_lines(self, lines: Tensor, reverse: bool) -> Tensor: ...

    def sources(self, cuts: Tensor | None, reverse: bool) -> Tensor | None:
        """See `Timeline.sources`. ``cuts`` is True at the steps that start from a zero state."""

    def last(self, states: Tensor, reverse: bool) -> Tensor:
        """Each sequence's final state."""


def cuts_in_reverse(batch: Batch, resets: Tensor) -> Tensor:
    """A reset parts a step from the one before it, so going backwards it cuts off that one."""
    lines = batch.to_lines(resets, True)
    shifted = torch.cat([torch.zeros_like(lines[:, :1]), lines[:, :-1]], 1)
    sources = batch.sources(None, True)
    return batch.from_lines(shifted if sources is None else shifted & (sources == CONTINUES), True)


class Dense:
    """Sequences of one length: (time, batch, ...) or (batch, time, ...)."""

    def __init__(self, x: Tensor, batch_first: bool) -> None:
        self._time_axis = 1 if batch_first else 0
        self._steps = x.shape[self._time_axis]
        self._device = x.device
        self._places: tuple[Tensor, Tensor] | None = None
        self.size = x.shape[1 - self._time_axis]

    def rows(self, cuts: Tensor | None, reverse: bool) -> Rows:
        if self._places is None:  # all the cells of a call share them
            apart = 1 if self._time_axis else self.size
            offsets = torch.arange(0, self._steps * apart, apart, device=self._device)
            self._places = offsets, offsets.new_full((self.size,), self._steps)
        offsets, lengths = self._places
        stride = self._steps if self._time_axis else 1
        return Rows(offsets, stride, lengths, None if cuts is None else cuts.flatten(), reverse)

    def to_lines(self, steps: Tensor, reverse: bool) -> Tensor:
        lines = steps.movedim(self._time_axis, 1)
        return lines.flip(1) if reverse else lines

    def from_lines(self, lines: Tensor, reverse: bool) -> Tensor:
        steps = lines.flip(1) if reverse else lines
        return steps if self._time_axis else steps.transpose(0, 1).contiguous()

    def sources(self, cuts: Tensor | None, reverse: bool) -> Tensor | None:
        if cuts is None:
            return None
        is_first = torch.arange(self._steps, device=self._device) == 0
        sequences = torch.arange(self.size, device=self._device)[:, None]
        uncut = torch.where(is_first, sequences, CONTINUES)
        return torch.where(self.to_lines(cuts, reverse), FROM_ZERO, uncut)

    def last(self, states: Tensor, reverse: bool) -> Tensor:
        return states.select(self._time_axis, 0 if reverse else -1)


class Packed:
    """The rows of a `PackedSequence`. Its sequences are joined into one line, with no padding."""

    def __init__(self, x: Tensor, batch_sizes: Tensor) -> None:
        self.size = int(batch_sizes[0])
        is_sorted = bool((batch_sizes[1:] <= batch_sizes[:-1]).all())
        if not (is_sorted and batch_sizes[-1] > 0 and batch_sizes.sum() == x.shape[0]):
            raise ValueError(
                "a PackedSequence's batch_sizes must be positive, never rise, "
                f"and add up to its {x.shape[0]} rows"
            )
        offsets = batch_sizes.cumsum(0) - batch_sizes
        sequences = torch.arange(self.size, device="cpu")
        lengths = torch.searchsorted(
            -batch_sizes, -sequences
        )  # steps with more sequences than this
        self._count = x.shape[0]
        self._offsets = sent(offsets, x.device)
        self._lengths = sent(lengths, x.device)
        self._first_rows = sent(sequences, x.device)
        self._last_rows = sent(offsets[lengths - 1] + sequences, x.device)

    def rows(self, cuts: Tensor | None, reverse: bool) -> Rows:
        return Rows(self._offsets, 1, self._lengths, cuts, reverse)

    def to_lines(self, steps: Tensor, reverse: bool) -> Tensor:
        return steps[self._order(reverse)][None]

    def from_lines(self, lines: Tensor, reverse: bool) -> Tensor:
        return lines[0, self._order(reverse).argsort()]

    def sources(self, cuts: Tensor | None, reverse: bool) -> Tensor | None:
        sources = self._offsets.new_full((self._count,), CONTINUES)
        sources[self._last_rows if reverse else self._first_rows] = self._first_rows
        return self.to_lines(
            sources if cuts is None else sources.masked_fill(cuts, FROM_ZERO), reverse
        )

    def last(self, states: Tensor, reverse: bool) -> Tensor:
        return states[: self.size] if reverse else states[self._last_rows]

    def _order(self, reverse: bool) -> Tensor:
        """The row of each step of the line."""
        sequences = torch.repeat_interleave(self._lengths, output_size=self._count)
        starts = self._lengths.cumsum(0) - self._lengths
        times = torch.arange(self._count, device=starts.device) - starts[sequences]
        order = self._offsets[times] + sequences
        return order.flip(0) if reverse else order
