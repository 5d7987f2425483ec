"""Forecast one series with the closed loop alone. `Forecaster` does better on most data."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._precision import converted
from diagres._warnings import DivergenceWarning, warn
from diagres.forecasting._display import write_rows
from diagres.forecasting._members.closed_loop import (
    RADII,
    ClosedLoop,
    forecasting_job,
    is_near_range,
)
from diagres.forecasting._windows import histories

MIN_STEPS = 30  # so that each held-out fifth has six values
_PENALTIES = (1e-10, 1e-7, 1e-5, 1e-3, 1e-2, 1e-1, 1.0)  # for each step: exact data to noisy data
_CONTEXT = 2000  # steps of history, after which the largest radius has forgotten the start
_ORIGINS = 32  # forecasts started in a held-out part; more would steady the score, but cost time
_ONE_STEP_ORIGINS = 256  # these are cheap, and each gives only one error
_WORKING_COPIES = 16  # of the forecast, allowed for when checking the memory


@dataclass(frozen=True)
class Score:
    """RMSE over forecasts of ``steps`` steps, in the units of the series."""

    steps: int
    model: float
    last_value: float


@dataclass(frozen=True)
class Forecast:
    future: Tensor
    held_out_steps: int
    scores: list[Score]


def forecast(
    series: Tensor, horizon: int, units: int = 200, features: str | None = None, seed: int = 0
) -> Forecast:
    """Forecast a float64 series (time,).

    Settings are chosen by closed-loop error on the fourth fifth of the series, and scored on the
    last fifth. The forecast comes from a fit on all of it.
    """
    _checks.integer("horizon", horizon)
    if len(series) < MIN_STEPS:
        raise ValueError(f"the series must have at least {MIN_STEPS} steps, got {len(series)}")
    size = torch.float64.itemsize * horizon
    _checks.fits_in_memory("the forecast", size, "lower the horizon", copies=_WORKING_COPIES)

    values = converted(series.detach(), "cpu", torch.float64)
    fifth = len(values) // 5
    reach = min(horizon, max(1, fifth * 5 // 6))  # leaves a sixth of the part for the origins
    designs = _designs(ClosedLoop(horizon, units, features, seed))
    with forecasting_job([values], horizon, units):
        best = min(designs, key=lambda design: _score(design, values[:-fifth], fifth, reach).model)

        future = _run(best, values, [len(values)], horizon)[0]
        warn_if_diverging(values, future)
        scores = [_score(best, values, fifth, steps) for steps in sorted({1, reach})]
    return Forecast(future.to(series.device, series.dtype), fifth, scores)


def warn_if_diverging(series: Tensor, future: Tensor) -> None:
    is_outside = ~is_near_range(future.reshape(1, -1), series.reshape(1, -1))
    if is_outside.any():
        step = int(is_outside.int().argmax()) + 1
        message = f"the forecast diverges: it is far outside the data from step {step}"
        warn(DivergenceWarning, f"{message}; use a shorter horizon")


def write_csv(path: Path, name: str, future: Tensor) -> None:
    write_rows(path, [("step", name), *enumerate(future.tolist(), 1)])


def _designs(base: ClosedLoop) -> Iterator[ClosedLoop]:
    for radius, penalty, differences in itertools.product(RADII, _PENALTIES, (False, True)):
        yield replace(base, radius=radius, penalty=penalty, differences=differences)


def _score(design: ClosedLoop, series: Tensor, held_out: int, steps: int) -> Score:
    """Score forecasts within the last ``held_out`` values, from a model fitted before them."""
    start = len(series) - held_out
    stop = len(series) - steps + 1
    most = _ONE_STEP_ORIGINS if steps == 1 else _ORIGINS
    origins = list(range(start, stop, math.ceil((stop - start) / most)))
    truth = torch.stack([series[origin : origin + steps] for origin in origins])
    last_values = series[[origin - 1 for origin in origins], None]
    future = _run(design, series, origins, steps)
    return Score(steps, _rmse(future - truth), _rmse(last_values - truth))


def _run(design: ClosedLoop, series: Tensor, origins: list[int], steps: int) -> Tensor:
    """Fit on the values before the first origin, and forecast from each: (origins, steps)."""
    model = replace(design, horizon=steps).fitted([series[: origins[0]]])
    rows = np.zeros(len(origins), int)
    return model.run(histories([series], rows, np.array(origins), _CONTEXT))


def _rmse(errors: Tensor) -> float:
    """A run that overflowed scores infinity, so that it is never the best."""
    return float(errors.square().mean().sqrt().nan_to_num(nan=math.inf, posinf=math.inf))
