"""Launch the Triton kernel. Nothing here reads a tensor's values, so CUDA graphs can capture it.

There is no autotuning: it would repeat the launches that write in place.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from diagres_kernels import checks, chunked
from diagres_kernels.gpu import kernels, plan
from diagres_kernels.gpu.plan import Plan, Tile
from diagres_kernels.layout import eigenvalue_owners, last_valid

INTERPRETED = not isinstance(kernels.sweep, triton.JITFunction)
MAX_FUSED_INPUTS, MAX_FUSED_TERMS = 4, 12  # their weights and sums stay in registers
_POINTERS = dict.fromkeys(kernels.sweep.arg_names[: kernels.sweep.arg_names.index("steps")])
_FORCED = contextvars.ContextVar[tuple[Tile, int | None] | None]("forced", default=None)

Optional = Tensor | None


def scan(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """See `diagres_kernels.Backend.scan`. The states are stored as ``dtype``."""
    checks.scan_operands(eigenvalues, x, weight, initial, pairs)
    states = allocate(eigenvalues, (*x.shape[:2], len(eigenvalues)), dtype)
    if weight is not None and len(weight) > MAX_FUSED_INPUTS:
        drive = states if states.dtype == weight.dtype else allocate(weight, states.shape)
        torch.mm(x.flatten(0, 1).to(weight.dtype), weight, out=drive.flatten(0, 1))
        x, weight = drive, None
    _Sweep(_fixed(eigenvalues, pairs), x, reverse, weight=weight).run(initial, states=states)
    return states


def adjoint(
    eigenvalues: Tensor, x: Tensor, partner: Tensor, pairs: int, reverse: bool
) -> tuple[Tensor, Tensor]:
    """See `diagres_kernels.Backend.adjoint`."""
    checks.scan_operands(eigenvalues, x, None, None, pairs)
    checks.expect("partner", partner, x.shape, eigenvalues.dtype)
    states = allocate(eigenvalues, x.shape)
    sweep = _Sweep(_fixed(eigenvalues, pairs), x, reverse)
    return states, sweep.run(None, states=states, partner=partner)[0]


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
    states = allocate(x, x.shape, dtype)
    spectrum = _broadcast(eigenvalues, x, pairs, working)
    _Sweep(spectrum, x.flatten(0, -3), reverse).run(initial, states=states)
    return states


def adjoint_per_step(
    eigenvalues: Tensor,
    grad: Tensor,
    states: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
) -> tuple[Tensor, Tensor | None]:
    """See `diagres_kernels.Backend.adjoint_per_step`."""
    checks.expect("grad", grad, grad.shape, torch.promote_types(grad.dtype, torch.float32))
    checks.per_step_operands(eigenvalues, grad, initial, pairs, grad.dtype)
    checks.expect("states", states, grad.shape, grad.dtype)
    adjoints = allocate(grad, grad.shape)
    spectrum = _broadcast(eigenvalues, grad, pairs, grad.dtype)._replace(is_adjoint=True)
    sweep = _Sweep(spectrum, grad.flatten(0, -3), not reverse)
    if states is None:
        sweep.run(None, states=adjoints)
        return adjoints, None
    products = allocate(grad, grad.shape)
    sweep.run(None, states=adjoints, history=states, history_initial=initial, products=products)
    return adjoints, products


def adjoint_sums(
    eigenvalues: Tensor, x: Tensor, partner: Tensor, probes: Tensor, pairs: int, reverse: bool
) -> tuple[Tensor, Tensor]:
    """`adjoint` that stores no states: its product over ``Σ probesᵀ h``, and the last states."""
    checks.scan_operands(eigenvalues, x, None, None, pairs)
    checks.expect("partner", partner, x.shape, eigenvalues.dtype)
    checks.expect("probes", probes, (*x.shape[:2], None))
    final = allocate(eigenvalues, (len(x), len(eigenvalues)))
    sweep = _Sweep(_fixed(eigenvalues, pairs), x, reverse)
    return sweep.run(None, final=final, partner=partner, probes=probes), final


def probe(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor,
    initial: Tensor,
    pairs: int,
    lengths: Tensor,
    probes: Tensor,
) -> tuple[Tensor, Tensor]:
    """`diagres_kernels.chunked.probe`, with no states stored."""
    chunked.check_operands(eigenvalues, x, weight, initial, pairs, lengths)
    checks.expect("probes", probes, (*x.shape[:2], None), eigenvalues.dtype)
    sweep = _Sweep(_fixed(eigenvalues, pairs), x, False, weight=weight, lengths=lengths)
    final = allocate(eigenvalues, initial.shape)
    return sweep.run(initial, final=final, probes=probes), final


def read_out(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor,
    initial: Tensor,
    pairs: int,
    lengths: Tensor,
    readout: Tensor,
) -> tuple[Tensor, Tensor]:
    """`diagres_kernels.chunked.read_out`, with no states stored."""
    chunked.check_operands(eigenvalues, x, weight, initial, pairs, lengths)
    checks.expect("readout", readout, (len(eigenvalues), None), eigenvalues.dtype)
    sweep = _Sweep(_fixed(eigenvalues, pairs), x, False, weight=weight, lengths=lengths)
    final = allocate(eigenvalues, initial.shape)
    blocks = plan.blocks(len(readout), sweep.plan.tile)
    outputs = eigenvalues.new_zeros(*x.shape[:2], readout.shape[1], blocks)
    sweep.run(initial, final=final, readout=readout.T, outputs=outputs)
    return outputs.sum(-1), final


def cascade(
    eigenvalues: Tensor,
    x: Tensor,
    weights: Tensor,
    initial: Tensor,
    pairs: list[int],
    lengths: Tensor | None,
    coupling: float,
    leak: float,
) -> tuple[Tensor, Tensor]:
    """`diagres_kernels.cpu.cascade`, with each layer's projection, lag and tanh in its load."""
    layers = len(pairs)
    checks.expect("eigenvalues", eigenvalues, (layers, None))
    checks.expect("input_weight", weights, (layers, None, None))
    checks.expect("initial", initial, (None, layers, None))
    checks.expect("lengths", lengths, (len(x),))
    gains = eigenvalues.new_full((2,), coupling)
    gains[1:].fill_(leak)
    below: dict[str, Tensor] = {}
    finals = []
    for layer, start in enumerate(initial.unbind(1)):
        checks.scan_operands(eigenvalues[layer], x, weights[layer], start, pairs[layer])
        states = allocate(eigenvalues, (*x.shape[:2], eigenvalues.shape[1]))
        spectrum = _fixed(eigenvalues[layer], pairs[layer])
        sweep = _Sweep(spectrum, x, False, weight=weights[layer], gains=gains, **below)
        sweep.run(start, states=states)
        finals.append(last_valid(states, start, lengths))
        below = {"lower": states, "lower_initial": start}
    return states, torch.stack(finals, 1)


