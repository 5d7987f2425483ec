"""The command's check of a forecast: its held-out errors, beside those of two naive forecasts."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diagres._warnings import DiagresWarning, warn
from diagres.forecasting import _windows as windows
from diagres.forecasting._panel import MIN_STEPS, Panel
from diagres.forecasting._selection.origins import Origins, scattered
from diagres.forecasting.forecaster import Forecaster

_HELD_OUT_DIVISOR = 5  # the last fifth, as the report says
_ROUNDING = 1e-9  # of the largest value; a naive forecast that wins by less has only tied


class _Scores(NamedTuple):
    """The RMSE of each forecast."""

    model: float
    naive: float
    seasonal_naive: float

    def __str__(self) -> str:
        return f"{self.model:10.4g}  {self.naive:10.4g}  {self.seasonal_naive:14.4g}"


def print_report(name: str, panel: Panel, model: Forecaster) -> None:
    """Score a second forecaster like ``model``, which has not seen the last fifth of any series."""
    lengths = windows.lengths_of(panel.values)
    size = f"{lengths[0]} steps" if panel.is_single else f"{len(lengths)} series"
    about = f"{name}: {size}, season {model.period}, {' + '.join(model.members)}"
    starts = np.maximum(lengths - np.maximum(1, lengths // _HELD_OUT_DIVISOR), MIN_STEPS)
    if (starts >= lengths).any():
        print(f"{about}; too short to hold anything out")
        return

    reach = min(model.horizon, int((lengths - starts).max()))
    blind = Forecaster(reach, model.period, model.seed, units=model.units, features=model.features)
    blind.fit(windows.cut_at(panel.values, starts))
    origins = scattered(panel.values, starts, lengths)
    truth = origins.truth(reach)
    futures = [blind._ensemble.forecast(origins), *_naive_forecasts(origins, model.period, reach)]

    print(f"{about}; held-out RMSE on the last fifth")
    print(f"{'steps ahead':>12}  {'diagres':>10}  {'naive':>10}  {'seasonal naive':>14}")
    for steps in sorted({1, reach}):
        scores = _Scores(*(_rmse((future - truth)[:, :steps]) for future in futures))
        ahead = "1" if steps == 1 else f"1 to {steps}"
        print(f"{ahead:>12}  {scores}")
    _warn_if_beaten(scores, truth)


def _naive_forecasts(origins: Origins, period: int, horizon: int) -> tuple[Tensor, Tensor]:
    """The last value again, and the last season again."""
    last_season = windows.histories(origins.series, origins.rows, origins.ends, period)
    phases = torch.arange(horizon) % last_season.shape[1]
    return last_season[:, -1:], last_season[:, phases]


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
