"""Tensor-level entry points of the CPU kernels."""

import numpy as np
import torch
from torch import Tensor

from diagres_kernels.cpu import kernels, resources
from diagres_kernels.cpu.resources import as_array
from diagres_kernels.cpu.schedule import Recurrence
from diagres_kernels.cpu.simd import VECTOR_BYTES
from diagres_kernels.layout import join, split

MAX_FUSED_INPUTS = 8  # beyond this a matrix product is faster


def scan(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
) -> Tensor:
    """See `diagres_kernels.Backend.scan`."""
    return Scan(eigenvalues, weight, pairs, reverse)(x, initial)[0]


class Scan:
    """A system in the kernel's own form, which a caller with many small scans may keep."""

    def __init__(
        self, eigenvalues: Tensor, weight: Tensor | None, pairs: int, reverse: bool = False
    ) -> None:
        self._eigenvalues, self._dtype = as_array(eigenvalues), eigenvalues.dtype
        self._weight = None if weight is None else as_array(weight)
        self._pairs, self._reverse = pairs, reverse

    def __call__(self, x: Tensor, initial: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the states, and the last of each sequence, which the kernel has anyway."""
        recurrence, states = self.prepare(x)
        final = recurrence.run(initial=None if initial is None else as_array(initial))
        return torch.from_numpy(states), torch.from_numpy(final)

    def prepare(self, x: Tensor) -> tuple[Recurrence, np.ndarray]:
        """Allocate the states. A drive that the kernel cannot read goes there, to scan in place."""
        values, weight, dtype = self._eigenvalues, self._weight, self._dtype
        batch, steps, inputs = x.shape
        drive = states = resources.allocate((batch, steps, len(values)), values.dtype)
        if weight is not None and inputs <= MAX_FUSED_INPUTS:
            drive = as_array(x if x.dtype == dtype else x.to(dtype))
        elif weight is not None:
            torch.matmul(
                x.detach().to(dtype), torch.from_numpy(weight), out=torch.from_numpy(states)
            )
            weight = None
        elif x.dtype != dtype or not x.is_contiguous():
            torch.from_numpy(states).copy_(x.detach())
        else:
            drive = as_array(x)
        return Recurrence(values, self._pairs, drive, weight, self._reverse, states), states


def adjoint(
    eigenvalues: Tensor, x: Tensor, partner: Tensor, pairs: int, reverse: bool
) -> tuple[Tensor, Tensor]:
    """See `diagres_kernels.Backend.adjoint`."""
    recurrence, states = Scan(eigenvalues, None, pairs, reverse).prepare(x)
    partner_rows, sums = _rows(partner), _ThreadSums(2, eigenvalues)
    recurrence.run(lambda n: kernels.Correlate(partner_rows, x.shape[1], sums.new(n)))
    straight, crossed = sums.total()
    (re_re, im_im, real), (re_im, im_re, _) = split(straight, pairs), split(crossed, pairs)
    return torch.from_numpy(states), join(re_re + im_im, im_re - re_im, real)


def probe(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor,
    initial: Tensor,
    pairs: int,
    lengths: Tensor,
    probes: Tensor,
) -> tuple[Tensor, Tensor]:
    """`diagres_kernels.chunked.probe` in one fused pass that stores no state."""
    recurrence = Recurrence(as_array(eigenvalues), pairs, as_array(x), as_array(weight))
    rows, sums = _rows(probes), _ThreadSums(2 * probes.shape[-1], eigenvalues)
    final = recurrence.run(
        lambda n: kernels.Probe(rows, sums.new(n)), as_array(initial), as_array(lengths)
    )
    return sums.total()[::2], torch.from_numpy(final)


def read_out(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor,
    initial: Tensor,
    pairs: int,
    lengths: Tensor,
    readout: Tensor,
) -> tuple[Tensor, Tensor]:
    """`diagres_kernels.chunked.read_out` in one fused pass that stores no state."""
    recurrence = Recurrence(as_array(eigenvalues), pairs, as_array(x), as_array(weight))
    outputs = x.new_zeros(*x.shape[:2], readout.shape[1])
    by_output, out = as_array(readout.T), _rows(outputs)
    partial = (len(by_output) * kernels.TILE_ROWS, VECTOR_BYTES // out.itemsize)
    final = recurrence.run(
        lambda n: kernels.ReadOut(by_output, out, resources.per_thread(n, *partial, out.dtype)),
        as_array(initial),
        as_array(lengths),
    )
    return outputs, torch.from_numpy(final)


def step(
    eigenvalues: Tensor, x: Tensor, weight: Tensor, bias: Tensor | None, state: Tensor
) -> Tensor:
    """Return ``eigenvalues * state + x @ weight + bias``, with complex eigenvalues, one a mode."""
    if state.ndim == 1:
        return step(eigenvalues, x[None], weight, bias, state[None])[0]
    before, offset = as_array(state), None if bias is None else as_array(bias)
    out = np.empty_like(before)
    kernels.step(as_array(eigenvalues), as_array(x), as_array(weight), offset, before, out)
    return torch.from_numpy(out)


class _ThreadSums:
    """One accumulator a thread, added up in a fixed order."""

    def __init__(self, rows: int, like: Tensor) -> None:
        self._shape, self._dtype = (rows, len(like)), as_array(like).dtype

    def new(self, threads: int) -> np.ndarray:
        self._parts = resources.per_thread(threads, *self._shape, self._dtype)
        return self._parts

    def total(self) -> Tensor:
        return torch.from_numpy(self._parts[:, : self._shape[0]]).sum(0)


def _rows(tensor: Tensor) -> np.ndarray:
    return as_array(tensor).reshape(-1, tensor.shape[-1])
