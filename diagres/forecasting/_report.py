"""The command's check of a forecast: its held-out errors, beside those of two naive forecasts."""

import warnings
from typing import NamedTuple

import numpy as np
from torch import Tensor

from diagres._warnings import DataWarning, DiagresWarning, warn
from diagres.forecasting import _windows as windows
from diagres.forecasting._effects import Effects
from diagres.forecasting._members import Naive
from diagres.forecasting._panel import MIN_STEPS, Panel
from diagres.forecasting._selection.ensemble import fill_gaps
from diagres.forecasting._selection.origins import Origins, scattered
from diagres.forecasting.forecaster import Forecaster, _Past

_HELD_OUT_DIVISOR = 5  # the last fifth, as the report says
_ROUNDING = 1e-9  # of the largest value; a naive forecast that wins by less has only tied


class _Scores(NamedTuple):
    """The RMSE of each forecast."""

    model: float
    naive: float
    seasonal_naive: float

    def __str__(self) -> str:
        return f"{self.model:10.4g}  {self.naive:10.4g}  {self.seasonal_naive:14.4g}"


def print_report(name: str, model: Forecaster) -> None:
    """Score a second forecaster like ``model``, which has not seen the last fifth of any series."""
    panel = model._fit.panel
    lengths = windows.lengths_of(panel.values)
    size = f"{lengths[0]} steps" if panel.is_single else f"{len(lengths)} series"
    seasons = " and ".join(map(str, model.periods))
    about = f"{name}: {size}, season {seasons}, {' + '.join(model.members)}"
    if model._fit.regression:
        about += ", with the known inputs" if model.uses_known else ", inputs of no help"
    starts = np.maximum(lengths - np.maximum(1, lengths // _HELD_OUT_DIVISOR), MIN_STEPS)
    if (starts >= lengths).all():
        print(f"{about}; too short to hold anything out")
        return

    reach = min(model.horizon, int((lengths - starts).max()))
    origins = scattered(panel.values, starts, lengths)
    truth = origins.truth(reach)
    naive = origins.forecast(Naive(reach, 1))
    seasonal = [
        fill_gaps(origins.forecast(Naive(reach, period)), naive) for period in model.periods
    ]
    best_seasonal = min(seasonal, key=lambda future: _rmse(future - truth))
    futures = [_blind_forecasts(model, origins, starts, reach), naive, best_seasonal]

    print(f"{about}; held-out RMSE on the last fifth")
    print(f"{'steps ahead':>12}  {'diagres':>10}  {'naive':>10}  {'seasonal naive':>14}")
    for steps in sorted({1, reach}):
        scores = _Scores(*(_rmse((future - truth)[:, :steps]) for future in futures))
        ahead = "1" if steps == 1 else f"1 to {steps}"
        print(f"{ahead:>12}  {scores}")
    _warn_if_beaten(scores, truth)


def _blind_forecasts(model: Forecaster, origins: Origins, starts: np.ndarray, reach: int) -> Tensor:
    panel, _, regression = model._fit
    earlier = Panel(tuple(windows.cut_at(panel.values, starts)), panel.names, panel.is_single)
    blind = Forecaster(reach, model.periods, model.seed, units=model.units, features=model.features)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # of data cut short
        blind._fit_panel(earlier, regression.inputs if regression else None)
    regression = blind._fit.regression
    effects = (
        regression.effects(panel.values, np.minimum(starts, windows.lengths_of(panel.values)))
        if regression
        else Effects()
    )
    return blind._forecast(_Past(panel, effects), origins)


def _rmse(errors: Tensor) -> float:
    unit = windows.magnitude(errors.flatten())
    return float(unit * (errors / unit).square().nanmean().sqrt())


def _warn_if_beaten(scores: _Scores, truth: Tensor) -> None:
    rounding = _ROUNDING * float(truth.nan_to_num(0).abs().max())
    if scores.model > min(scores.naive, scores.seasonal_naive) + rounding:
        winner = "naive" if scores.naive <= scores.seasonal_naive else "seasonal naive"
        warn(
            DiagresWarning,
            f"the {winner} forecast did better on the held-out data; trust this one little",
        )
