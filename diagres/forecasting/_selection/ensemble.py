"""The fitted model: a mean of members, with the spread of its errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diagres.forecasting._members import Local, Member
from diagres.forecasting._selection.intervals import ErrorSpread
from diagres.forecasting._selection.origins import Origins


class Bands(NamedTuple):
    """A forecast and its interval, each (origins, horizon)."""

    forecast: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True)
class Ensemble:
    fallback: Local  # stands in for a member wherever that has no forecast
    members: tuple[Member, ...]
    spread: ErrorSpread

    @property
    def horizon(self) -> int:
        return self.fallback.horizon

    @property
    def period(self) -> int:
        return self.fallback.period

    def forecast(self, origins: Origins) -> Tensor:
        """(origins, horizon)."""
        futures = [origins.forecast(member) for member in self.members]
        has_gap = torch.stack(futures).isnan().any(0).any(1)
        if has_gap.any():
            fallback = origins.subset(has_gap).forecast(self.fallback)
            for future in futures:
                future[has_gap] = fill_gaps(future[has_gap], fallback)
        return mean_above(futures, origins.floors())

    def bands(self, origins: Origins, level: float) -> Bands:
        future = self.forecast(origins)
        units = origins.units(self.period, self.spread.power)
        lower, upper = self.spread.bounds(future, units, level)
        return Bands(future, lower.maximum(origins.floors()), upper)


def fill_gaps(future: Tensor, fallback: Tensor) -> Tensor:
    return torch.where(future.isnan(), fallback, future)


def mean_above(futures: Sequence[Tensor], floors: Tensor) -> Tensor:
    """The mean forecast, raised to the floors. Dividing first keeps the sum from overflowing."""
    return (torch.stack(list(futures)) / len(futures)).sum(0).maximum(floors)
