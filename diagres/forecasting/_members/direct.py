"""A linear readout for every step ahead, on real and seasonal modes. It needs long series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from diagres.forecasting._members.member import Member
from diagres.forecasting._windows import magnitude
from diagres.ops import scan
from diagres.readouts.functional import solve_products
from diagres.reservoirs import spectra

# For each row. The strongest is first, so that a tie goes to the tamer readout.
PENALTIES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3)

_MEMORIES = 2.0 ** np.arange(10)  # of the real modes, in steps: every scale from 1 to 512
_SEASONAL_MEMORIES = (1, 4, 16)  # in seasons: the latest shape, the recent one and the lasting one
_MAX_HARMONICS = 24  # bounds the features of a long period, at the cost of its sharpest peaks
_MIN_CONTEXT = 4096  # eight memories of the slowest real mode
_CONTEXT_SEASONS = 64  # four memories of the slowest seasonal mode

# The longest series must offer enough origins to fit up to 164 weights for each step ahead.
_MIN_STEPS = 150
_MIN_HORIZONS = 3
_MIN_SEASONS = 4

# Origins near the start are left out, as their modes are nearly empty; a short series loses less.
_MAX_WASHOUT = 336
_WASHOUT_DIVISOR = 5

_MAX_STEPS = 100_000  # of each series, which bounds the memory that its states take
_MAX_TARGETS = 1 << 26  # origins × horizon; beyond it origins are skipped, to bound the time
_LEAST_DEVIATION = 1e-12  # keeps a constant series from dividing by zero


@dataclass(frozen=True)
class Direct(Member):
    """Both features and targets are changes from the last value, so any level and scale will do."""

    kind = "Direct"

    horizon: int
    period: int
    penalty: float = 0.1
    weight: Tensor | None = None  # (features, horizon)

    @property
    def context(self) -> int:
        return max(_MIN_CONTEXT, _CONTEXT_SEASONS * self.period)

    def suits(self, series: Sequence[Tensor]) -> bool:
        needed = max(_MIN_STEPS, _MIN_HORIZONS * self.horizon, _MIN_SEASONS * self.period)
        return max(map(len, series)) >= needed

    def fitted(self, series: Sequence[Tensor]) -> Self:
        return next(self.variants(series, [self.penalty]))

    def variants(
        self, series: Sequence[Tensor], penalties: Sequence[float] = PENALTIES
    ) -> Iterator[Self]:
        gram = torch.zeros(())
        cross = torch.zeros(())
        rows = 0
        for features, targets in self._examples(series):
            gram = gram + features.T @ features
            cross = cross + features.T @ targets
            rows += len(features)
        for penalty in penalties:
            yield replace(self, penalty=penalty, weight=solve_products(gram, cross, penalty * rows))

    def forecast(self, history: Tensor) -> Tensor:
        """Only the last state is needed, which is a product with the modes' impulse responses."""
        assert self.weight is not None
        modes = self._modes()
        impulse = history.new_zeros(history.shape[1], len(modes))
        impulse[-1] = 1
        responses = _features(modes, scan(modes, impulse, reverse=True))  # (time, features)
        last = history[:, -1:]
        return last + (history - last).nan_to_num(0) @ responses @ self.weight

    def _examples(self, series: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Each series' features, (origins, features), and targets, (origins, horizon)."""
        modes = self._modes()
        shortest = 2 * (self.horizon + 1)  # an origin with its targets, and as much before it
        usable = [values[-_MAX_STEPS:] for values in series if len(values) >= shortest]
        stride = 1 + sum(map(len, usable)) * self.horizon // _MAX_TARGETS
        for values in map(_standardised, usable):
            washout = min(_MAX_WASHOUT, len(values) // _WASHOUT_DIVISOR)
            origins = torch.arange(washout, len(values) - self.horizon, stride)
            futures = values[1:].unfold(0, self.horizon, 1)[origins]
            states = _relative_states(modes, values, origins)
            yield _features(modes, states), futures - values[origins, None]

    def _modes(self) -> Tensor:
        real = np.exp(-1 / _MEMORIES)
        # A comb's first mode does not turn, and the real modes already cover that.
        combs = [spectra.comb(self.period, seasons)[1:] for seasons in _SEASONAL_MEMORIES]
        harmonics = [comb[:_MAX_HARMONICS] for comb in combs]
        return torch.from_numpy(np.concatenate([real, *harmonics]))


def _standardised(values: Tensor) -> Tensor:
    values = values / magnitude(values)
    return (values - values.mean()) / (values.std() + _LEAST_DEVIATION)


def _relative_states(modes: Tensor, values: Tensor, origins: Tensor) -> Tensor:
    """The state at each origin, had the origin's value been taken off the whole series.

    The modes are linear, so one scan of the values and one of ones serve every origin.
    """
    drives = torch.stack([values, torch.ones_like(values)])
    of_values, of_ones = scan(modes, drives[..., None].expand(-1, -1, len(modes)))
    return of_values[origins] - values[origins, None] * of_ones[origins]


def _features(modes: Tensor, states: Tensor) -> Tensor:
    """Real and imaginary parts, scaled so that white noise gives every mode the same variance."""
    gains = (1 - modes.abs().square()).sqrt()
    return torch.view_as_real(states * gains).flatten(1)
