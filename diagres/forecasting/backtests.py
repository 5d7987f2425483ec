"""Forecast from past origins, to choose among the candidates and to size the intervals."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from diagres.forecasting import windows
from diagres.forecasting.closed_loop import ClosedLoop
from diagres.forecasting.direct import Direct
from diagres.forecasting.local import Local
from diagres.forecasting.pooled import Pooled

Learner: TypeAlias = Pooled | Direct | ClosedLoop
Member: TypeAlias = Local | Learner

MIN_STEPS = 3
_CLOSE = 1.08  # times the best loss: a candidate further behind would only dilute the mean
_HANDICAP: dict[type, float] = {ClosedLoop: 1.25}  # the best of 48 variants is flattered
_BLOCK_ELEMENTS = 1 << 18
_ORIGINS = (4, 64, 2000)  # the least and most for each series, and the aim for all together
LEVELS = torch.linspace(0, 1, 201, dtype=torch.float64)


class Origins(NamedTuple):
    """Forecasts to make: of ``series[rows[i]]``, from its first ``ends[i]`` values."""

    series: Sequence[Tensor]
    rows: np.ndarray
    ends: np.ndarray

    def blocks(self, context: int, horizon: int) -> Iterable[Tensor]:
        count = max(1, _BLOCK_ELEMENTS // (min(context, int(self.ends.max())) + horizon))
        for start in range(0, len(self.rows), count):
            own = slice(start, start + count)
            yield windows.histories(self.series, self.rows[own], self.ends[own], context)

    def forecast(self, member: Member) -> Tensor:
        """(origins, horizon), and NaN where the member has nothing to say."""
        parts = []
        for history in self.blocks(member.context, member.horizon):
            # The closed loop has units of its own. The others are spared overflow by this.
            unit = 1.0 if isinstance(member, ClosedLoop) else windows.size(history)
            parts.append(unit * member.forecast(history / unit))
        return torch.cat(parts).nan_to_num(torch.nan, torch.nan, torch.nan)

    def truth(self, horizon: int) -> Tensor:
        result = np.full((len(self.rows), horizon), np.nan)
        for own, row, end in zip(result, self.rows.tolist(), self.ends.tolist(), strict=True):
            after = self.series[row].numpy()[end : end + horizon]
            own[: len(after)] = after
        return torch.from_numpy(result)

    def floors(self) -> Tensor:
        """(origins, 1): positive data stays positive, and data with zeros does not go below."""
        least = [np.minimum.accumulate(values.numpy()) for values in self.series]
        own = torch.tensor([least[r][e - 1] for r, e in zip(self.rows, self.ends, strict=True)])
        return torch.where(own >= 0, 0.01 * own, -torch.inf)[:, None]

    def scales(self, period: int) -> Tensor:
        """(origins, 1): the recent size of a step and of a seasonal change, whichever is less."""
        parts = []
        for history in self.blocks(max(200, 4 * period), 0):
            unit = windows.size(history)
            changes = [(history - windows.lagged(history, lag)).abs() / unit for lag in (1, period)]
            step, seasonal = (
                windows.smoothed(own, [0.97 ** (1 / period**0.5)])[:, -1] for own in changes
            )
            step = step.nan_to_num(0)
            parts.append(
                unit * torch.where(seasonal > 0, seasonal.minimum(period**0.5 * step), step)
            )
        return torch.cat(parts)


@dataclass(frozen=True)
class Ensemble:
    """The mean of the members; ``local`` stands in for one that has nothing to say."""

    local: Local
    members: tuple[Member, ...]
    growth: Tensor  # (horizon,): the usual error, in units of a series' scale
    quantiles: Tensor  # of the errors over that, at `LEVELS`

    def forecast(self, origins: Origins) -> Tensor:
        futures = torch.stack([origins.forecast(member) for member in self.members])
        if (is_silent := futures.isnan().any(0).any(1)).any():
            own = is_silent.numpy()
            spare = Origins(origins.series, origins.rows[own], origins.ends[own]).forecast(
                self.local
            )
            futures[:, is_silent] = torch.where(
                futures[:, is_silent].isnan(), spare, futures[:, is_silent]
            )
        return (futures / len(futures)).sum(0).maximum(origins.floors())

    def half_widths(self, origins: Origins, level: float) -> Tensor:
        quantile = float(np.interp(level, LEVELS, self.quantiles))
        return quantile * self.growth * origins.scales(self.local.period)


def choose(series: Sequence[Tensor], local: Local, learners: Sequence[Learner]) -> Ensemble:
    """Fit without the end of each series, take the mean that forecasts it best, and fit again."""
    horizon, lengths = local.horizon, np.array([len(values) for values in series])
    starts = np.maximum(
        lengths - np.minimum(lengths // 2, np.maximum(horizon + 3, lengths // 5)), 2
    )
    earlier = [values[:start] for values, start in zip(series, starts.tolist(), strict=True)]
    learners = [learner for learner in learners if learner.suits(earlier)]
    if not learners:  # nothing has to be fitted beforehand, so more of the past can be used
        starts = np.maximum(np.minimum(starts, lengths // 3 + local.period), 2)
    origins = spread(series, starts, lengths)

    reach = min(horizon, int((lengths - starts).max()))  # no error can be measured further on
    scales, floors, truth = origins.scales(local.period), origins.floors(), origins.truth(reach)
    truth[(scales <= 0)[:, 0]] = torch.nan
    spare = origins.forecast(replace(local, horizon=reach))

    def errors(*futures: Tensor) -> Tensor:
        return ((torch.stack(futures) / len(futures)).sum(0).maximum(floors) - truth).abs() / scales

    def loss(*futures: Tensor) -> float:
        return float(errors(*futures).clamp(max=50).nanmean(0).nanmean().nan_to_num(0))

    tried: list[tuple[Member, Tensor]] = [(local, spare)]
    for learner in learners:
        variants = (
            [learner.fitted(earlier)] if isinstance(learner, Pooled) else learner.variants(earlier)
        )
        runs = ((own, origins.forecast(own)[:, :reach]) for own in variants)
        mended = ((own, torch.where(future.isnan(), spare, future)) for own, future in runs)
        tried.append(min(mended, key=lambda run: loss(run[1])))
    stretches = float((lengths - starts).sum()) / reach  # forecasts that would not overlap
    scored = [(_HANDICAP.get(type(own), 1) * loss(future), own, future) for own, future in tried]
    least = min(score for score, *_ in scored)
    tried = [(own, future) for score, own, future in scored if score <= _CLOSE * least]
    groups = [g for count in range(len(tried)) for g in itertools.combinations(tried, count + 1)]
    # A backtest of one stretch is largely luck, and a mean is then the safer bet, by about 3%.
    caution = 0.05 * len(series) / max(stretches, len(series))
    best = min(groups, key=lambda group: loss(*(f for _, f in group)) / len(group) ** caution)

    members = tuple(own if isinstance(own, Local) else own.fitted(series) for own, _ in best)
    sizes = _spread_of_errors(errors(*(future for _, future in best)), horizon, stretches)
    return Ensemble(local, members, *sizes)


def spread(series: Sequence[Tensor], starts: np.ndarray, lengths: np.ndarray) -> Origins:
    least, most, aim = _ORIGINS
    count = min(most, max(least, aim // len(series)))
    # Even spacing could put every origin at one phase of the season.
    shares = (np.arange(count) + np.arange(count) * (5**0.5 - 1) / 2 % 1) / count
    ends = [
        np.unique(a + (shares * (b - a)).astype(int)) for a, b in zip(starts, lengths, strict=True)
    ]
    return Origins(
        series, np.repeat(np.arange(len(series)), [len(e) for e in ends]), np.concatenate(ends)
    )


def _spread_of_errors(errors: Tensor, horizon: int, stretches: float) -> tuple[Tensor, Tensor]:
    """``stretches`` counts the forecasts that would not overlap: few say little of the growth."""
    walk, reach = torch.arange(1, horizon + 1, dtype=errors.dtype).sqrt(), errors.shape[1]
    if errors.isnan().all():  # the series were flat: assume a random walk with normal steps
        return 1.25 * walk, 2**0.5 * torch.erfinv(LEVELS.clamp(max=0.999))
    counts, clipped = (~errors.isnan()).sum(0), errors.clamp(max=50)
    prior = (clipped / walk[:reach]).nanmean() * walk[:reach]
    trust = stretches * counts / counts.max()
    growth = (trust * clipped.nanmean(0).nan_to_num(0) + 2 * prior) / (trust + 2) + 1e-300
    growth = torch.cat([growth, growth[-1] * walk[reach:] / walk[reach - 1]]).cummax(0).values
    ratios = (errors / growth[:reach])[~errors.isnan()].numpy()
    # A quantile of few errors is too narrow for new ones, as Student's t is wider than a normal.
    return growth, torch.from_numpy(np.quantile(ratios, LEVELS.numpy())) * (1 + 0.5 / stretches)
