"""Turn a backtest's errors into the widths of intervals."""

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

LEVELS = torch.linspace(0, 1, 201, dtype=torch.float64)  # at which quantiles are stored
MAX_ERROR = 50  # in scales; a jump in a nearly flat series must not decide a mean error alone
# Errors keep their size, grow with the root of the level as counts do, or grow in proportion to it.
POWERS = (1, 0.5, 0)

# Errors lean to one side for good only in sparse series; in others the lean passes with the trend.
# "plain" is symmetric, takes no power and expects a random walk, as the released `choose` does.
Shape: TypeAlias = Literal["symmetric", "skewed", "plain"]

_LARGEST_ERROR = 1e6  # in scales; stands for the infinite ratio of a value that falls to zero
_SKEW_STRETCHES = 5  # with this many, half of the errors' lean to one side is believed
_WALK_EXPONENT = 0.5  # a random walk's errors grow with the root of the step
_EXPONENT_STRETCHES = 0.5  # that exponent counts for as much as this many separate forecasts
_PRIOR_STRETCHES = 2  # a smooth growth counts for as much as this many separate forecasts
_SMALL_SAMPLE_WIDENING = 0.5  # over the stretches, much as Student's t is wider than a normal
_LEAST_GROWTH = 1e-300  # keeps errors of exactly zero from dividing by zero

_DEVIATION_PER_MEAN_ERROR = 1.25  # of a normal distribution: √(π/2)
HIGHEST_NORMAL_LEVEL = 0.999  # the level 1 would be infinitely wide


class Units(NamedTuple):
    """How the errors at some origins are measured: between powers of the values, in scales."""

    power: float  # 0 stands for logarithms
    is_raised: Tensor  # (origins, 1); the other origins keep their plain values
    scales: Tensor  # (origins, 1), of the powers

    def errors(self, truth: Tensor, future: Tensor) -> Tensor:
        """NaN where the truth is not known, or the history was flat."""
        errors = (self._raised(truth) - self._raised(future)) / self.scales
        return errors.clamp(-_LARGEST_ERROR, _LARGEST_ERROR).where(self.scales > 0, torch.nan)

    def moved(self, future: Tensor, errors: Tensor) -> Tensor:
        """The values that would give these errors."""
        changes = errors * self.scales
        powers = self._raised(future) + changes
        values = powers.exp() if self.power == 0 else raised(powers, 1 / self.power)
        return values.where(self.is_raised, powers).where(changes != 0, future)

    def _raised(self, values: Tensor) -> Tensor:
        return raised(values, self.power).where(self.is_raised, values)


def raised(values: Tensor, power: float) -> Tensor:
    """A power that keeps the sign, or for 0 the logarithm."""
    return values.clamp(min=0).log() if power == 0 else values.abs().pow(power).copysign(values)


class ErrorSpread(NamedTuple):
    """An error is modelled as a series' scale × the step's growth × a random ratio."""

    growth: Tensor  # (horizon,): the usual error at each step ahead, in scales
    quantiles: Tensor  # half the width of the ratio's interval, at `LEVELS`
    skews: Tensor | None = None  # the middle of that interval; by default 0
    power: float = 1  # of the values, between which errors are measured

    def half_widths(self, level: float) -> Tensor:
        """(horizon,), in scales: the share ``level`` of the errors should be smaller."""
        return float(np.interp(level, LEVELS, self.quantiles)) * self.growth

    def bounds(self, future: Tensor, units: Units, level: float) -> tuple[Tensor, Tensor]:
        """The lower and upper bounds, which always hold the forecast between them."""
        steps = future.shape[1]
        skew = 0 if self.skews is None else float(np.interp(level, LEVELS, self.skews))
        middles = skew * self.growth[:steps]
        half_widths = self.half_widths(level)[:steps]
        lower = units.moved(future, middles - half_widths)
        upper = units.moved(future, middles + half_widths).nan_to_num()
        return lower.minimum(future), upper.maximum(future)


