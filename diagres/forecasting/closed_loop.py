"""An ESN that runs on its own outputs, for oscillators and chaos."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from diagres._warnings import DiagresWarning
from diagres.forecasting.windows import known, lowest, size
from diagres.models import ESN
from diagres.reservoirs import DiagonalReservoir

RADII = (0.7, 0.9, 0.98)
_PENALTIES = (1.0, 1e-2, 1e-4, 1e-7, 1e-10, 1e-16)  # for each step
_LONG, _SHORTEST, _LAGS, _MAX_STEPS = 150, 30, 10, 10_000
_DIVERGED = 3  # times the history's range, beyond that range


@dataclass(frozen=True)
class ClosedLoop:
    """Only the readout is kept, since the seed gives the rest."""

    horizon: int
    units: int
    features: str | None
    seed: int
    radius: float = 0.9
    penalty: float = 1e-7
    differences: bool = False  # model the changes, which takes a trend out
    units_of_data: Tensor | None = None  # mean and scale
    weight: Tensor | None = None
    bias: Tensor | None = None

    @property
    def context(self) -> int:
        return round(40 / (1 - self.radius))

    def suits(self, series: Sequence[Tensor]) -> bool:
        """Long series, or ones that a linear recurrence explains almost fully."""
        values = max(series, key=len)
        if len(values) >= _LONG:
            return len(series) <= 20
        if len(values) < _SHORTEST:
            return False
        rows = (values / size(values[None])[0]).diff().unfold(0, _LAGS + 1, 1)
        fit = torch.linalg.lstsq(rows[:, :-1], rows[:, -1:], driver="gelsd").solution
        return bool((rows[:, :-1] @ fit - rows[:, -1:]).norm() < 0.02 * rows[:, -1].norm())

    def fitted(self, series: Sequence[Tensor]) -> Self:
        return next(self._with_penalties(series, [self.penalty]))

    def variants(self, series: Sequence[Tensor]) -> Iterator[Self]:
        series = [values[-max(_LONG, _MAX_STEPS // len(series)) :] for values in series]
        kinds = [self.features] if self.features else [None, "mixed"]
        for features, radius, differences in itertools.product(kinds, RADII, (False, True)):
            if self.features or not features or (radius < 0.95 and not differences):
                own = replace(self, features=features, radius=radius, differences=differences)
                yield from own._with_penalties(series, _PENALTIES)

    def forecast(self, history: Tensor) -> Tensor:
        """A run that diverges gives NaN."""
        future, low, high = self.run(history), lowest(history), -lowest(-history)
        margin = _DIVERGED * (high - low) * (1 + self.horizon / known(history)) + 1e-9 * high.abs()
        is_sane = ((future >= low - margin) & (future <= high + margin)).all(1, keepdim=True)
        return torch.where(is_sane, future, torch.nan)

    def run(self, history: Tensor) -> Tensor:
        assert self.units_of_data is not None
        assert self.weight is not None
        assert self.bias is not None
        (mean, scale), model = self.units_of_data, self._model(self.penalty)
        model.readout.set_weights(self.weight, self.bias, self.penalty)
        prefixes = [(self._modelled(row[~row.isnan()]) - mean) / scale for row in history]
        with warnings.catch_warnings(action="ignore", category=DiagresWarning):
            future = mean + scale * model.generate(prefixes, self.horizon)[..., 0]
        return future.cumsum(1) + history[:, -1:] if self.differences else future

    def _with_penalties(
        self, series: Sequence[Tensor], penalties: Sequence[float]
    ) -> Iterator[Self]:
        longest = max(map(len, series))
        parts = [self._modelled(values) for values in series]
        every = torch.cat(parts)
        unit = size(every[None])[0, 0]
        mean, scale = (every / unit).mean() * unit, (every / unit).std() * unit
        scale = torch.where(scale > 0, scale, unit)
        inputs, targets = (
            [((x - mean) / scale)[own] for x in parts] for own in (slice(-1), slice(1, None))
        )
        model = self._model(1.0)
        with warnings.catch_warnings(action="ignore", category=DiagresWarning):  # one of many
            washout = min(200, longest // 10)
            model.partial_fit(inputs, targets, washout=washout, solve=False, progress=False)
        for penalty in penalties:
            model.readout.alpha = penalty * len(every)
            weight, bias = model.solve().readout.weight, model.readout.bias
            yield replace(
                self,
                penalty=penalty,
                units_of_data=torch.stack([mean, scale]),
                weight=weight,
                bias=bias,
            )

    def _modelled(self, values: Tensor) -> Tensor:
        return values.diff(prepend=values[:1]) if self.differences else values

    def _model(self, alpha: float) -> ESN:
        reservoir = DiagonalReservoir(
            1,
            self.units,
            spectral_radius=self.radius,
            seed=self.seed,
            device="cpu",
            dtype=torch.float64,
            normalize=True,
        )
        return ESN(reservoir, 1, self.features, alpha, "qr")
