"""Launch the cells' Triton kernels. `diagres_kernels.cells` has checked the tensors."""

from typing import Any

import torch
import triton
from torch import Tensor

from diagres_kernels.cells import MAX_COMPRESSED, Bank, Rows
from diagres_kernels.gpu import launch
from diagres_kernels.gpu.cells import fixed, gated, mixing

# A tile of four warps. Few units a program give a small layer enough programs, and many steps keep
# the walk through time short. These sizes are reasoned, not timed.
TILE_STEPS, TILE_UNITS, WARPS = 32, 16, 4


def supports(dtype: torch.dtype) -> bool:
    return True


def empty(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    return launch.allocate(like, shape)


def bank(
    rows: Rows,
    bank: Bank,
    drive: Tensor,
    spectrum: Tensor,
    initial: Tensor,
    states: Tensor,
    kept: Tensor,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank`."""
    kernel = gated.forward if bank.is_gated else fixed.forward
    _launch_bank(kernel, rows, bank, drive, spectrum, initial=initial, states=states, kept=kept)


def bank_backward(
    rows: Rows,
    bank: Bank,
    drive: Tensor,
    spectrum: Tensor,
    initial: Tensor,
    kept: Tensor,
    grad_states: Tensor,
    grad_kept: Tensor | None,
    grad_drive: Tensor,
    grad_initial: Tensor,
    grad_spectrum: Tensor,
) -> None:
    """See `diagres_kernels.cells.Kernels.bank_backward`."""
    tensors = {
        "kept": kept,
        "grad_states": grad_states,
        "grad_kept": grad_kept,
        "grad_drive": grad_drive,
        "grad_initial": grad_initial,
    }
    if not bank.is_gated:
        tensors |= {"initial": initial, "grad_spectrum": grad_spectrum}
    kernel = gated.backward if bank.is_gated else fixed.backward
    _launch_bank(kernel, rows, bank, drive, spectrum, **tensors)


def mixture(projected: Tensor, is_gated: bool, mixed: Tensor) -> None:
    """See `diagres_kernels.cells.Kernels.mixture`."""
    _launch_mixture(projected, is_gated, mixed, None)


def mixture_backward(
    projected: Tensor, is_gated: bool, grad_mixed: Tensor, grad_projected: Tensor
) -> None:
    """See `diagres_kernels.cells.Kernels.mixture_backward`."""
    _launch_mixture(projected, is_gated, grad_mixed, grad_projected)


def dispatch(kernel: triton.JITFunction, programs: int, arguments: dict[str, Any]) -> None:
    first_tensor = next(iter(arguments.values()))
    with launch.on_device(first_tensor.device):
        kernel[(programs,)](**arguments)


def _launch_bank(
    kernel: triton.JITFunction,
    rows: Rows,
    bank: Bank,
    drive: Tensor,
    spectrum: Tensor,
    **tensors: Tensor | None,
) -> None:
    arguments = rows._asdict() | tensors | _tile()
    arguments |= {"reverse": int(rows.reverse), "drive": drive, "spectrum": spectrum.contiguous()}
    arguments |= {"OFFSET": bank.offset, "UNITS": bank.units, "PAIRS": bank.pairs}
    arguments |= {"HIDDEN": len(spectrum), "DRIVE_WIDTH": drive.shape[1]}
    if bank.is_gated:
        arguments |= {"REACH": bank.gate.reach, "SHARPNESS": bank.gate.sharpness}
    else:
        arguments["LIMIT"] = MAX_COMPRESSED[spectrum.dtype] if bank.is_memory else None
    blocks = triton.cdiv(bank.units - bank.pairs, TILE_UNITS)
    dispatch(kernel, len(rows.lengths) * blocks, arguments)


def _launch_mixture(
    projected: Tensor, is_smooth: bool, mixed: Tensor, grad_projected: Tensor | None
) -> None:
    rows, units = mixed.shape
    arguments: dict[str, Any] = {"projected": projected, "mixed": mixed, "rows": rows} | _tile()
    arguments |= {"grad_projected": grad_projected, "IS_SMOOTH": is_smooth}
    arguments |= {"UNITS": units, "WIDTH": projected.shape[1]}
    dispatch(mixing.mix, triton.cdiv(rows, TILE_STEPS) * triton.cdiv(units, TILE_UNITS), arguments)


def _tile() -> dict[str, Any]:
    return {"STEPS": TILE_STEPS, "BLOCK": TILE_UNITS, "num_warps": WARPS, "enable_fp_fusion": True}
