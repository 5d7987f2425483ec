"""Turn reservoirs and series into what the analyses assume, or say why they cannot be."""

import copy
from typing import TypeVar

import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._modules import to_float64
from diagres._types import Array
from diagres.reservoirs import DenseReservoir, DiagonalReservoir, Reservoir

Module = TypeVar("Module", bound=nn.Module)


def in_float64(module: Module) -> Module:
    """Return a frozen float64 copy on the CPU."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"reservoir must be a diagres reservoir, got {type(module).__name__}")
    # Two calls, for the reason that `diagres._precision.converted` gives.
    result = copy.deepcopy(module).cpu().to(torch.float64).requires_grad_(False)
    for part in result.modules():
        if isinstance(part, DiagonalReservoir):
            part.backend = "auto"
        if isinstance(part, DenseReservoir):
            part.train()  # its noise is part of what is analysed
    return result


def series(name: str, values: Array, width: int, washout: int = 0, needed: int = 1) -> Tensor:
    """Return one float64 sequence (time, width), with ``needed`` steps after the washout."""
    result = to_float64(name, values)
    result = result[:, None] if result.ndim == 1 else result
    if result.ndim != 2 or result.shape[1] != width:
        raise ValueError(f"{name} must have shape (time, {width}), got {tuple(result.shape)}")
    if len(result) < _checks.integer("washout", washout, 0) + needed:
        raise ValueError(
            f"{name} must have at least {washout + needed} steps, with washout={washout}; "
            f"got {len(result)}"
        )
    return result


def check_one_input(reservoir: Reservoir) -> None:
    if reservoir.input_size != 1:
        raise ValueError(f"this analysis assumes one input, got input_size={reservoir.input_size}")


def check_stable(eigenvalues: Tensor, dtype: torch.dtype) -> float:
    """Return the spectral radius. One that only rounding keeps below 1 counts as 1."""
    radius = float(eigenvalues.abs().max())
    if radius >= 1 - (1e-12 if dtype == torch.float64 else 2e-7):
        raise ValueError(
            f"this analysis assumes a spectral radius below 1, got {radius:.6g}; "
            "memory_curve(method='empirical') has no such limit"
        )
    return radius


def linear_system(reservoir: Reservoir) -> tuple[Tensor, Tensor, float]:
    """Return W, the input weights (N,) and the radius of a stable linear one-input reservoir."""
    if not isinstance(reservoir, DiagonalReservoir | DenseReservoir):
        raise ValueError(
            f"this analysis assumes a linear reservoir, got {type(reservoir).__name__}"
        )
    check_one_input(reservoir)
    dense = (
        in_float64(reservoir).to_dense() if isinstance(reservoir, DiagonalReservoir) else reservoir
    )
    weight, input_weight, _ = dense._linear_system()
    return weight, input_weight[0], check_stable(torch.linalg.eigvals(weight), reservoir.dtype)


def impulse_response(weight: Tensor, start: Tensor, steps: int) -> Tensor:
    """Return the rows ``start @ W^k`` for k below ``steps``, (..., steps, N)."""
    _checks.fits_in_memory(
        "the impulse response", 8 * start.numel() * steps, "use fewer lags", copies=4
    )
    rows = [start]
    for _ in range(steps - 1):
        rows.append(rows[-1] @ weight)
    return torch.stack(rows, -2)


def stationary_covariance(weight: Tensor, source: Tensor) -> Tensor:
    """Return ``Σ (W^k)ᵀ source W^k``, doubling the number of terms at each step."""
    for _ in range(64):
        source = source + weight.T @ source @ weight
        weight = weight @ weight
        if weight.abs().max() < 1e-30:
            break
    return source


def squared_correlation(first: Tensor, second: Tensor) -> Tensor:
    """Correlate over time, the last dimension but one. It is NaN where either is constant."""
    first = _fluctuation(first)
    second = _fluctuation(second)
    return (first * second).sum(-2).square() / (first.square().sum(-2) * second.square().sum(-2))


def _fluctuation(values: Tensor) -> Tensor:
    """Centre over time. A constant, such as a saturated unit, may still flicker by rounding."""
    mean = values.mean(-2, keepdim=True)
    centred = values - mean
    return centred * (
        centred.abs().amax(-2, keepdim=True) > 256 * torch.finfo(mean.dtype).eps * mean.abs()
    )