@contextlib.contextmanager
def forced(tile: Tile, chunk_steps: int | None = None) -> Iterator[None]:
    """Make this thread's scans take ``tile``, in one pass or in chunks of a power of two."""
    token = _FORCED.set((tile, chunk_steps))
    try:
        yield
    finally:
        _FORCED.reset(token)


def allocate(like: Tensor, shape: tuple[int, ...], dtype: torch.dtype | None = None) -> Tensor:
    return like.new_empty(shape, dtype=dtype)


@functools.cache
def multiprocessors(device: torch.device) -> int:
    if device.type != "cuda":  # the interpreter runs one program at a time
        return 1
    return torch.cuda.get_device_properties(device).multi_processor_count


def dispatch(programs: int, arguments: dict[str, Any]) -> None:
    with on_device(arguments["eigenvalues"].device):
        kernels.sweep[(programs,)](**arguments)


def on_device(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Triton launches on the current device, whatever device the tensors are on."""
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()


class _Spectrum(NamedTuple):
    """Eigenvalues, and how the kernel is to read them."""

    values: Tensor  # (owners, 1 or time, columns), contiguous
    pairs: int
    width: int  # of the states
    working: torch.dtype
    owners: Tensor | None = None  # not needed if there is one for each sequence, or one for all
    is_adjoint: bool = False

    @property
    def kind(self) -> str:
        if self.values.shape[1] == 1:
            return "fixed"
        return "complex" if self.pairs else "real"


def _fixed(eigenvalues: Tensor, pairs: int) -> _Spectrum:
    values = eigenvalues.contiguous().view(1, 1, -1)
    return _Spectrum(values, pairs, len(eigenvalues), eigenvalues.dtype)


def _broadcast(eigenvalues: Tensor, x: Tensor, pairs: int, working: torch.dtype) -> _Spectrum:
    values = eigenvalues.contiguous().flatten(0, -3)
    is_simple = len(values) in (1, x.shape[:-2].numel())
    owners = None if is_simple else eigenvalue_owners(eigenvalues, x)
    return _Spectrum(values, pairs, x.shape[-1], working, owners)


def _choose_plan(source: Tensor, width: int) -> Plan:
    batch, steps, _ = source.shape
    if (choice := _FORCED.get()) is None:
        return plan.choose(batch, steps, width, multiprocessors(source.device))
    tile, chunk_steps = choice
    return Plan(tile, chunk_steps, -(-steps // chunk_steps)) if chunk_steps else Plan(tile, steps)


class _Sweep:
    """A recurrence and its drive, cut to suit the device."""

    def __init__(
        self, spectrum: _Spectrum, source: Tensor, reverse: bool, **drive: Optional
    ) -> None:
        self.spectrum = spectrum
        self.source = source.contiguous()
        self.reverse = reverse
        self.drive = drive
        self.plan = _choose_plan(source, spectrum.width)

    def run(self, initial: Optional, **sinks: Optional) -> Tensor:
        """Fill the ``sinks`` of `kernels.sweep`; return its sums over all the programs, if any."""
        carries = self._carries(initial) if self.plan.chunks > 1 else None
        probes = sinks.get("probes")
        count = ("partner" in sinks) + (0 if probes is None else probes.shape[-1])
        sums = self._rows(len(self.source) * self.plan.chunks, count)
        sinks["sums"] = sums if count else None
        self._launch(self.plan, 0, initial=initial, carries=carries, **sinks)
        return sums.sum(0) if count else sums

    def _carries(self, initial: Optional) -> Tensor:
        """The state after each chunk but the last, which hands nothing on.

        Each chunk is scanned from zero. Those summaries obey the same recurrence, with the product
        of each chunk's eigenvalues, so a second scan turns them into carries in place.
        """
        spectrum = self.spectrum
        summarised = self.plan._replace(chunks=self.plan.chunks - 1)
        carries = self._rows(len(self.source), summarised.chunks)
        if spectrum.kind == "fixed":
            self._launch(summarised, 0, summaries=carries)
            squarings = summarised.chunk_steps.bit_length() - 1
        else:
            factors = self._rows(len(self.source), summarised.chunks)
            self._launch(summarised, 0, summaries=carries, chunk_factors=factors)
            spectrum = _Spectrum(factors, spectrum.pairs, spectrum.width, spectrum.working)
            squarings = 0
        _Sweep(spectrum, carries, False)._launch(
            Plan(plan.DEEP, summarised.chunks), squarings, initial=initial, states=carries
        )
        return carries

    def _rows(self, groups: int, rows: int) -> Tensor:
        return allocate(self.source, (groups, rows, self.spectrum.width), self.spectrum.working)

    def _launch(self, cut: Plan, squarings: int, **tensors: Optional) -> None:
        spectrum = self.spectrum
        optional = self.drive | tensors | {"owners": spectrum.owners}
        given = {name: t.contiguous() for name, t in optional.items() if t is not None}
        tile = cut.tile
        is_double = spectrum.working == torch.float64  # whose steps take twice the registers
        arguments = {
            "eigenvalues": spectrum.values,
            "source": self.source,
            "steps": self.source.shape[1],
            "pairs": spectrum.pairs,
            "chunk_steps": cut.chunk_steps,
            "chunks": cut.chunks,
            "squarings": squarings,
            "owner_stride": int(len(spectrum.values) > 1),
            "WIDTH": spectrum.width,
            "EIGENVALUE_WIDTH": spectrum.values.shape[2],
            "KIND": spectrum.kind,
            "IS_ADJOINT": spectrum.is_adjoint,
            "IS_DOUBLE": is_double,
            "INPUTS": len(given.get("weight", ())),
            "PROBES": given["probes"].shape[-1] if "probes" in given else 0,
            "OUTPUTS": len(given.get("readout", ())),
            "DIRECTION": -1 if self.reverse else 1,
            "LOG_RUNS": tile.runs.bit_length() - 1,
            "LOG_STEPS": max(1, tile.steps.bit_length() - 1 - is_double),
            "COLUMNS": tile.columns,
            "num_warps": tile.warps,
            "enable_fp_fusion": True,
        }
        programs = len(self.source) * cut.chunks * plan.blocks(spectrum.width, tile)
        dispatch(programs, _POINTERS | given | arguments)
