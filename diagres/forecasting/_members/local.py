"""The Theta method on real modes: a forecast from one history alone, however short."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from diagres.forecasting._members.member import Member
from diagres.forecasting._windows import by_season, changes, count_known, lagged, lowest, smoothed
from diagres.readouts.functional import solve_products

_MIN_CONTEXT = 400  # steps; a longer window steadies the trend, but follows its changes later
_CONTEXT_SEASONS = 8  # for long periods, so that each phase is still seen several times
_SEASON_FADING = 0.9  # the weight of a season relative to the next, so that the shape may drift
_FEW_SEASONS = 3  # with fewer, the season that the two ends hold between them cannot be spared
_REPEATS_DIVISOR = 4  # a quarter of a season must have come twice
_TREND_SHARE = 0.5  # the Theta method's: a trend that is followed in full tends to overshoot

# The smoothings that compete to be the level, from the last value to a mean of about 20.
_MODES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
# Half the exponent of a Gaussian likelihood, which hedges between the smoothings of a short series.
_EVIDENCE_PER_STEP = 0.25
_LEAST_VARIANCE = 1e-30  # keeps a constant series from dividing by zero

# Neighbouring smoothings are nearly alike, so the readout sees only four that are far apart.
_READOUT_MODES = [_MODES.index(mode) for mode in (0.0, 0.5, 0.8, 0.95)]
_READOUT_WARM_UP = 2  # steps; before these the smoothings have hardly parted
_READOUT_PENALTY = 10  # for each step; heavy, as one short series supports only a small correction


@dataclass(frozen=True)
class Local(Member):
    """A shrunk season, half the trend, a smoothed level, and a readout for each step ahead.

    It learns nothing beforehand and can forecast any history, so it is also the others' fallback.
    """

    kind = "Local"
    learns = False

    horizon: int
    period: int
    uses_ends: bool = False  # see `season_of`; forecasters stored in format 1 did not

    @property
    def context(self) -> int:
        return max(_MIN_CONTEXT, _CONTEXT_SEASONS * self.period)

    def forecast(self, history: Tensor) -> Tensor:
        """The season multiplies a positive history, and is added to any other."""
        is_positive = lowest(history) > 0
        additive = torch.where(is_positive, history.log(), history)
        season = season_of(additive, self.period, self.horizon, self.uses_ends)

        adjusted = torch.where(is_positive, history / season.past.exp(), history - season.past)
        future = forecast_with_trend(adjusted, self.horizon, _TREND_SHARE)
        return torch.where(is_positive, future * season.future.exp(), future + season.future)


class Season(NamedTuple):
    past: Tensor  # (rows, time)
    future: Tensor  # (rows, horizon)


def season_of(values: Tensor, period: int, horizon: int, uses_ends: bool) -> Season:
    """What the season adds to each step.

    The trend is not known within half a season of either end, so a season needs more than two
    cycles. With ``uses_ends``, the trend of a short history is extended to its ends, and it needs
    only `shortest_with_season`.
    """
    offsets = _seasonal_offsets(values, period, uses_ends)
    past = offsets[:, torch.arange(-values.shape[1], 0) % period]
    return Season(past, offsets[:, torch.arange(horizon) % period])


def shortest_with_season(period: int) -> int:
    """A value for each phase, and enough repeats to tell the trend and the noise from them."""
    return period + max(2, period // _REPEATS_DIVISOR)


def _seasonal_offsets(values: Tensor, period: int, uses_ends: bool) -> Tensor:
    """Each phase's offset from the trend, (rows, period), starting at the future's first step."""
    rows, steps = values.shape
    shortest = shortest_with_season(period) if uses_ends else 2 * period + 1
    if period == 1 or steps < shortest:
        return values.new_zeros(rows, period)
    trend = _centred_mean(values, period)
    if uses_ends:
        is_short = count_known(values) < _FEW_SEASONS * period
        trend = torch.where(is_short, _extended(trend, values, period), trend)
    detrended = values - trend
    age = torch.arange(steps, 0, -1, dtype=values.dtype) / period  # in seasons
    weights = by_season(_SEASON_FADING**age * ~detrended.isnan(), period, 0)
    seasons = by_season(detrended.nan_to_num(0), period, 0)

    offsets = (weights * seasons).sum(1) / weights.sum(1)
    offsets -= offsets.mean(1, keepdim=True)
    trust = _signal_share(offsets, seasons, weights, count_known(detrended)[:, 0])
    return torch.where(count_known(values) >= shortest, (trust[:, None] * offsets).nan_to_num(0), 0)


def _centred_mean(values: Tensor, period: int) -> Tensor:
    """The mean of the season around each step, and NaN within half a season of either end."""
    means = avg_pool1d(values, period, 1)
    if period % 2 == 0:  # such a window is centred between two steps
        means = avg_pool1d(means, 2, 1)
    return pad(means, (period // 2, period // 2), value=torch.nan)


def _extended(trend: Tensor, values: Tensor, period: int) -> Tensor:
    """The trend, continued to both ends at the mean rate of change from season to season."""
    slope = changes(values, period).nanmean(1, keepdim=True) / period
    time = torch.arange(values.shape[1])
    last = values.shape[1] - 1 - period // 2
    first = (values.shape[1] - count_known(values).long() + period // 2).clamp(max=last)
    nearest = time.clamp(max=last).maximum(first)
    return trend.gather(1, nearest) + slope * (time - nearest)


def _signal_share(offsets: Tensor, seasons: Tensor, weights: Tensor, count: Tensor) -> Tensor:
    """The share of the offsets' variance that noise does not account for, (rows,)."""
    period = offsets.shape[1]
    totals = weights.sum(1)
    residuals = seasons - offsets[:, None]
    residual_variance = (weights * residuals.square()).sum((1, 2)) / totals.sum(1)
    variance_of_a_mean = (weights.square().sum(1) / totals.square()).mean(1)  # of unit noise
    bias_correction = count / (count - period)  # the offsets were fitted to these same values
    noise = residual_variance * (variance_of_a_mean * bias_correction)
    variance = offsets.square().sum(1) / (period - 1)
    return (1 - noise / variance).clamp(min=0)


