"""Launch the Triton kernel. Nothing here reads a tensor's values, so CUDA graphs can capture it.

There is no autotuning: it would repeat the launches that write in place.
"""

import contextlib
from typing import Any

import torch
import triton
from torch import Tensor

from diagres_kernels.gpu import kernels, plan
from diagres_kernels.gpu.plan import Plan

INTERPRETED = not isinstance(kernels.sweep, triton.JITFunction)
OPTIONS = {"num_warps": plan.WARPS, "enable_fp_fusion": True}


def scan(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
) -> Tensor:
    """See `diagres_kernels.Backend.scan`."""
    states = allocate(eigenvalues, *x.shape[:2])
    if weight is not None:
        x = x.to(states.dtype)
        if len(weight) > kernels.MAX_FUSED_INPUTS.value:
            x, weight = torch.matmul(x, weight, out=states), None
    _run(eigenvalues, x, weight, initial, pairs, reverse, states, None)
    return states


def adjoint(
    eigenvalues: Tensor, x: Tensor, partner: Tensor, pairs: int, reverse: bool
) -> tuple[Tensor, Tensor]:
    """See `diagres_kernels.Backend.adjoint`."""
    states = allocate(eigenvalues, *x.shape[:2])
    totals = _run(eigenvalues, x.to(states.dtype), None, None, pairs, reverse, states, partner)
    return states, totals.sum((0, 1))


def allocate(eigenvalues: Tensor, batch: int, rows: int) -> Tensor:
    return eigenvalues.new_empty(batch, rows, len(eigenvalues))


def multiprocessors(device: torch.device) -> int:
    if device.type != "cuda":  # the interpreter runs one program at a time
        return 1
    return torch.cuda.get_device_properties(device).multi_processor_count


def dispatch(programs: int, arguments: dict[str, Any]) -> None:
    device = arguments["eigenvalues"].device
    # Triton launches on the current device, whatever device the tensors are on.
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernels.sweep[(programs,)](**arguments, **OPTIONS)


def _run(
    eigenvalues: Tensor,
    x: Tensor,
    weight: Tensor | None,
    initial: Tensor | None,
    pairs: int,
    reverse: bool,
    states: Tensor,
    partner: Tensor | None,
) -> Tensor:
    """Fill ``states``; return the lagged product of each chunk, if there is a ``partner``."""
    batch, steps, width = states.shape
    layout = plan.choose(batch, steps, width, pairs, multiprocessors(x.device))
    eigenvalues, x = eigenvalues.contiguous(), x.contiguous()
    common: dict[str, Any] = {"eigenvalues": eigenvalues, "pairs": pairs}
    drive: dict[str, Any] = {"source": x, "weight": weight, "reverse": reverse, **common}

    carries = None
    if layout.chunks > 1:
        # The last chunk hands nothing on, so it needs no summary.
        carries = allocate(eigenvalues, batch, layout.chunks - 1)
        leading = Plan(layout.tile, layout.column_blocks, layout.chunk_steps, layout.chunks - 1)
        _launch("summary", leading, totals=carries, **drive)
        _launch(
            "carry",
            plan.one_pass(leading.chunks, width, pairs, plan.NARROW),
            source=carries,
            states=carries,
            initial=initial,
            squarings=layout.chunk_steps.bit_length() - 1,
            **common,
        )
    totals = allocate(eigenvalues, batch, 0 if partner is None else layout.chunks)
    if partner is None:
        _launch("states", layout, initial=initial, carries=carries, states=states, **drive)
    else:
        _launch(
            "adjoint",
            layout,
            carries=carries,
            states=states,
            partner=partner,
            totals=totals,
            **drive,
        )
    return totals


def _launch(
    task: str,
    layout: Plan,
    *,
    eigenvalues: Tensor,
    pairs: int,
    source: Tensor,
    reverse: bool = False,
    squarings: int = 0,
    **optional: Tensor | None,
) -> None:
    batch, steps, inputs = source.shape
    given = {name: tensor.contiguous() for name, tensor in optional.items() if tensor is not None}
    # A pointer that the task never follows still needs a type; the eigenvalues stand in.
    unused = dict.fromkeys(
        ["weight", "initial", "carries", "states", "partner", "totals"], eigenvalues
    )
    arguments = {
        "eigenvalues": eigenvalues,
        "source": source,
        **unused,
        **given,
        "steps": steps,
        "width": len(eigenvalues),
        "pairs": pairs,
        "inputs": inputs,
        "column_blocks": layout.column_blocks,
        "chunk_steps": layout.chunk_steps,
        "chunks": layout.chunks,
        "reverse": int(reverse),
        "has_initial": int("initial" in given),
        "squarings": squarings,
        "TASK": task,
        "FUSED": "weight" in given,
        "STEPS": layout.tile.steps,
        "COLUMNS": layout.tile.columns,
    }
    dispatch(batch * layout.chunks * layout.column_blocks, arguments)
