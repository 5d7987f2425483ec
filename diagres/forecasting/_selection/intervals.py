"""Turn a backtest's errors into the widths of intervals."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

LEVELS = torch.linspace(0, 1, 201, dtype=torch.float64)  # at which quantiles are stored
MAX_ERROR = 50  # in scales; a jump in a nearly flat series must not decide a mean error alone

_PRIOR_STRETCHES = 2  # a random walk's growth counts for as much as this many separate forecasts
_SMALL_SAMPLE_WIDENING = 0.5  # over the stretches, much as Student's t is wider than a normal
_LEAST_GROWTH = 1e-300  # keeps errors of exactly zero from dividing by zero

_DEVIATION_PER_MEAN_ERROR = 1.25  # of a normal distribution: √(π/2)
_HIGHEST_NORMAL_LEVEL = 0.999  # the level 1 would be infinitely wide


class ErrorSpread(NamedTuple):
    """An absolute error is modelled as a series' scale × the step's growth × a random ratio."""

    growth: Tensor  # (horizon,): the usual error at each step ahead, in scales
    quantiles: Tensor  # of the ratio, at `LEVELS`

    def half_widths(self, level: float) -> Tensor:
        """(horizon,), in scales: the share ``level`` of the errors should be smaller."""
        return float(np.interp(level, LEVELS, self.quantiles)) * self.growth


def measure_spread(errors: Tensor, horizon: int, stretches: float) -> ErrorSpread:
    """Summarise absolute errors (origins, reach), in scales and with NaN for those not known.

    ``stretches`` is how many forecasts would fit in the backtest without overlapping. It counts the
    evidence better than the origins do, since overlapping forecasts share their errors.
    """
    is_known = ~errors.isnan()
    if not is_known.any():  # every series was flat
        return _normal_random_walk(horizon)
    growth = _extended(_growth(errors, stretches), horizon)
    growth = growth.cummax(0).values  # a later step is never surer than an earlier one
    ratios = (errors / growth[: errors.shape[1]])[is_known]
    quantiles = torch.from_numpy(np.quantile(ratios.numpy(), LEVELS.numpy()))
    return ErrorSpread(growth, quantiles * (1 + _SMALL_SAMPLE_WIDENING / stretches))


def _growth(errors: Tensor, stretches: float) -> Tensor:
    """The mean error at each step, drawn toward a random walk's where there is little evidence."""
    errors = errors.clamp(max=MAX_ERROR)
    walk = _random_walk(errors.shape[1])
    prior = (errors / walk).nanmean() * walk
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
    quantiles = math.sqrt(2) * torch.erfinv(LEVELS.clamp(max=_HIGHEST_NORMAL_LEVEL))
    return ErrorSpread(_DEVIATION_PER_MEAN_ERROR * _random_walk(horizon), quantiles)


def _random_walk(steps: int) -> Tensor:
    return torch.arange(1, steps + 1, dtype=torch.float64).sqrt()
