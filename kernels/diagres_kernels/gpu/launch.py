"""Launch the Triton kernel. Nothing here reads a tensor's values, so CUDA graphs can capture it.

There is no autotuning: it would repeat the launches that write in place.
"""

import contextlib
import functools
from typing import Any

import torch
import triton
from torch import Tensor

from diagres_kernels.gpu import kernels, plan
from diagres_kernels.gpu.plan import Plan
from diagres_kernels.layout import last_valid

INTERPRETED = not isinstance(kernels.sweep, triton.JITFunction)
MAX_FUSED_INPUTS, MAX_FUSED_TERMS = 4, 12  # their weights and sums stay in registers
_POINTERS = dict.fromkeys(kernels.sweep.arg_names[: kernels.sweep.arg_names.index("steps")])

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
    states = allocate(eigenvalues, (*x.shape[:2], len(eigenvalues)), dtype)
    if weight is not None and len(weight) > MAX_FUSED_INPUTS:
        drive = states if states.dtype == weight.dtype else allocate(weight, states.shape)
        torch.mm(x.flatten(0, 1).to(weight.dtype), weight, out=drive.flatten(0, 1))
        x, weight = drive, None
    _Sweep(eigenvalues, pairs, x, reverse, weight=weight).run(initial, states=states)
    return states


def adjoint(
    eigenvalues: Tensor, x: Tensor, partner: Tensor, pairs: int, reverse: bool
) -> tuple[Tensor, Tensor]:
    """See `diagres_kernels.Backend.adjoint`."""
    sweep, states = _Sweep(eigenvalues, pairs, x, reverse), allocate(eigenvalues, x.shape)
    return states, sweep.run(None, states=states, partner=partner)[0]


def adjoint_sums(
    eigenvalues: Tensor, x: Tensor, partner: Tensor, probes: Tensor, pairs: int, reverse: bool
) -> tuple[Tensor, Tensor]:
    """`adjoint` that stores no states: its product over ``Σ probesᵀ h``, and the last states."""
    final = allocate(eigenvalues, (len(x), len(eigenvalues)))
    sweep = _Sweep(eigenvalues, pairs, x, reverse)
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
    sweep = _Sweep(eigenvalues, pairs, x, False, weight=weight, lengths=lengths)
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
    sweep = _Sweep(eigenvalues, pairs, x, False, weight=weight, lengths=lengths)
    final, blocks = allocate(eigenvalues, initial.shape), plan.blocks(len(readout), sweep.plan.tile)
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
    gains, below, finals = eigenvalues.new_full((2,), coupling), dict[str, Tensor](), []
    gains[1:].fill_(leak)
    for layer, start in enumerate(initial.unbind(1)):
        states = allocate(eigenvalues, (*x.shape[:2], eigenvalues.shape[1]))
        sweep = _Sweep(
            eigenvalues[layer], pairs[layer], x, False, weight=weights[layer], gains=gains, **below
        )
        sweep.run(start, states=states)
        finals.append(last_valid(states, start, lengths))
        below = {"lower": states, "lower_initial": start}
    return states, torch.stack(finals, 1)


def allocate(like: Tensor, shape: tuple[int, ...], dtype: torch.dtype | None = None) -> Tensor:
    return like.new_empty(shape, dtype=dtype)


@functools.cache
def multiprocessors(device: torch.device) -> int:
    if device.type != "cuda":  # the interpreter runs one program at a time
        return 1
    return torch.cuda.get_device_properties(device).multi_processor_count


def dispatch(programs: int, arguments: dict[str, Any]) -> None:
    device = arguments["eigenvalues"].device
    # Triton launches on the current device, whatever device the tensors are on.
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernels.sweep[(programs,)](**arguments)


class _Sweep:
    """A recurrence and its drive, cut to suit the device."""

    def __init__(
        self, eigenvalues: Tensor, pairs: int, source: Tensor, reverse: bool, **drive: Optional
    ) -> None:
        self.eigenvalues, self.pairs, self.reverse = eigenvalues.contiguous(), pairs, reverse
        self.source, self.drive = source.contiguous(), drive
        self.plan = plan.choose(
            len(source), source.shape[1], len(eigenvalues), multiprocessors(source.device)
        )

    def run(self, initial: Optional, **sinks: Tensor) -> Tensor:
        """Fill the ``sinks`` of `kernels.sweep`; return its sums over all the programs, if any."""
        own, batch, width = self.plan, len(self.source), len(self.eigenvalues)
        if own.chunks > 1:
            # The last chunk hands nothing on, so it needs no summary.
            carries = sinks["carries"] = allocate(self.eigenvalues, (batch, own.chunks - 1, width))
            self._launch(own._replace(chunks=own.chunks - 1), summaries=carries)
            _Sweep(self.eigenvalues, self.pairs, carries, False)._launch(
                Plan(plan.DEEP, own.chunks - 1),
                own.chunk_steps.bit_length() - 1,
                initial=initial,
                states=carries,
            )
        count = ("partner" in sinks) + (sinks["probes"].shape[-1] if "probes" in sinks else 0)
        sums = allocate(self.eigenvalues, (batch * own.chunks, count, width))
        self._launch(own, 0, initial=initial, sums=sums if count else None, **sinks)
        return sums.sum(0) if count else sums

    def _launch(self, own: Plan, squarings: int = 0, **tensors: Optional) -> None:
        given = {k: t.contiguous() for k, t in (self.drive | tensors).items() if t is not None}
        width, tile = len(self.eigenvalues), own.tile
        is_double = self.eigenvalues.dtype == torch.float64  # whose steps take twice the registers
        arguments = {
            "eigenvalues": self.eigenvalues,
            "source": self.source,
            "steps": self.source.shape[1],
            "pairs": self.pairs,
            "chunk_steps": own.chunk_steps,
            "chunks": own.chunks,
            "squarings": squarings,
            "WIDTH": width,
            "INPUTS": len(given.get("weight", ())),
            "PROBES": given["probes"].shape[-1] if "probes" in given else 0,
            "OUTPUTS": len(given.get("readout", ())),
            "DIRECTION": -1 if self.reverse else 1,
            "RUNS": tile.runs,
            "LOG_STEPS": max(1, tile.steps.bit_length() - 1 - is_double),
            "COLUMNS": tile.columns,
            "num_warps": tile.warps,
            "enable_fp_fusion": True,
        }
        programs = len(self.source) * own.chunks * plan.blocks(width, tile)
        dispatch(programs, _POINTERS | given | arguments)
