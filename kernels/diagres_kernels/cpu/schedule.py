"""Share one recurrence between threads.

Threads take whole sequences when there are enough. Otherwise time is cut: a first pass, which
stores nothing, finds the state at each cut. Every thread writes one contiguous range of rows, so
no two of them fault in the same page.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from diagres_kernels.cpu import kernels
from diagres_kernels.cpu.threads import run

ELEMENTS_PER_THREAD = 1 << 16  # below this, waking a thread costs more than it saves
_CUTTING_COST = 16  # how many times as much work it takes for a cut in time to pay


@dataclass
class Recurrence:
    eigenvalues: ndarray  # (width,), packed
    pairs: int
    x: ndarray  # (batch, time, inputs or width), contiguous
    weight: ndarray | None
    reverse: bool = False
    out: ndarray | None = None  # (batch, time, width), if the states are to be stored

    def run(
        self,
        make_sink: Callable[[int], kernels.Sink] | None = None,
        initial: ndarray | None = None,
        lengths: ndarray | None = None,
    ) -> ndarray:
        """Feed every state to a sink, made for so many threads; return the final states."""
        batch, steps, _ = self.x.shape
        width = len(self.eigenvalues)
        worth = batch * steps * width // ELEMENTS_PER_THREAD
        pieces = self._pieces(max(1, min(torch.get_num_threads(), worth // _CUTTING_COST)))
        threads = max(1, min(torch.get_num_threads(), worth))
        carries = np.empty((batch, pieces, width), self.x.dtype)
        carries[:, 0] = 0 if initial is None else initial
        if pieces > 1:
            self._find_carries(carries, lengths, threads)
        out = None if self.out is None else self.out.reshape(-1, width)
        self._sweep(self._segments(lengths, pieces), carries, out, make_sink, threads)
        return np.ascontiguousarray(carries[:, -1])

    def _pieces(self, threads: int) -> int:
        """How many pieces of each sequence give all threads the same work."""
        batch = len(self.x)
        pieces = 1 if batch >= 4 * threads else threads // math.gcd(batch, threads)
        # Powers of a growing mode can overflow where the plain loop does not.
        return pieces if pieces > 1 and self._radius < 1.000001 else 1

    @functools.cached_property
    def _radius(self) -> float:
        return float(np.abs(self._modes(self.eigenvalues)).max())

    def _horizon(self) -> int:
        """The number of steps after which even the largest input has underflowed to nothing."""
        steps, limits = self.x.shape[1], np.finfo(self.x.dtype)
        if self.weight is None or self._radius >= 1:  # to bound a full-width x costs a whole pass
            return steps
        drive = float(np.abs(self.x).max()) * float(np.abs(self.weight).sum(0).max())
        bound = 1 + 2 * drive / (1 - self._radius)
        if not bound < float(limits.max):  # NaN and infinity are never forgotten
            return steps
        to_forget = math.log(limits.tiny) - math.log(bound)
        return math.ceil(to_forget / math.log(max(self._radius, 1e-3)))

    def _segments(self, lengths: ndarray | None, pieces: int) -> ndarray:
        """Return (first row, rows) of each piece, (batch, pieces, 2), in the order of the scan."""
        batch, steps, _ = self.x.shape
        segments = np.empty((batch, pieces, 2), np.int64)
        kernels.cut(lengths, steps, self.reverse, segments)
        return segments

    def _find_carries(self, carries: ndarray, lengths: ndarray | None, threads: int) -> None:
        """Fill in the state before each piece: ``h[end] = λ^rows · h[start] + summary``."""
        batch, pieces, width = carries.shape
        # The last piece needs no summary. Halving the others keeps two threads busy with one.
        segments = self._segments(lengths, 2 * pieces)[:, :-2]
        summaries = np.zeros((batch, segments.shape[1], width), carries.dtype)
        recent = segments.copy(order="C")
        recent[..., 1] = np.minimum(segments[..., 1], self._horizon())
        recent[..., 0] += (segments[..., 1] - recent[..., 1]) * (-1 if self.reverse else 1)
        self._sweep(recent, summaries, None, None, threads)
        eigenvalues, state = self._modes(self.eigenvalues), self._modes(carries[:, 0])
        with np.errstate(all="ignore"):
            for half in range(segments.shape[1]):
                decay = _power(eigenvalues, segments[:, half, 1:])
                state = decay * state + self._modes(summaries[:, half])
                if half % 2:
                    carry = carries[:, half // 2 + 1]
                    carry[:, : 2 * self.pairs] = state[:, : self.pairs].view(np.float64)
                    carry[:, 2 * self.pairs :] = state[:, self.pairs :].real

    def _modes(self, packed: ndarray) -> ndarray:
        paired = np.ascontiguousarray(packed[..., : 2 * self.pairs], np.float64)
        return np.concatenate([paired.view(np.complex128), packed[..., 2 * self.pairs :]], -1)

    def _sweep(
        self,
        segments: ndarray,
        carries: ndarray,
        out: ndarray | None,
        make_sink: Callable[[int], kernels.Sink] | None,
        threads: int,
    ) -> None:
        segments = segments.reshape(-1, 2)
        carries, rows = carries.reshape(len(segments), -1), self.x.reshape(-1, self.x.shape[-1])
        direction = -1 if self.reverse else 1
        recurrence = (self.eigenvalues[None], 2 * self.pairs, rows, self.weight, direction, out)
        threads = min(threads, len(segments))
        sink = make_sink(threads) if make_sink else None
        if threads == 1:
            run(kernels.sweep, 1, segments, carries, *recurrence, sink)
            return
        width = carries.shape[1]
        apart = np.empty((len(carries), width + 16), carries.dtype)  # no cache line for two threads
        apart[:, :width] = carries
        run(kernels.sweep, threads, segments, apart, *recurrence, sink)
        carries[:] = apart[:, :width]


def _power(base: ndarray, exponents: ndarray) -> ndarray:
    """Repeated squaring, which unlike ``**`` is exact for 0, ±1 and ±i."""
    result = np.ones((len(exponents), len(base)), base.dtype)
    for bit in range(int(exponents.max()).bit_length()):
        np.multiply(result, base, out=result, where=(exponents >> bit & 1).astype(bool))
        base = base * base
    return result
