"""Plots. Each draws on ``ax``, or on a new figure, and returns the Axes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._precision import converted
from diagres._types import Array
from diagres.analysis import systems
from diagres.models import ESN, SequenceClassifier
from diagres.readouts import Ridge
from diagres.reservoirs import DenseReservoir, DiagonalReservoir, Reservoir
from diagres_kernels import layout

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_spectrum(model: Reservoir | ESN, ax: "Axes | None" = None) -> "Axes":
    """Draw the eigenvalues on the unit disc; for a fitted ESN, sized by their readout weight.

    Args:
        model: a reservoir or a fitted `ESN`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = plot_spectrum(diagres.DiagonalReservoir(1, 50))
    """
    model = systems.in_float64(model)
    areas = None
    if isinstance(model, ESN):
        if model.features is not None:
            raise ValueError("mode weights need a linear readout; pass model.reservoir instead")
        model.readout._check_fitted()
        model = model.diagonalize()
        areas = model.readout.weight[: model.reservoir.hidden_size].T
        model = model.reservoir
    if isinstance(model, DiagonalReservoir):
        values = model.eigenvalues
        pairs = model.pairs
        values = torch.cat([values, values[:pairs].conj()])
        if areas is not None:
            weights = layout.unpack(areas, pairs).norm(dim=0)
            areas = 1 + 200 * torch.cat([weights, weights[:pairs]]) / weights.max().clamp(
                min=1e-300
            )
    elif isinstance(model, DenseReservoir):
        values = torch.linalg.eigvals(model._linear_system()[0])
    else:
        raise ValueError(f"only a linear reservoir has a spectrum, got {type(model).__name__}")
    ax = _axes(ax)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
    ax.plot(circle.real, circle.imag, color="0.6", linewidth=1)
    sizes = 10 if areas is None else areas.numpy()
    ax.scatter(values.real.numpy(), values.imag.numpy(), s=sizes, alpha=0.7, linewidths=0)
    ax.set(aspect="equal", xlabel="Re λ", ylabel="Im λ")
    return ax


def plot_memory(curves: Tensor | Mapping[str, Tensor], ax: "Axes | None" = None) -> "Axes":
    """Draw one memory curve, or several by name. The legend gives each one's sum.

    Args:
        curves: one curve, (lags,), or several by name.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> ax = plot_memory({"a": torch.tensor([1.0, 0.9, 0.2])})
    """
    ax = _axes(ax)
    for name, curve in (curves if isinstance(curves, Mapping) else {"memory": curves}).items():
        ax.plot(_array(curve), label=f"{name} (Σ = {_array(curve).sum():.1f})")
    ax.set(xlabel="lag", ylabel="memory")
    ax.legend()
    return ax


def plot_forecast(
    truth: Array,
    forecasts: Array | Mapping[str, Array],
    ax: "Axes | None" = None,
    *,
    start: int = 0,
    forecast_start: int | None = None,
) -> "Axes":
    """Draw the truth from step ``start``, and one forecast or several by name over or after it.

    Args:
        truth: (time,) or (time, features).
        forecasts: one forecast, or several by name.
        ax: the axes to draw on; by default those of a new figure.
        forecast_start: the step of the forecasts' first value; by default ``start``.

    Returns:
        The axes.

    Examples:
        >>> ax = plot_forecast([1, 2, 3], [4, 5], forecast_start=3)
    """
    ax = _axes(ax)
    first = start if forecast_start is None else forecast_start
    true = _array(truth)
    ax.plot(start + np.arange(len(true)), true, color="0.65", linewidth=2.5, label="truth")
    named = forecasts if isinstance(forecasts, Mapping) else {"forecast": forecasts}
    for name, forecast in named.items():
        values = _array(forecast)
        ax.plot(first + np.arange(len(values)), values, linewidth=1, label=name)
    ax.set(xlabel="step")
    ax.legend()
    return ax


def plot_alpha_search(model: Ridge | ESN | SequenceClassifier, ax: "Axes | None" = None) -> "Axes":
    """Draw the error that each alpha scored in the last fit of a `Ridge`, ESN or classifier.

    Args:
        model: a model that was fitted with several alphas.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> x = torch.randn(50, 3)
        >>> ax = plot_alpha_search(diagres.Ridge(3, 1).fit(x, x.sum(1) + torch.randn(50)))
    """
    readout = model if isinstance(model, Ridge) else model.readout
    if readout.search is None:
        raise ValueError("there was no search: fit with alpha='auto' or a sequence of alphas")
    ax = _axes(ax)
    alphas, errors = map(_array, readout.search)
    ax.loglog(alphas, np.sqrt(errors), marker=".")
    chosen = readout.selected_alpha or 0.0
    ax.axvline(chosen, color="0.4", linestyle="--", label=f"chosen: {chosen:.2g}")
    ax.set(xlabel="alpha", ylabel="estimated RMSE")
    ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return _checks.import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _array(values: Array) -> np.ndarray:
    if isinstance(values, Tensor):
        return converted(values, "cpu", torch.float64).numpy(force=True)
    return np.asarray(values)
