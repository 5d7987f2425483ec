"""Hold out the end of each series, and measure forecasts of it."""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diagres.forecasting._members import Local, Member
from diagres.forecasting._members.local import shortest_with_season
from diagres.forecasting._selection.ensemble import fill_gaps, mean_above
from diagres.forecasting._selection.intervals import (
    MAX_ERROR,
    POWERS,
    ErrorSpread,
    Shape,
    interval_score,
    measure_spread,
)
from diagres.forecasting._selection.origins import at_ends, scattered
from diagres.forecasting._windows import cut_at, lengths_of

# Holding out more measures the members better, but leaves them less to learn from.
_HELD_OUT_DIVISOR = 5  # a fifth of each series
_EXTRA_ORIGINS = 3  # or the horizon and this, so that several origins see a whole horizon
_MAX_HELD_OUT_DIVISOR = 2  # but never more than half
_EARLY_START_DIVISOR = 3  # with nothing to fit, a third and a season are history enough
_MIN_HISTORY = 2  # values before an origin: one change, to give the errors a scale
_SCORED_LEVEL = 0.8  # of the intervals by which a power is chosen


class Trial(NamedTuple):
    """A member that has not seen the held-out ends, and how it forecast them."""

    member: Member
    future: Tensor  # (origins, reach)


class Backtest:
    """Origins from ``starts`` on in each series, with what is needed to score their forecasts."""

    def __init__(
        self,
        series: Sequence[Tensor],
        starts: np.ndarray,
        fallback: Local,
        is_squared: bool = False,
    ) -> None:
        lengths = lengths_of(series)
        held_out = lengths - starts
        self.horizon = fallback.horizon
        self.period = fallback.period
        self.reach = min(self.horizon, int(held_out.max()))  # no later error can be measured
        self.stretches = float(held_out.sum()) / self.reach  # forecasts that would not overlap
        self.training = cut_at(series, starts)

        self.origins = scattered(series, starts, lengths)
        self.scales = self.origins.scales(fallback.period)
        self.floors = self.origins.floors()
        is_flat = self.scales <= 0  # an error after a flat history has no scale, and is not counted
        self.truth = self.origins.truth(self.reach).masked_fill(is_flat, torch.nan)

        self.is_squared = is_squared
        if is_squared:  # a scale that fades between sales would let a few origins decide the loss
            self.scales = at_ends(series).sizes()[self.origins.rows]

        future = self.origins.forecast(replace(fallback, horizon=self.reach))
        self.fallback = Trial(fallback, future)

    def best_variant(self, candidate: Member) -> Trial:
        if candidate is self.fallback.member:
            return self.fallback
        trials = map(self._trial, candidate.variants(self.training))
        return min(trials, key=lambda trial: self.loss_of_mean([trial]))

    def loss_of_mean(self, trials: Sequence[Trial]) -> float:
        """The mean scaled error of the trials' mean, in which every step ahead counts alike."""
        errors = ((self._mean(trials) - self.truth).abs() / self.scales).clamp(max=MAX_ERROR)
        power = 2 if self.is_squared else 1
        return float(errors.pow(power).nanmean(0).nanmean().nan_to_num(0)) ** (1 / power)

    def error_spread(self, trials: Sequence[Trial], shape: Shape) -> ErrorSpread:
        """Measure the errors of the trials' mean in each power, and keep the best intervals."""
        future = self._mean(trials)
        scored = []
        for power in POWERS[:1] if shape == "plain" else POWERS:
            units = self.origins.units(self.period, power)
            errors = units.errors(self.truth, future)
            spread = measure_spread(errors, self.horizon, self.stretches, power, shape)
            lower, upper = spread.bounds(future, units, _SCORED_LEVEL)
            scores = interval_score(lower.maximum(self.floors), upper, self.truth, _SCORED_LEVEL)
            scored.append((float((scores / self.scales).nanmean().nan_to_num(0)), spread))
        _, best = min(scored, key=itemgetter(0))
        return best

    def _trial(self, member: Member) -> Trial:
        if not member.learns:  # so it need look no further ahead than can be measured
            future = self.origins.forecast(replace(member, horizon=self.reach))  # type: ignore[type-var]
        else:
            future = self.origins.forecast(member)[:, : self.reach]
        return Trial(member, fill_gaps(future, self.fallback.future))

    def _mean(self, trials: Sequence[Trial]) -> Tensor:
        return mean_above([trial.future for trial in trials], self.floors)


def held_out_starts(lengths: np.ndarray, horizon: int) -> np.ndarray:
    """Where the held-out end of each series begins."""
    wanted = np.maximum(horizon + _EXTRA_ORIGINS, lengths // _HELD_OUT_DIVISOR)
    held_out = np.minimum(wanted, lengths // _MAX_HELD_OUT_DIVISOR)
    return np.maximum(lengths - held_out, _MIN_HISTORY)


def early_starts(lengths: np.ndarray, horizon: int, period: int) -> np.ndarray:
    """When no member has to be fitted beforehand, more of the past can measure the errors."""
    early = np.maximum(lengths // _EARLY_START_DIVISOR + period, _MIN_HISTORY)
    return np.minimum(held_out_starts(lengths, horizon), early)


def seasonal_starts(lengths: np.ndarray, starts: np.ndarray, period: int) -> np.ndarray:
    """Delay the starts until the season can be seen, so as to test the model that will be used."""
    shortest = shortest_with_season(period)
    has_season = (period > 1) & (lengths > shortest)
    return np.where(has_season, np.maximum(starts, shortest), starts)