def forecast_with_trend(values: Tensor, horizon: int, trend_share: float) -> Tensor:
    """Take out a line through the last value, forecast what is left, and put the line back."""
    past_time = torch.arange(1 - values.shape[1], 1, dtype=values.dtype)  # the last value is at 0
    future_time = torch.arange(1, horizon + 1, dtype=values.dtype)
    last = values[:, -1:]
    relative = values - last
    drift = trend_share * _slope(relative, past_time)
    future = _forecast_from_level(relative - drift * past_time, horizon)
    return future + (last + drift * future_time)


def _slope(values: Tensor, time: Tensor) -> Tensor:
    """Of the least-squares line through each row, (rows, 1). ``time`` ends at 0."""
    count = count_known(values)
    centred_time = time + (count - 1) / 2
    sum_of_squares = (count**3 - count) / 12  # of that time, over the known steps
    covariation = (values * centred_time).nansum(1, keepdim=True)
    return torch.where(count > 1, covariation / sum_of_squares, 0)


def _forecast_from_level(values: Tensor, horizon: int) -> Tensor:
    """The latest level, and how values have moved off the level when the means stood as now."""
    means = smoothed(values, _MODES)
    level, deviation = _likeliest_level(values, means)

    # In units of the one-step error, one penalty suits every series.
    level = level / deviation
    gaps = means[..., _READOUT_MODES] / deviation[..., None] - level[..., None]
    features = pad(gaps, (0, 1), value=1.0)
    reach = min(horizon, values.shape[1] - 1)  # no pair of values lies further apart
    weights = _readouts(features, values / deviation, level, reach)
    correction = (weights * features[:, -1:]).sum(-1)
    return deviation * (level[:, -1:] + pad(correction, (0, horizon - reach)))


def _likeliest_level(values: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
    """Average the smoothings by how well each foretold the next value.

    Returns the level, (rows, time), and the best smoothing's one-step RMSE, (rows, 1).
    """
    errors = values[..., None] - lagged(means, 1)
    variances = errors.square().nanmean(1).nan_to_num(0) + _LEAST_VARIANCE
    least = variances.amin(1, keepdim=True)
    evidence = _EVIDENCE_PER_STEP * count_known(values) * (least / variances).log()
    level = (means @ evidence.softmax(1)[..., None])[..., 0]
    return level, least.sqrt()


def _readouts(features: Tensor, values: Tensor, level: Tensor, reach: int) -> Tensor:
    """Ridge weights (rows, reach, features) from ``features[t]`` to ``values[t+h] - level[t]``."""
    is_warming_up = lagged(values, _READOUT_WARM_UP).isnan()
    features = torch.where(is_warming_up[..., None], 0, features)

    # The step h ahead has targets up to the origin `steps - 1 - h`, so running sums serve every h.
    last_origins = values.shape[1] - 1 - torch.arange(1, reach + 1)
    grams = (features[..., None] * features[..., None, :]).cumsum(1)[:, last_origins]
    with_level = (features * level.nan_to_num(0)[..., None]).cumsum(1)[:, last_origins]
    with_later = _lagged_products(features, values.nan_to_num(0)[..., None])[:, 1 : reach + 1]

    cross = with_later - with_level
    return solve_products(grams, cross[..., None], _READOUT_PENALTY * count_known(values))[..., 0]


def _lagged_products(earlier: Tensor, later: Tensor) -> Tensor:
    """The sums over t of ``earlier[:, t] * later[:, t + lag]``, for every lag along dimension 1."""
    size = 2 * earlier.shape[1]  # padded, so that no product wraps around
    spectrum = torch.fft.rfft(earlier, size, 1).conj() * torch.fft.rfft(later, size, 1)
    return torch.fft.irfft(spectrum, size, 1)
