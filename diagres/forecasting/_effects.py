"""The effect of known inputs, which is taken off a series before its forecast and put back after.

Each series has its own weights, from a ridge regression of its changes over a season on those of
the inputs. Such changes keep the level, the trend and the season out of the weights.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres.forecasting._inputs import Inputs
from diagres.forecasting._members import Local
from diagres.forecasting._selection.backtest import Backtest, Trial, held_out_starts
from diagres.forecasting._selection.origins import Origins
from diagres.forecasting._windows import lengths_of, magnitude

_PENALTIES = np.logspace(-9, 3, 25)  # for each row: from exact effects to none
_LEAST_UNEXPLAINED = 1e-20  # makes perfect fits tie
_ROUNDING = 1e-9  # of an input's size; one whose changes vary less says nothing
# The backtest may hold no holiday to show the inputs' worth, so they stay unless they do this harm.
_TOLERATED_LOSS = 1.03


class Effects(NamedTuple):
    """With the defaults, there are none."""

    values: Sequence[Tensor] = ()  # for each series, as long as its inputs
    are_ratios: Sequence[bool] = ()  # then the values are logarithms

    def removed(self, series: Sequence[Tensor]) -> tuple[Tensor, ...]:
        if not self.values:
            return tuple(series)
        return tuple(
            values / effect[: len(values)].exp() if is_ratio else values - effect[: len(values)]
            for values, effect, is_ratio in zip(series, *self, strict=True)
        )

    def restored(self, future: Tensor, origins: Origins) -> Tensor:
        """``future`` is (..., origins, steps), and the origins are in the series as given."""
        if not self.values:
            return future
        effects = origins._replace(series=self.values).truth(future.shape[-1])
        is_ratio = torch.tensor(self.are_ratios)[origins.rows, None]
        future = torch.where(is_ratio, future * effects.exp(), future + effects)
        return future.maximum(origins.floors())


@dataclass(frozen=True)
class Regression:
    inputs: Inputs
    form: str  # "added"; "multiplied", for the series that are positive; or "ignored"
    period: int

    def effects(self, series: Sequence[Tensor], ends: ndarray | None = None) -> Effects:
        """Weigh the inputs by each series' values before its end, by default by all of them."""
        if self.form == "ignored":
            return Effects()
        ends = lengths_of(series) if ends is None else ends
        effects = []
        are_ratios = []
        for values, inputs, end in zip(series, self.inputs.values, ends, strict=True):
            is_ratio = self.form == "multiplied" and bool(values[:end].min() > 0)
            past = values[:end].log() if is_ratio else values[:end]
            unit = magnitude(past)
            weights = _weights((past / unit).numpy(), inputs[:end].numpy(), self.period)
            # Measured from the usual inputs, so that ordinary steps keep their values.
            unusual = inputs - inputs[:end].median(0).values
            effects.append(unit * (unusual @ torch.from_numpy(weights)))
            are_ratios.append(is_ratio)
        return Effects(effects, are_ratios)


def choose_regression(
    series: Sequence[Tensor], inputs: Inputs, horizon: int, period: int
) -> tuple[Regression, Effects]:
    """The form with which `Local` backtests best, and its effects as weighed before that test."""
    lengths = lengths_of(series)
    starts = np.minimum(held_out_starts(lengths, horizon), lengths)
    backtest = Backtest(series, starts, Local(horizon, period, uses_ends=True), is_squared=True)
    local = Local(backtest.reach, period, uses_ends=True)

    best = (Regression(inputs, "ignored", period), Effects())
    least = _TOLERATED_LOSS * backtest.loss_of_mean([backtest.fallback])
    for form in ("multiplied", "added"):  # a tie goes to the later
        regression = Regression(inputs, form, period)
        effects = regression.effects(series, starts)
        rest = backtest.origins._replace(series=effects.removed(series))
        future = effects.restored(rest.forecast(local), backtest.origins)
        loss = backtest.loss_of_mean([Trial(local, future)])
        if loss <= least:
            best = (regression, effects)
            least = loss
    return best


def _weights(values: ndarray, inputs: ndarray, period: int) -> ndarray:
    """Ridge weights, with the penalty that the Bayesian information criterion prefers."""
    lag = period if len(values) >= 2 * period else 1
    rows = len(values) - lag
    weights = np.zeros(inputs.shape[1])
    if rows <= 2:  # the mean change and one weight would fit anything
        return weights
    targets = _centred_changes(values, lag)
    features = _centred_changes(inputs, lag)
    scales = features.std(0)
    varies = scales > _ROUNDING * np.abs(inputs).max(0)
    if not varies.any():
        return weights

    left, singular, right = np.linalg.svd(features[:, varies] / scales[varies], full_matrices=False)
    gains = singular / (singular**2 + rows * _PENALTIES[:, None])  # (penalties, directions)
    components = gains * (targets @ left)
    unexplained = np.square(targets - components * singular @ left.T).mean(1) + _LEAST_UNEXPLAINED
    freedom = (gains * singular).sum(1)
    # Corrected for small samples, so that the weights never use up all the rows.
    cost = math.log(rows) * freedom * rows / np.maximum(rows - freedom - 2, _ROUNDING)
    best = (rows * np.log(unexplained) + cost).argmin()
    weights[varies] = components[best] @ right / scales[varies]
    return weights


def _centred_changes(values: ndarray, lag: int) -> ndarray:
    changes = values[lag:] - values[:-lag]
    return changes - changes.mean(0)
