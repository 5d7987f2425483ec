"""The forecasts that any other has to beat: the last season again, and a slow mean."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from diagres.forecasting._members.member import Member

_MEAN_MODES = (0.99, 0.95, 0.8)  # memories of 100, 20 and 5 steps; a tie goes to the first
_MEAN_CONTEXT = 600  # six memories of the slowest


@dataclass(frozen=True)
class Naive(Member):
    """The last season again, or with the period 1 the last value."""

    kind = "Naive"
    learns = False

    horizon: int
    period: int

    @property
    def context(self) -> int:
        return self.period

    def forecast(self, history: Tensor) -> Tensor:
        """A history that is shorter than a season has no forecast."""
        if history.shape[1] < self.period:
            return history.new_full((len(history), self.horizon), torch.nan)
        return history[:, torch.arange(self.horizon) % self.period - self.period]


@dataclass(frozen=True)
class Mean(Member):
    """The mean so far, in which each value weighs ``mode`` times as much as the next."""

    kind = "Mean"
    context = _MEAN_CONTEXT
    learns = False

    horizon: int
    mode: float = _MEAN_MODES[1]

    def variants(self, series: Sequence[Tensor]) -> Iterator[Self]:
        return (replace(self, mode=mode) for mode in _MEAN_MODES)

    def forecast(self, history: Tensor) -> Tensor:
        ages = torch.arange(history.shape[1], dtype=history.dtype).flip(0)
        weights = self.mode**ages * ~history.isnan()
        last = history[:, -1:]  # working from it keeps a constant exact
        offset = (weights * (history - last)).nansum(1, keepdim=True) / weights.sum(1, keepdim=True)
        return (last + offset).expand(-1, self.horizon)
