"""Points in the series to forecast from, and what is known at each of them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diagres.forecasting import _windows as windows
from diagres.forecasting._members import Member
from diagres.forecasting._selection.intervals import Units, raised

_BLOCK_ELEMENTS = 1 << 18  # of the histories handled at once, which bounds the working memory

# More origins steady a backtest, and cost time in proportion. Many series need few each.
_TOTAL_ORIGINS = 2000
_MIN_ORIGINS_PER_SERIES = 4
_MAX_ORIGINS_PER_SERIES = 64
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # its multiples, less their whole parts, never repeat

_FLOOR_SHARE = 0.01  # of the lowest value so far: above zero, yet with room for a real fall

_SCALE_MODE = 0.97  # a memory of 33 steps without a season, and √period times that with one
_SCALE_MIN_CONTEXT = 200  # six such memories
_SCALE_CONTEXT_SEASONS = 4  # for long periods, so that there are seasonal changes to measure


class Origins(NamedTuple):
    """Forecasts to make: of ``series[rows[i]]``, from its first ``ends[i]`` values."""

    series: Sequence[Tensor]
    rows: np.ndarray
    ends: np.ndarray

    def subset(self, is_kept: Tensor) -> "Origins":
        kept = is_kept.numpy()
        return Origins(self.series, self.rows[kept], self.ends[kept])

    def blocks(self, context: int, horizon: int) -> Iterator[Tensor]:
        """The histories, a few origins at a time."""
        elements_per_origin = min(context, int(self.ends.max())) + horizon
        count = max(1, _BLOCK_ELEMENTS // elements_per_origin)
        for start in range(0, len(self.rows), count):
            block = slice(start, start + count)
            yield windows.histories(self.series, self.rows[block], self.ends[block], context)

    def forecast(self, member: Member) -> Tensor:
        """(origins, horizon), and NaN where the member has no finite forecast."""
        futures = []
        for history in self.blocks(member.context, member.horizon):
            unit = 1.0 if member.has_fixed_units else windows.magnitude(history)
            futures.append(unit * member.forecast(history / unit))
        return torch.cat(futures).nan_to_num(nan=torch.nan, posinf=torch.nan, neginf=torch.nan)

    def truth(self, horizon: int) -> Tensor:
        """The values that followed, (origins, horizon), and NaN past the end of a series."""
        result = np.full((len(self.rows), horizon), np.nan)
        for future, row, end in zip(result, self.rows.tolist(), self.ends.tolist(), strict=True):
            values = self.series[row].numpy()[end : end + horizon]
            future[: len(values)] = values
        return torch.from_numpy(result)

    def floors(self) -> Tensor:
        """(origins, 1): positive data stays positive, and data with zeros does not go below."""
        minima = [np.minimum.accumulate(values.numpy()) for values in self.series]
        places = zip(self.rows, self.ends, strict=True)
        lowest = torch.tensor([minima[row][end - 1] for row, end in places])
        return torch.where(lowest >= 0, _FLOOR_SHARE * lowest, -torch.inf)[:, None]

    def scales(self, period: int) -> Tensor:
        """The unit in which errors are compared between series and times, (origins, 1)."""
        return self.units(period, 1).scales

    def units(self, period: int, power: float) -> Units:
        """Where a history has no logarithms, the power 0 gives way to 1."""
        context = max(_SCALE_MIN_CONTEXT, _SCALE_CONTEXT_SEASONS * period)
        is_raised = self.floors() > 0 if power == 0 else torch.ones(len(self.rows), 1).bool()
        scales: list[Tensor] = []
        done = 0
        for history in self.blocks(context, 0):
            rows = is_raised[done : done + len(history)]
            scales.append(_scales(torch.where(rows, raised(history, power), history), period))
            done += len(history)
        return Units(power, is_raised, torch.cat(scales))

    def sizes(self) -> Tensor:
        """The root mean square of the recent values, (origins, 1)."""
        sizes = []
        for history in self.blocks(_SCALE_MIN_CONTEXT, 0):
            unit = windows.magnitude(history)
            sizes.append(unit * (history / unit).square().nanmean(1, keepdim=True).sqrt())
        return torch.cat(sizes)


def at_ends(series: Sequence[Tensor]) -> Origins:
    """One origin for each series, after its last value."""
    return Origins(series, np.arange(len(series)), windows.lengths_of(series))


def scattered(series: Sequence[Tensor], starts: np.ndarray, lengths: np.ndarray) -> Origins:
    """Origins in each series, from its start up to but not at its length."""
    count = _TOTAL_ORIGINS // len(series)
    count = min(_MAX_ORIGINS_PER_SERIES, max(_MIN_ORIGINS_PER_SERIES, count))
    # Even spacing could put every origin at one phase of the season, so each is jittered.
    slots = np.arange(count)
    shares = (slots + slots * _GOLDEN_RATIO % 1) / count
    ends = [
        np.unique(start + (shares[: count * (start < length)] * (length - start)).astype(int))
        for start, length in zip(starts, lengths, strict=True)
    ]
    rows = np.repeat(np.arange(len(series)), [len(of_series) for of_series in ends])
    return Origins(series, rows, np.concatenate(ends))


def _scales(history: Tensor, period: int) -> Tensor:
    """The recent change over a season, unless a random walk of the recent steps would be less.

    A history with no seasonal change to measure gets the size of its steps.
    """
    unit = windows.magnitude(history)
    mode = _SCALE_MODE ** (1 / period**0.5)

    def recent_change(lag: int) -> Tensor:
        return windows.smoothed(windows.changes(history, lag).abs() / unit, [mode])[:, -1]

    step = recent_change(1).nan_to_num(0)
    seasonal = recent_change(period)
    random_walk = period**0.5 * step
    return unit * torch.where(seasonal > 0, seasonal.minimum(random_walk), step)
