"""Forecast one series with no settings to choose: the work behind ``diagres forecast``."""

import csv
import itertools
import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from diagres import _checks
from diagres._warnings import DiagresWarning, DivergenceWarning, warn
from diagres.models import ESN
from diagres.reservoirs import DiagonalReservoir

MIN_STEPS = 30
_RADII = (0.7, 0.9, 0.98)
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


@dataclass(frozen=True)
class _Recipe:
    units: int
    features: str | None
    seed: int
    radius: float
    penalty: float
    differences: bool  # model the changes, which takes a trend out

    def forecast(self, series: Tensor, fitted_steps: int, origins: list[int], steps: int) -> Tensor:
        """Fit and scale on the first steps only; forecast from each origin, (origins, steps)."""
        values = series.diff(prepend=series[:1]) if self.differences else series
        mean, scale = values[:fitted_steps].mean(), float(values[:fitted_steps].std()) or 1.0
        values = (values - mean) / scale
        reservoir = DiagonalReservoir(
            1,
            self.units,
            spectral_radius=self.radius,
            seed=self.seed,
            dtype=series.dtype,
            normalize=True,
        )
        model = ESN(reservoir, 1, self.features, self.penalty * fitted_steps)
        washout = min(200, fitted_steps // 10)
        prefixes = [values[max(0, origin - 2000) : origin] for origin in origins]
        with warnings.catch_warnings(action="ignore", category=DiagresWarning):  # one of many
            model.fit(values[: fitted_steps - 1], values[1:fitted_steps], washout, progress=False)
            future = mean + scale * model.generate(prefixes, steps)[..., 0]
        return (
            future.cumsum(1) + series[[o - 1 for o in origins], None]
            if self.differences
            else future
        )

    def score(self, series: Tensor, start: int, steps: int) -> Score:
        """Score forecasts within ``series[start:]``, from a model fitted before it."""
        last = len(series) - steps
        origins = list(
            range(
                start,
                last + 1,
                math.ceil((last + 1 - start) / (_ORIGINS * 8 if steps == 1 else _ORIGINS)),
            )
        )
        truth = torch.stack([series[origin - 1 : origin + steps] for origin in origins])
        errors = [
            self.forecast(series, start, origins, steps) - truth[:, 1:],
            truth[:, :1] - truth[:, 1:],
        ]
        return Score(
            steps, *(float(e.square().mean().sqrt().nan_to_num(math.inf, math.inf)) for e in errors)
        )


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
    grid = itertools.product(_RADII, _PENALTIES, (False, True))
    recipes = [_Recipe(units, features, seed, *settings) for settings in grid]
    best = min(recipes, key=lambda r: r.score(series[:test_start], test_start - fifth, steps).model)
    future = best.forecast(series, len(series), [len(series)], horizon)[0]
    warn_if_diverging(series, future)
    return Forecast(future, fifth, [best.score(series, test_start, n) for n in sorted({1, steps})])


def warn_if_diverging(series: Tensor, future: Tensor) -> None:
    low, high = series.aminmax()
    margin = _DIVERGED * (high - low) + 1e-9 * high.abs()
    outside = ~((future >= low - margin) & (future <= high + margin))
    if outside.any():
        step = int(outside.int().argmax()) + 1
        message = f"the forecast diverges: it is far outside the data from step {step}"
        warn(DivergenceWarning, f"{message}; use a shorter horizon")


def write_csv(path: Path, name: str, future: Tensor) -> None:
    # A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
    text = f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(
            [("step", text), *enumerate(future.tolist(), 1)]
        )
