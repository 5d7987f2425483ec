"""Share one recurrence between threads, and a narrow one between the lanes of a vector too.

Each takes whole sequences when there are enough. Otherwise time is cut: a first pass, which stores
nothing, finds the state at each cut. Most recurrences forget, so that pass first tries to read only
the steps just before each cut, and the second pass shows whether that was enough.

Every thread writes one contiguous range of rows, so no two of them fault in the same page.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from diagres_kernels.cpu import kernels, narrow, pieces, resources
from diagres_kernels.cpu.simd import VECTOR_BYTES
from diagres_kernels.cpu.threads import run

ELEMENTS_PER_THREAD = 1 << 16  # below this, waking a thread costs more than it saves
_CUTTING_COST = 16  # how many times as much work it takes for a cut in time to pay
_EVEN_ENOUGH = 4  # with so many sequences a thread, an uneven share costs less than a cut
_STABLE_RADIUS = 1.000001  # the unit circle, after rounding to float32
_TAIL_SHARE = 16  # of per-step eigenvalues, one part in so many is tried first; little, if in vain
NARROW_ROWS = 1 << 16  # fewer steps in all do not repay the narrow kernel's set-up and compilation

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)

MakeSink = Callable[[int], kernels.Sink]  # given the number of threads


class Sweep(NamedTuple):
    """The arguments of `kernels.sweep` that do not depend on the numbers in the data."""

    threads: int
    segments: ndarray
    system: tuple[ndarray, kernels.PerStep | None, int]  # eigenvalues, their rows, paired columns
    weight: ndarray | None
    direction: int
    last_column: int
    whole_vectors: int  # the width, rounded up

    def __call__(
        self,
        x: ndarray,
        carries: ndarray,
        gains: ndarray | None,
        out: ndarray | None,
        sink: kernels.Sink | None,
    ) -> None:
        threads, segments, system, weight, direction, last_column, whole_vectors = self
        scratch = resources.scratch(threads, (2, whole_vectors), carries.dtype)
        rows = x.reshape(-1, x.shape[-1])
        results = (direction, out, sink, last_column, scratch)
        run(kernels.sweep, threads, segments, carries, gains, *system, rows, weight, *results)


@dataclass
class Recurrence:
    eigenvalues: ndarray  # (rows, columns), packed; a single row unless `per_step` is given
    pairs: int
    x: ndarray  # (batch, time, inputs or width), contiguous
    weight: ndarray | None
    reverse: bool = False
    out: ndarray | None = None  # (batch, time, width), if the states are to be stored
    per_step: kernels.PerStep | None = None

    def __post_init__(self) -> None:
        self.width = (self.x if self.weight is None else self.weight).shape[-1]
        self.dtype = _DOUBLE if self.eigenvalues.itemsize == 8 else _SINGLE
        self.direction = -1 if self.reverse else 1
        self._lanes = VECTOR_BYTES // self.dtype.itemsize
        self._worth = self.x.shape[0] * self.x.shape[1] * self.width // ELEMENTS_PER_THREAD
        self._threads = max(1, min(torch.get_num_threads(), self._worth))
        self._across_lanes = False
        self._is_in_place = (
            self.weight is None and self.out is not None and np.may_share_memory(self.x, self.out)
        )

    def run(
        self,
        make_sink: MakeSink | None = None,
        initial: ndarray | None = None,
        lengths: ndarray | None = None,
    ) -> ndarray:
        """Feed every state to a sink, made for so many threads; return the final states."""
        self._across_lanes = make_sink is None and self.is_narrow()
        out = None if self.out is None else self.out.reshape(-1, self.width)
        for carries, is_guess in self._attempts(self._pieces(), initial, lengths):
            assumed = carries[:, 1:].copy() if is_guess else None
            self._sweep(self._segments(lengths, carries.shape[1]), carries, None, out, make_sink)
            if assumed is None or pieces.meet(carries[:, :-1], assumed):
                break
        return np.ascontiguousarray(carries[:, -1])

    def as_one_sweep(self) -> Sweep | None:
        """What `run` comes down to, with no sink and no lengths, if it does not cut time."""
        if self.is_narrow() or self._pieces() > 1:
            return None
        return self._plan_sweep(self._segments(None, 1)[:, 0], has_sink=False)

    def is_narrow(self) -> bool:
        """Whether the lanes of a vector are better spent on segments than on modes."""
        batch, steps, _ = self.x.shape
        is_long = batch * steps >= NARROW_ROWS and steps > self._lanes // 2
        return is_long and self.width < self._lanes and self.weight is None

    def _pieces(self) -> int:
        """How many pieces of each sequence give all threads, or all lanes, the same work."""
        batch = len(self.x)
        if self._threads == 1 and not self._across_lanes:
            return 1
        threads = max(1, min(self._threads, self._worth // _CUTTING_COST))
        if self._across_lanes:
            count = max(1, self._threads * self._lanes // batch)
        elif batch >= _EVEN_ENOUGH * threads:
            count = 1
        else:
            count = threads // math.gcd(batch, threads)
        # Powers of a growing mode can overflow where the plain loop does not.
        may_cut = count > 1 and (self.per_step is not None or self._radius < _STABLE_RADIUS)
        return count if may_cut else 1

    @functools.cached_property
    def _radius(self) -> float:
        return float(np.abs(pieces.as_modes(self.eigenvalues, self.pairs)).max())

    def _segments(self, lengths: ndarray | None, count: int) -> ndarray:
        """Return (first row, rows) of each piece, (batch, count, 2), in the order of the scan."""
        batch, steps, _ = self.x.shape
        segments = np.empty((batch, count, 2), np.int64)
        kernels.cut(lengths, steps, self.reverse, segments)
        return segments

    def _attempts(
        self, count: int, initial: ndarray | None, lengths: ndarray | None
    ) -> Iterator[tuple[ndarray, bool]]:
        """The state before each piece, and whether it is a guess. The cheapest comes first."""
        carries = np.empty((len(self.x), count, self.width), self.dtype)
        carries[:, 0] = start = 0 if initial is None else initial
        if count > 1:
            # The last piece needs no summary. Halving the others keeps two threads busy with one:
            #     pieces   |     0     |     1     |     2     |
            #     halves   |  0  |  1  |  2  |  3  |
            halves = np.ascontiguousarray(self._segments(lengths, 2 * count)[:, :-2])
            tails = self._tails(halves)
            if tails is not None and self._find_carries(carries, halves, tails):
                yield carries, True
                carries[:, 0] = start
            if self._find_carries(carries, halves, halves):
                yield carries, False
        yield np.ascontiguousarray(carries[:, :1]), False

    def _tails(self, segments: ndarray) -> ndarray | None:
        """The end of each segment that probably decides its last state; None if all of it may."""
        first_rows, lengths = segments[..., 0], segments[..., 1]
        longest = int(lengths.max())
        steps = (
            longest // _TAIL_SHARE if self.per_step else pieces.horizon(self._radius, self.dtype)
        )
        if not 0 < steps < longest or self._is_in_place:  # in place, there is no second attempt
            return None
        rows = np.minimum(lengths, steps)
        return np.stack([first_rows + self.direction * (lengths - rows), rows], -1)

    def _find_carries(self, carries: ndarray, halves: ndarray, parts: ndarray) -> bool:
        """Fill in the state before each piece from ``parts`` of the halves; False if that fails."""
        summaries = np.zeros((*halves.shape[:2], self.width), self.dtype)
        if self.per_step is None:
            gains = pieces.power(pieces.as_modes(self.eigenvalues[0], self.pairs), halves[..., 1])
            self._sweep(parts, summaries, None, None, None)
        else:
            products = np.ones_like(summaries)
            products[..., 1 : 2 * self.pairs : 2] = 0
            self._sweep(parts, summaries, products, None, None)
            has_forgotten = np.abs(products).max() < np.finfo(self.dtype).eps ** 2
            if parts is not halves and not has_forgotten:
                return False
            gains = pieces.as_modes(products, self.pairs)
        pieces.join(carries, gains, summaries, self.pairs)
        # A gain may overflow, or turn an infinite state into NaN, where the plain loop does not.
        return bool(np.isfinite(carries).all())

    def _sweep(
        self,
        segments: ndarray,
        carries: ndarray,
        gains: ndarray | None,
        out: ndarray | None,
        make_sink: MakeSink | None,
    ) -> None:
        """Advance the carries, and any gains, through their segments, in place."""
        segments = segments.reshape(-1, 2)
        carries = carries.reshape(-1, self.width)
        gains = None if gains is None else gains.reshape(-1, self.width)
        if not self._across_lanes:
            self._sweep_modes(segments, carries, gains, out, make_sink)
            return
        # The lanes take whole squares of equal segments. The odd steps come first, and so does an
        # adjoint's first step, which has no eigenvalue to read.
        side = self._lanes // 2
        first_rows, lengths = segments.T
        least_head = 1 if self.per_step is not None and self.per_step.is_adjoint else 0
        common = max(0, int(lengths.min()) - least_head) // side * side
        heads = lengths - common
        if heads.any():
            self._sweep_modes(np.stack([first_rows, heads], 1), carries, gains, out, None)
        if common:
            self._sweep_lanes(first_rows + self.direction * heads, common, carries, gains, out)

    def _sweep_modes(
        self,
        segments: ndarray,
        carries: ndarray,
        gains: ndarray | None,
        out: ndarray | None,
        make_sink: MakeSink | None,
    ) -> None:
        sweep = self._plan_sweep(segments, has_sink=make_sink is not None)
        sweep(self.x, carries, gains, out, make_sink(sweep.threads) if make_sink else None)

    def _plan_sweep(self, segments: ndarray, *, has_sink: bool) -> Sweep:
        whole_vectors = -(-self.width // self._lanes) * self._lanes
        # A part of a vector is slow. Where doing some columns twice is harmless, take a whole one.
        may_overlap = (
            self.width > self._lanes
            and (self.pairs == 0 or self.width % 2 == 0)
            and not (has_sink or self._is_in_place)
        )
        last_column = (self.width if may_overlap else whole_vectors) - self._lanes
        threads = min(self._threads, len(segments))
        system = (self.eigenvalues, self.per_step, 2 * self.pairs)
        return Sweep(
            threads, segments, system, self.weight, self.direction, last_column, whole_vectors
        )

    def _sweep_lanes(
        self,
        first_rows: ndarray,
        length: int,
        carries: ndarray,
        gains: ndarray | None,
        out: ndarray | None,
    ) -> None:
        lanes = self._lanes
        threads = min(self._threads, -(-len(first_rows) // lanes))
        block = narrow.block_steps(self.width, lanes)
        buffers = resources.scratch(
            threads, (narrow.BUFFERS, block * self.width, lanes), self.dtype
        )
        starts = resources.scratch(threads, (2, lanes), np.dtype(np.int64))
        system = (self.eigenvalues, self.per_step, 2 * self.pairs, self.x.reshape(-1, self.width))
        work = (first_rows, length, carries, gains, *system, self.direction, out)
        run(narrow.sweep, threads, *work, block, buffers, starts)