def measure_spread(
    errors: Tensor, horizon: int, stretches: float, power: float = 1, shape: Shape = "plain"
) -> ErrorSpread:
    """Summarise errors (origins, reach), in scales and with NaN for those not known.

    ``stretches`` is how many forecasts would fit in the backtest without overlapping. It counts the
    evidence better than the origins do, since overlapping forecasts share their errors.
    """
    is_known = ~errors.isnan()
    if not is_known.any():  # every series was flat
        return _normal_random_walk(horizon)
    exponent = _WALK_EXPONENT if shape == "plain" else _growth_exponent(errors.abs(), stretches)
    growth = _extended(_growth(errors.abs(), stretches, exponent), horizon)
    growth = growth.cummax(0).values  # a later step is never surer than an earlier one
    ratios = (errors / growth[: errors.shape[1]])[is_known].numpy()

    # A few forecasts err to one side by luck, so it takes many to move an interval off its centre.
    trust = stretches / (stretches + _SKEW_STRETCHES) if shape == "skewed" else 0
    levels = LEVELS.numpy()
    low, high = np.quantile(ratios, [(1 - levels) / 2, (1 + levels) / 2])
    half_widths = trust * (high - low) / 2 + (1 - trust) * np.quantile(np.abs(ratios), levels)
    # Errors that do not grow do not carry over either, and then every step is new evidence.
    evidence = stretches * errors.shape[1] ** (1 - exponent / _WALK_EXPONENT)
    widened = half_widths * (1 + _SMALL_SAMPLE_WIDENING / evidence)
    skews = trust * (high + low) / 2
    return ErrorSpread(growth, torch.from_numpy(widened), torch.from_numpy(skews), power)


def interval_score(lower: Tensor, upper: Tensor, truth: Tensor, level: float) -> Tensor:
    """The width, plus a penalty for each miss that makes the true quantiles score lowest."""
    misses = (lower - truth).clamp(min=0) + (truth - upper).clamp(min=0)
    return upper - lower + 2 / (1 - level) * misses


def _growth_exponent(errors: Tensor, stretches: float) -> float:
    """The power of the step by which errors grow: from 0 around a level to a random walk's."""
    means = errors.clamp(max=MAX_ERROR).nanmean(0).numpy()
    steps = np.flatnonzero(means > 0)
    if len(steps) < 2:
        return _WALK_EXPONENT
    counts = (~errors.isnan()).sum(0).numpy()[steps]
    slope, _ = np.polyfit(np.log1p(steps), np.log(means[steps]), 1, w=np.sqrt(counts))
    hedged = np.average([slope, _WALK_EXPONENT], weights=[stretches, _EXPONENT_STRETCHES])
    return float(np.clip(hedged, 0, _WALK_EXPONENT))


def _growth(errors: Tensor, stretches: float, exponent: float) -> Tensor:
    """The mean error at each step, drawn toward a power law where there is little evidence."""
    errors = errors.clamp(max=MAX_ERROR)
    law = torch.arange(1, errors.shape[1] + 1, dtype=errors.dtype) ** exponent
    prior = (errors / law).nanmean() * law
    measured = errors.nanmean(0).nan_to_num(0)
    counts = (~errors.isnan()).sum(0)
    evidence = stretches * counts / counts.max()
    blend = (evidence * measured + _PRIOR_STRETCHES * prior) / (evidence + _PRIOR_STRETCHES)
    return blend + _LEAST_GROWTH


def _extended(growth: Tensor, horizon: int) -> Tensor:
    """Beyond the steps that the backtest reached, errors grow as those of a random walk."""
    reach = len(growth)
    walk = _random_walk(horizon)
    return torch.cat([growth, growth[-1] * walk[reach:] / walk[reach - 1]])


def _normal_random_walk(horizon: int) -> ErrorSpread:
    quantiles = math.sqrt(2) * torch.erfinv(LEVELS.clamp(max=HIGHEST_NORMAL_LEVEL))
    return ErrorSpread(_DEVIATION_PER_MEAN_ERROR * _random_walk(horizon), quantiles)


def _random_walk(steps: int) -> Tensor:
    return torch.arange(1, steps + 1, dtype=torch.float64).sqrt()
