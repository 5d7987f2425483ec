"""Tensor-level entry points of the CPU kernels."""

import numpy as np
import torch
from torch import Tensor

from diagres_kernels import checks
from diagres_kernels.cpu import half, kernels, resources
from diagres_kernels.cpu.resources import as_array
from diagres_kernels.cpu.schedule import Recurrence, Sweep
from diagres_kernels.cpu.simd import VECTOR_BYTES
from diagres_kernels.layout import eigenvalue_owners, join, split, times_previous

MAX_FUSED_INPUTS = 8  # beyond this a matrix product is faster
STREAMED_BYTES = 1 << 23  # with its operands, a larger result outgrows a usual last-level cache
_STREAMED_TILE_BYTES = 1 << 13  # stores past the caches are slow if they scatter more widely


def scan(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """See `diagres_kernels.Backend.scan`."""
    return Scan(eigenvalues, weight, pairs, reverse)(x, initial, dtype)[0]


class Scan:
    """A system in the kernel's own form, which a caller with many small scans may keep."""

    def __init__(
        self, eigenvalues: Tensor, weight: Tensor | None, pairs: int, reverse: bool = False
    ) -> None:
        self._eigenvalues, self._weight = eigenvalues.detach(), weight
        self._row = as_array(eigenvalues)[None]
        self._weight_array = None if weight is None else as_array(weight)
        self._pairs, self._reverse = pairs, reverse
        self._last: tuple[object, Sweep | None] = (None, None)  # a call's form, and its plan

    def __call__(
        self, x: Tensor, initial: Tensor | None, dtype: torch.dtype | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the states, and the last of each sequence, which the kernel has anyway."""
        # A kept system is mostly called with the same shapes, where checks and plans would take
        # longer than a small scan.
        start = None if initial is None else (initial.shape, initial.dtype)
        form = (x.shape, x.dtype, start, dtype, torch.get_num_threads())
        last_form, sweep = self._last
        if form == last_form and sweep is not None and initial is not None:
            return self._repeat(sweep, x, initial)

        checks.scan_operands(self._eigenvalues, x, self._weight, initial, self._pairs)
        recurrence, states = self.prepare(x, dtype)
        may_repeat = recurrence.weight is not None and x.dtype == states.dtype and dtype is None
        self._last = form, recurrence.as_one_sweep() if may_repeat and form == last_form else None
        final = recurrence.run(initial=None if initial is None else as_array(initial))
        return states if dtype is None else states.to(dtype), torch.from_numpy(final)

    def _repeat(self, sweep: Sweep, x: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
        final = as_array(initial).copy()
        width = final.shape[1]
        states, out = resources.new_tensor((*x.shape[:2], width), x.dtype)
        sweep(as_array(x), final, None, out.reshape(-1, width), None)
        return states, torch.from_numpy(final)

    def prepare(self, x: Tensor, dtype: torch.dtype | None = None) -> tuple[Recurrence, Tensor]:
        """Allocate the states. A drive that the kernel cannot read goes there, to scan in place."""
        weight, working = self._weight, self._eigenvalues.dtype
        is_plain = weight is None and _is_readable(x, working) and x.is_contiguous()
        stored = x.dtype if is_plain and dtype == x.dtype else working
        states, out = resources.new_tensor((*x.shape[:2], self._row.shape[1]), stored)
        drive, fused_weight = out, None
        if is_plain:
            drive = as_array(x)
        elif weight is None:
            states.copy_(x.detach())
        elif x.shape[2] <= MAX_FUSED_INPUTS:
            drive = as_array(x if x.dtype == working else x.to(working))
            fused_weight = self._weight_array
        else:
            torch.matmul(x.detach().to(working), weight.detach(), out=states)
        return Recurrence(self._row, self._pairs, drive, fused_weight, self._reverse, out), states


def adjoint(
    eigenvalues: Tensor, x: Tensor, partner: Tensor, pairs: int, reverse: bool
) -> tuple[Tensor, Tensor]:
    """See `diagres_kernels.Backend.adjoint`."""
    checks.scan_operands(eigenvalues, x, None, None, pairs)
    checks.expect("states", partner, x.shape, eigenvalues.dtype)
    recurrence, states = Scan(eigenvalues, None, pairs, reverse).prepare(x)
    partner_rows, sums = _rows(partner), _ThreadSums(2, eigenvalues)
    recurrence.run(lambda n: kernels.Correlate(partner_rows, x.shape[1], sums.new(n)))
    straight, crossed = sums.total()
    (re_re, im_im, real), (re_im, im_re, _) = split(straight, pairs), split(crossed, pairs)
    return states, join(re_re + im_im, im_re - re_im, real)


def scan_per_step(
    eigenvalues: Tensor,
    x: Tensor,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    dtype: torch.dtype,
) -> Tensor:
    """See `diagres_kernels.Backend.scan_per_step`."""
    working = torch.promote_types(dtype, torch.float32)
    checks.per_step_operands(eigenvalues, x, initial, pairs, working)
    stored = dtype if half.is_native(dtype) else working
    recurrence, states = _per_step(eigenvalues, x, pairs, reverse, stored, is_adjoint=False)
    recurrence.run(initial=None if initial is None else _rows(initial))
    return states.to(dtype)


def adjoint_per_step(
    eigenvalues: Tensor,
    grad: Tensor,
    states: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
) -> tuple[Tensor, Tensor | None]:
    """See `diagres_kernels.Backend.adjoint_per_step`."""
    checks.per_step_operands(eigenvalues, grad, initial, pairs, grad.dtype)
    checks.expect("states", states, grad.shape, grad.dtype)
    recurrence, adjoints = _per_step(eigenvalues, grad, pairs, not reverse, grad.dtype, True)
    if states is None:
        recurrence.run()
        return adjoints, None
    products, out = resources.new_tensor(grad.shape, grad.dtype)
    if recurrence.is_narrow():  # whose kernel has no sinks
        recurrence.run()
        return adjoints, times_previous(adjoints, states, initial, pairs, reverse, products)
    *batch_shape, steps, width = grad.shape
    beyond = grad.new_zeros(*batch_shape, width) if initial is None else initial
    sink = kernels.Products(
        _rows(states), _rows(beyond), steps, out.reshape(-1, width), _streams(out)
    )
    recurrence.run(lambda _: sink)
    return adjoints, products


def _per_step(
    eigenvalues: Tensor, x: Tensor, pairs: int, reverse: bool, dtype: torch.dtype, is_adjoint: bool
) -> tuple[Recurrence, Tensor]:
    """A recurrence with eigenvalues for each step, and the room for its states."""
    working = torch.promote_types(dtype, torch.float32)
    states, out = resources.new_tensor(x.shape, dtype)
    if x.dtype == dtype and not x.is_contiguous():  # such as the gradient of a sum
        x = states.copy_(x.detach())
    eigenvalues, x = (t if _is_readable(t, working) else t.to(working) for t in (eigenvalues, x))
    steps, width = x.shape[-2:]
    owners = _owners(eigenvalues, x)
    streams = _streams(out)
    height = kernels.TILE_ROWS
    if streams:
        height = min(height, max(2, _STREAMED_TILE_BYTES // (width * out.itemsize)))
    per_step = kernels.PerStep(
        owners, steps, eigenvalues.shape[-2] > 1, is_adjoint, height, streams
    )
    drive = as_array(x).reshape(-1, steps, width)
    return Recurrence(_rows(eigenvalues), pairs, drive, None, reverse, out, per_step), states


def _owners(eigenvalues: Tensor, x: Tensor) -> np.ndarray:
    if eigenvalues.shape[:-2] == x.shape[:-2]:  # the usual case, which needs no torch calls
        return np.arange(x.shape[:-2].numel(), dtype=np.int64)
    return as_array(eigenvalue_owners(eigenvalues, x))


def _streams(out: np.ndarray) -> bool:
    """Whether to write past the caches. Half precision would fill only half a line at a time."""
    is_aligned = out.ctypes.data % 64 == 0 and out.shape[-1] * out.itemsize % VECTOR_BYTES == 0
    return out.nbytes >= STREAMED_BYTES and is_aligned and out.itemsize > 2


def _is_readable(tensor: Tensor, working: torch.dtype) -> bool:
    """Whether a kernel that computes in ``working`` can load the tensor's dtype."""
    if tensor.dtype in half.BITS:
        return working == torch.float32 and half.is_native(tensor.dtype)
    return tensor.dtype == working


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
    recurrence = _projected(eigenvalues, x, weight, initial, pairs, lengths)
    checks.expect("probes", probes, (*x.shape[:2], None), eigenvalues.dtype)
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
    recurrence = _projected(eigenvalues, x, weight, initial, pairs, lengths)
    checks.expect("readout.weight", readout, (len(eigenvalues), None), eigenvalues.dtype)
    outputs = x.new_zeros(*x.shape[:2], readout.shape[1])
    by_output, out = as_array(readout.T), _rows(outputs)
    partial = (len(by_output) * kernels.TILE_ROWS, VECTOR_BYTES // out.itemsize)
    final = recurrence.run(
        lambda n: kernels.ReadOut(by_output, out, resources.per_thread(n, *partial, out.dtype)),
        as_array(initial),
        as_array(lengths),
    )
    return outputs, torch.from_numpy(final)


def _projected(
    eigenvalues: Tensor, x: Tensor, weight: Tensor, initial: Tensor, pairs: int, lengths: Tensor
) -> Recurrence:
    """The recurrence that a fused reduction reads, checked."""
    checks.scan_operands(eigenvalues, x, weight, initial, pairs)
    checks.expect("x", x, x.shape, eigenvalues.dtype)
    checks.expect("lengths", lengths, x.shape[:1], torch.int64)
    counts = as_array(lengths)
    if counts.min() < 0 or counts.max() > x.shape[1]:
        raise ValueError(f"lengths must lie between 0 and the {x.shape[1]} time steps")
    return Recurrence(as_array(eigenvalues)[None], pairs, as_array(x), as_array(weight))


def step(
    eigenvalues: Tensor, x: Tensor, weight: Tensor, bias: Tensor | None, state: Tensor
) -> Tensor:
    """Return ``eigenvalues * state + x @ weight + bias``, with complex eigenvalues, one a mode."""
    if state.ndim == 1:
        return step(eigenvalues, x[None], weight, bias, state[None])[0]
    batch, width = state.shape
    modes, dtype = eigenvalues.shape[0], state.dtype
    if eigenvalues.ndim != 1 or not modes <= width <= 2 * modes:
        shape = tuple(eigenvalues.shape)
        raise ValueError(f"eigenvalues of shape {shape} cannot advance {width} units")
    checks.expect("input_weight", weight, (x.shape[-1], width), dtype)
    checks.expect("x", x, (batch, weight.shape[0]), dtype)
    checks.expect("bias", bias, (width,), dtype)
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
