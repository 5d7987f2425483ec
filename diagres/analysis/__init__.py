"""Measure and plot reservoirs: memory, dynamics, predicted error, and grid search."""

from diagres.analysis.dynamics import (
    consistency,
    covariance_rank,
    delay_capacity,
    lyapunov_exponent,
)
from diagres.analysis.memory import fisher_memory_curve, memory_capacity, memory_curve
from diagres.analysis.noisy import (
    best_radius,
    delay_kernel,
    invariant_memory_curve,
    predicted_error,
)
from diagres.analysis.plots import plot_alpha_search, plot_forecast, plot_memory, plot_spectrum
from diagres.analysis.search import grid_search, nrmse

__all__ = [
    "best_radius",
    "consistency",
    "covariance_rank",
    "delay_capacity",
    "delay_kernel",
    "fisher_memory_curve",
    "grid_search",
    "invariant_memory_curve",
    "lyapunov_exponent",
    "memory_capacity",
    "memory_curve",
    "nrmse",
    "plot_alpha_search",
    "plot_forecast",
    "plot_memory",
    "plot_spectrum",
    "predicted_error",
]
