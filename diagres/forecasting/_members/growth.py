"""Steady growth or decay by a percentage: `Local` on logarithms, with the whole trend."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diagres.forecasting._members.local import Local, forecast_with_trend, season_of
from diagres.forecasting._members.member import Member
from diagres.forecasting._windows import count_known, lowest


@dataclass(frozen=True)
class Growth(Member):
    kind = "Growth"
    learns = False
    handicap = 1.25  # growth that a backtest saw often slows, and compounding then misses by far

    horizon: int
    period: int

    @property
    def context(self) -> int:
        return Local(self.horizon, self.period).context

    def forecast(self, history: Tensor) -> Tensor:
        """Only a positive history has a forecast."""
        logs = history.log()
        season = season_of(logs, self.period, self.horizon, uses_ends=True)
        future = forecast_with_trend(logs - season.past, self.horizon, trend_share=1)
        # Compounding soon passes all bounds, so it goes on for no longer than it has been seen.
        steps = torch.arange(self.horizon).minimum(count_known(history).long())
        future = future.gather(1, steps) + season.future
        return torch.where(lowest(history) > 0, future.exp(), torch.nan)
