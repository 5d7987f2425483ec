"""A linear readout for every step ahead, on real and seasonal modes. It needs long series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from diagres.forecasting.windows import size
from diagres.ops import scan
from diagres.readouts.functional import solve_products
from diagres.reservoirs import spectra

PENALTIES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 1e-3)  # for each row
_HARMONICS, _MIN_STEPS, _MAX_STEPS, _MAX_PRODUCTS = 24, 150, 100_000, 1 << 26


@dataclass(frozen=True)
class Direct:
    """Both features and targets are changes from the last value, so any level and scale will do."""

    horizon: int
    period: int
    penalty: float = 0.1
    weight: Tensor | None = None

    @property
    def context(self) -> int:
        return max(4096, 64 * self.period)

    def suits(self, series: Sequence[Tensor]) -> bool:
        return max(map(len, series)) >= max(_MIN_STEPS, 3 * self.horizon, 4 * self.period)

    def fitted(self, series: Sequence[Tensor]) -> Self:
        return next(self.variants(series, [self.penalty]))

    def variants(
        self, series: Sequence[Tensor], penalties: Sequence[float] = PENALTIES
    ) -> Iterator[Self]:
        modes = self._modes()
        usable = [x[-_MAX_STEPS:] for x in series if len(x) >= 2 * self.horizon + 2]
        stride = 1 + sum(map(len, usable)) * self.horizon // _MAX_PRODUCTS
        gram, cross, count = torch.zeros(()), torch.zeros(()), 0
        for values in usable:
            values = values / size(values[None])[0]
            values = (values - values.mean()) / (values.std() + 1e-12)
            drives = torch.stack([values, torch.ones_like(values)])[..., None].expand(
                -1, -1, len(modes)
            )
            states, of_ones = scan(modes, drives)
            washout = min(336, len(values) // 5)
            origins = torch.arange(washout, len(values) - self.horizon, stride)
            features = _features(modes, states[origins] - values[origins, None] * of_ones[origins])
            targets = values[1:].unfold(0, self.horizon, 1)[origins] - values[origins, None]
            gram, cross = gram + features.T @ features, cross + features.T @ targets
            count += len(origins)
        for penalty in penalties:
            yield replace(
                self, penalty=penalty, weight=solve_products(gram, cross, penalty * count)
            )

    def forecast(self, history: Tensor) -> Tensor:
        """Only the last state is needed, which is a product with the modes' impulse responses."""
        assert self.weight is not None
        modes, last = self._modes(), history[:, -1:]
        impulse = history.new_zeros(history.shape[1], len(modes))
        impulse[-1] = 1
        responses = _features(modes, scan(modes, impulse, reverse=True))
        return last + (history - last).nan_to_num(0) @ responses @ self.weight

    def _modes(self) -> Tensor:
        combs = [spectra.comb(self.period, cycles)[1 : _HARMONICS + 1] for cycles in (1, 4, 16)]
        return torch.from_numpy(np.concatenate([np.exp(-1 / 2.0 ** np.arange(10)), *combs]))


def _features(modes: Tensor, states: Tensor) -> Tensor:
    return torch.view_as_real(states * (1 - modes.abs().square()).sqrt()).flatten(1)
