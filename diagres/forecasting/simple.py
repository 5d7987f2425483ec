"""Forecast one series with the closed loop alone. `Forecaster` does better on most data."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._files import write_atomically
from diagres._warnings import DivergenceWarning, warn
from diagres.forecasting.closed_loop import RADII, ClosedLoop
from diagres.forecasting.windows import histories

MIN_STEPS = 30
_PENALTIES = (1e-10, 1e-7, 1e-5, 1e-3, 1e-2, 1e-1, 1.0)  # alpha for each sample
_ORIGINS = 32  # forecasts started in a held-out part
_DIVERGED = 3  # times the data's range, beyond that range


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


def _run(recipe: ClosedLoop, series: Tensor, fitted: int, origins: list[int], steps: int) -> Tensor:
    """Fit on the first steps only; forecast from each origin, (origins, steps)."""
    model = replace(recipe, horizon=steps).fitted([series[:fitted]])
    return model.run(histories([series], np.zeros(len(origins), int), np.array(origins), 2000))


def _score(recipe: ClosedLoop, series: Tensor, start: int, steps: int) -> Score:
    """Score forecasts within ``series[start:]``, from a model fitted before it."""
    stop, count = len(series) - steps + 1, _ORIGINS * 8 if steps == 1 else _ORIGINS
    origins = list(range(start, stop, math.ceil((stop - start) / count)))
    truth = torch.stack([series[origin - 1 : origin + steps] for origin in origins])
    futures = _run(recipe, series, start, origins, steps), truth[:, :1]
    errors = ((future - truth[:, 1:]).square().mean().sqrt() for future in futures)
    return Score(steps, *(float(error.nan_to_num(math.inf, math.inf)) for error in errors))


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
    _checks.fits_in_memory("the forecast", 8 * horizon, "lower the horizon", copies=16)
    fifth = len(series) // 5
    steps, test_start = min(horizon, max(1, fifth * 5 // 6)), len(series) - fifth
    grid = itertools.product(RADII, _PENALTIES, (False, True))
    recipes = [ClosedLoop(horizon, units, features, seed, *settings) for settings in grid]
    device, dtype, series = series.device, series.dtype, series.detach().to("cpu", torch.float64)
    earlier = series[:test_start]
    best = min(recipes, key=lambda r: _score(r, earlier, test_start - fifth, steps).model)
    future = _run(best, series, len(series), [len(series)], horizon)[0]
    warn_if_diverging(series, future)
    scores = [_score(best, series, test_start, n) for n in sorted({1, steps})]
    return Forecast(future.to(device, dtype), fifth, scores)


def warn_if_diverging(series: Tensor, future: Tensor) -> None:
    low, high = series.aminmax()
    margin = _DIVERGED * (high - low) + 1e-9 * high.abs()
    outside = ~((future >= low - margin) & (future <= high + margin))
    if outside.any():
        step = int(outside.int().argmax()) + 1
        message = f"the forecast diverges: it is far outside the data from step {step}"
        warn(DivergenceWarning, f"{message}; use a shorter horizon")


def write_csv(path: Path, name: str, future: Tensor) -> None:
    write_rows(path, [("step", name), *enumerate(future.tolist(), 1)])


def write_rows(path: Path, rows: Iterable[Sequence[object]]) -> None:
    def harmless(cell: object) -> object:
        """A spreadsheet runs a cell that starts like a formula, but not after an apostrophe."""
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
            else cell
        )

    text = io.StringIO(newline="")
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(harmless, row) for row in rows)
    write_atomically(path, text.getvalue().encode())
