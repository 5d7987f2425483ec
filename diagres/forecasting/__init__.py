"""Forecasts with no settings to choose."""

from diagres.forecasting.forecaster import Forecaster
from diagres.forecasting.simple import (
    MIN_STEPS,
    Forecast,
    Score,
    forecast,
    warn_if_diverging,
    write_csv,
)

__all__ = [
    "MIN_STEPS",
    "Forecast",
    "Forecaster",
    "Score",
    "forecast",
    "warn_if_diverging",
    "write_csv",
]
