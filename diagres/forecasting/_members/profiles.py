"""A weighted sum of the usual shapes of several seasons, such as a day's and a week's.

A profile is a value for each phase of one season: the last season itself, or an average of the
recent ones. Every seasonal naive forecast is a profile, so this member can fall back on any of
them. With few weights to fit, it needs only a few cycles of the longest season.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from diagres._modules import generator
from diagres.forecasting._members.member import Member
from diagres.forecasting._windows import count_known, lagged, latest, magnitude, smoothed, thinned
from diagres.readouts.functional import solve_products

# A mode is the weight of a season, or of a step, relative to the next.
_PROFILE_MODES = (0.0, 0.5, 0.85)  # the last season, the last few, and about seven
_DEVIATION_MODES = (0.0, 0.7)  # from step to step; a memory of the shortest season is added
_CONTEXT_SEASONS = 12  # the slowest profile gives what is older a seventh of its weight
_RECENT_SEASONS = 4  # of the shortest, over which a profile's latest errors are measured
_SHARPNESS = 8  # a profile's share goes with its error to the power of minus this

_BAND_RATIO = 1.5  # steps ahead that lie within this ratio of each other share their weights
_PENALTY = 30  # against the loss of one independent forecast; set on six real hourly series
_LOSS_ROUNDING = 0.3  # of the mean error; within it the loss is quadratic
_ITERATIONS = 4  # of reweighting; later ones change little
_LEAST_SIZE = 1e-12  # keeps a constant series from dividing by zero

# These bound the time and the memory of a fit.
_EXAMPLES = 3000  # for each band
_FIT_SEASONS = 52
_MAX_VALUES = 400_000


class _Views(NamedTuple):
    """What is known after each step, (rows, time, ...)."""

    profiles: list[Tensor]  # for each period
    shares: Tensor  # of all the profiles in the base forecast, which the rest correct
    lift: Tensor  # what the base adds to them, to meet the latest level
    deviations: Tensor  # how far the latest values lay from their profiles
    excess: Tensor  # the same, as a share of the base, for a season that multiplies
    habits: Tensor  # how far each phase of the shortest season has lately lain from the base


@dataclass(frozen=True)
class Profiles(Member):
    kind = "Profiles"

    horizon: int
    periods: tuple[int, ...]  # the shortest first
    seed: int
    aims_at_mean: bool = False  # for sparse series; otherwise it aims at the median
    weight: Tensor | None = None  # (horizon, features)

    @property
    def context(self) -> int:
        return _CONTEXT_SEASONS * self.periods[-1]

    def suits(self, series: Sequence[Tensor]) -> bool:
        return len(self.periods) > 1 and max(map(len, series)) > self._warm_up + self.periods[0]

    def fitted(self, series: Sequence[Tensor]) -> Self:
        steps = min(_FIT_SEASONS * self.periods[-1], max(map(len, series)))
        usable = [values for values in series if len(values) > self._warm_up]
        history = latest(thinned(usable, max(1, _MAX_VALUES // steps)), steps)
        history = history / magnitude(history)
        views = self._views(history)
        scales = (history - lagged(history, self.periods[-1])).abs().nanmean(1) + _LEAST_SIZE
        is_origin = ~lagged(history, self._warm_up - 1).isnan()
        rng = generator(self.seed)

        weights: list[Tensor] = []
        for band in _bands(self.horizon):
            origins = is_origin[:, : max(0, steps - band.start)].nonzero()
            if not len(origins):  # the band before lends its weights
                weights += weights[-1:] * len(band)
                continue
            rows, times = origins[rng.integers(len(origins), size=_EXAMPLES)].T
            ahead = torch.from_numpy(rng.integers(band.start, band.stop, _EXAMPLES))
            ahead = ahead.minimum(steps - 1 - times)
            base, features = self._features(views, rows, times, ahead)
            targets = (history[rows, times + ahead] - base) / scales[rows]
            penalty = _PENALTY * min(band.start, self.periods[0]) / len(origins)
            iterations = 1 if self.aims_at_mean else _ITERATIONS
            weight = _reweighted_ridge(features / scales[rows, None], targets, penalty, iterations)
            weights += [weight] * len(band)
        return replace(self, weight=torch.stack(weights))

    def forecast(self, history: Tensor) -> Tensor:
        assert self.weight is not None
        if history.shape[1] < self._warm_up:
            return history.new_full((len(history), self.horizon), torch.nan)
        rows, ahead = torch.meshgrid(
            torch.arange(len(history)), torch.arange(1, self.horizon + 1), indexing="ij"
        )
        times = torch.full_like(rows, history.shape[1] - 1)
        base, features = self._features(self._views(history), rows, times, ahead)
        future = base + (features * self.weight).sum(-1)
        return torch.where(count_known(history) >= self._warm_up, future, torch.nan)

    @property
    def _warm_up(self) -> int:
        """The values before an origin: a profile, and a short season of deviations from it."""
        return self.periods[-1] + self.periods[0]

    def _views(self, history: Tensor) -> _Views:
        profiles = [self._profiles(history, period) for period in self.periods]
        foretold = list(map(lagged, profiles, self.periods))
        expected = [of_period.mean(-1) for of_period in foretold]
        modes = [*_DEVIATION_MODES, 1 - 1 / self.periods[0]]
        deviations = [smoothed(history - values, modes) for values in expected]
        size = smoothed(expected[-1].abs(), modes[-1:]) + _LEAST_SIZE
        shares, lift = self._blend(history[..., None] - torch.cat(foretold, -1))
        return _Views(
            profiles=profiles,
            shares=shares,
            lift=lift,
            deviations=torch.cat(deviations, -1),
            excess=(deviations[-1][..., -1:] / size).clamp(-1, 1),
            habits=smoothed(history - expected[-1], _PROFILE_MODES[1:], self.periods[0]),
        )

    def _profiles(self, history: Tensor, period: int) -> Tensor:
        """(rows, time, profiles)."""
        profiles = smoothed(history, _PROFILE_MODES, period)
        if not self.aims_at_mean:  # a median of three seasons ignores a holiday
            earlier = lagged(history, period)
            low = history.minimum(earlier)
            median = lagged(earlier, period).clamp(low, history.maximum(earlier))
            median = torch.where(median.isnan(), profiles[..., -1], median)
            profiles = torch.cat([median[..., None], profiles], -1)
        return profiles

    def _blend(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """Each profile's share of the base, and the lift, from the errors (rows, time, profiles).

        A profile competes twice: as it is, and lifted by its mean error over the shortest season.
        Those that have erred least, of late and over the longest season, get the most.
        """
        shortest = self.periods[0]
        errors = errors.masked_fill(errors[..., -1:].isnan(), torch.nan)  # the same steps for all
        biases = _smoothed_each(errors, [1 - 1 / shortest])[..., 0]
        lifted_errors = errors - lagged(biases, shortest).nan_to_num(0)
        modes = [1 - 1 / (_RECENT_SEASONS * shortest), 1 - 1 / self.periods[-1]]
        sizes = _smoothed_each(torch.cat([errors, lifted_errors], -1).abs(), modes) + _LEAST_SIZE
        plain, lifted = (-_SHARPNESS * sizes.log().mean(-1)).softmax(-1).chunk(2, -1)
        return plain + lifted, (lifted * biases).sum(-1)

    def _features(
        self, views: _Views, rows: Tensor, times: Tensor, ahead: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The base for the step ``ahead`` of each time, and the corrections that it might need."""

        def at_same_phase(view: Tensor, period: int) -> Tensor:
            return view[rows, times - (-ahead % period)]

        profiles = torch.cat([*map(at_same_phase, views.profiles, self.periods)], -1)
        base = (views.shares[rows, times] * profiles).sum(-1) + views.lift[rows, times]
        corrections = [
            profiles - base[..., None],
            views.deviations[rows, times],
            views.excess[rows, times] * base[..., None].abs(),
            at_same_phase(views.habits, self.periods[0]),
        ]
        return base, torch.cat(corrections, -1)


def _smoothed_each(values: Tensor, modes: Sequence[float]) -> Tensor:
    """`smoothed` for (rows, time, columns), as (rows, time, columns, modes)."""
    means = smoothed(values.transpose(1, 2).flatten(0, 1), modes)
    return means.unflatten(0, (len(values), -1)).transpose(1, 2)


def _bands(horizon: int) -> list[range]:
    """The steps ahead, from 1, in bands that widen."""
    bands = []
    start = 1
    while start <= horizon:
        stop = min(int(np.ceil(start * _BAND_RATIO)), horizon + 1)
        bands.append(range(start, stop))
        start = stop
    return bands


def _reweighted_ridge(features: Tensor, targets: Tensor, penalty: float, iterations: int) -> Tensor:
    """One iteration is least squares. More approach absolute errors, which odd days sway less."""
    shares = torch.ones_like(targets)
    for _ in range(iterations):
        weighted = features.T * (shares / shares.sum())
        weight = solve_products(weighted @ features, weighted @ targets[:, None], penalty)[:, 0]
        errors = (targets - features @ weight).abs()
        shares = 1 / (errors + _LOSS_ROUNDING * errors.mean() + _LEAST_SIZE)
    return weight
