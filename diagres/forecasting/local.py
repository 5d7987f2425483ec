"""The Theta method on real modes: a forecast from one history alone, however short."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from diagres.forecasting.windows import known, lagged, lowest, smoothed
from diagres.readouts.functional import solve_products

_MODES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
_READ_OUT = [_MODES.index(mode) for mode in (0.0, 0.5, 0.8, 0.95)]
_FADING = 0.9  # the weight of a season, relative to the next
_PENALTY = 10  # for each step


@dataclass(frozen=True)
class Local:
    """A shrunk season, half the trend, a smoothed level, and a readout for each step ahead."""

    horizon: int
    period: int

    @property
    def context(self) -> int:
        return max(400, 8 * self.period)

    def forecast(self, history: Tensor) -> Tensor:
        steps, count = history.shape[1], known(history)
        is_positive = lowest(history) > 0
        season = _season(torch.where(is_positive, history.log(), history), self.period)
        season = season[:, torch.arange(-steps, self.horizon) % self.period]
        before, after = season.split([steps, self.horizon], 1)
        adjusted = torch.where(is_positive, history / before.exp(), history - before)

        last, time = (
            adjusted[:, -1:],
            torch.arange(1.0 - steps, self.horizon + 1, dtype=history.dtype),
        )
        centred = time[:steps] + (count - 1) / 2
        slope = ((adjusted - last) * centred).nansum(1, True) / ((count**3 - count) / 12).clamp(
            min=1e-9
        )
        future = self._from_level(adjusted - last - slope / 2 * time[:steps], count)
        future += last + slope / 2 * time[steps:]
        return torch.where(is_positive, future * after.exp(), future + after)

    def _from_level(self, values: Tensor, count: Tensor) -> Tensor:
        means = smoothed(values, _MODES)
        errors = (values[..., None] - lagged(means, 1)).square().nanmean(1).nan_to_num(0) + 1e-30
        least = errors.amin(1, keepdim=True)
        level = (means @ (count / 4 * (least / errors).log()).softmax(1)[..., None])[..., 0]

        # In units of the one-step error, regress each later value on how the modes stand.
        deviation = least.sqrt()
        values, level = values / deviation, level / deviation
        features = pad(
            means[..., _READ_OUT] / deviation[..., None] - level[..., None], (0, 1), value=1.0
        )
        fitted = torch.where(lagged(values, 2).isnan()[..., None], 0, features)
        steps = values.shape[1]
        reach = min(self.horizon, steps - 1)
        ends = steps - 1 - torch.arange(1, reach + 1)  # the last origin that has a target so far on
        grams = (fitted[..., None] * fitted[..., None, :]).cumsum(1)[:, ends]
        own, later = (
            torch.fft.rfft(v, 2 * steps, 1) for v in (fitted, values.nan_to_num(0)[..., None])
        )
        cross = torch.fft.irfft(own.conj() * later, 2 * steps, 1)[:, 1 : reach + 1]
        cross -= (fitted * level.nan_to_num(0)[..., None]).cumsum(1)[:, ends]
        weights = solve_products(grams, cross[..., None], _PENALTY * count)[..., 0]
        change = (weights * features[:, -1:]).sum(-1)
        return deviation * (level[:, -1:] + pad(change, (0, self.horizon - reach)))


def _season(values: Tensor, period: int) -> Tensor:
    """Each phase's offset, (rows, period), from the first step of the future; shrunk if noisy."""
    rows, steps = values.shape
    if period == 1 or steps <= 2 * period:
        return values.new_zeros(rows, period)
    trend = avg_pool1d(values, period, 1)
    trend = trend if period % 2 else avg_pool1d(trend, 2, 1)
    rest = values - pad(trend, (period // 2,) * 2, value=torch.nan)
    weights = _FADING ** (torch.arange(steps, 0, -1, dtype=values.dtype) / period) * ~rest.isnan()
    count = known(rest)
    rest, weights = (
        pad(v, (-steps % period, 0)).view(rows, -1, period) for v in (rest.nan_to_num(0), weights)
    )

    totals = weights.sum(1)
    season = (weights * rest).sum(1) / totals
    season -= season.mean(1, keepdim=True)
    noise = (weights * (rest - season[:, None]).square()).sum((1, 2)) / totals.sum(1)
    noise *= (weights.square().sum(1) / totals.square()).mean(1) * (count / (count - period))[:, 0]
    trust = (1 - noise / (season.square().sum(1) / (period - 1))).clamp(min=0)[:, None]
    return torch.where(known(values) > 2 * period, (trust * season).nan_to_num(0), 0)
