"""An ESN that runs on its own outputs, for oscillators and chaos."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from diagres._warnings import DiagresWarning
from diagres.forecasting._members.member import Member
from diagres.forecasting._windows import count_known, highest, lowest, magnitude
from diagres.models import ESN
from diagres.ops import backends
from diagres.reservoirs import DiagonalReservoir

RADII = (0.7, 0.9, 0.98)  # memories of about 3, 10 and 50 steps
_NONLINEAR_RADII = (0.7, 0.9)  # features cost more, and chaos has no use for a long memory
_PENALTIES = (1.0, 1e-2, 1e-4, 1e-7, 1e-10, 1e-16)  # for each step: from noisy data to exact data
_CONTEXT_MEMORIES = 40  # what lies further back has faded by e⁻⁴⁰, which is below rounding

_LONG_SERIES = 150  # steps; from here on, noisy and chaotic series are worth a try
_MAX_LONG_SERIES = 20  # one readout seldom describes more systems than this, and each costs a run
_SHORTEST_SERIES = 30  # below it, a recurrence on `_RECURRENCE_LAGS` would fit noise as well
_RECURRENCE_LAGS = 10  # enough for five sines
_RECURRENCE_RESIDUAL = 0.02  # of the changes' norm; a series that leaves less is nearly noise-free

_MAX_SEARCH_STEPS = 10_000  # of all the series together, which bounds the time of the variants
# The first states still remember the empty start. A short series can spare fewer of them.
_MAX_WASHOUT = 200
_WASHOUT_DIVISOR = 10

_HORIZON_WEIGHT = 4  # in a job's size: free steps are taken one by one, and cost more than values

_DIVERGED_RANGES = 3  # a value this many of the data's ranges outside it is taken for divergence
_ROUNDING = 1e-9  # relative; lets a constant series, which has no range, pass


@dataclass(frozen=True)
class ClosedLoop(Member):
    """Only the readout is kept, since the seed gives the rest."""

    kind = "ClosedLoop"
    handicap = 1.25  # the best of its 48 variants is flattered by the backtest that chose it
    has_fixed_units = True

    horizon: int
    units: int
    features: str | None
    seed: int
    radius: float = 0.9
    penalty: float = 1e-7
    differences: bool = False  # model the changes, which takes a trend out
    units_of_data: Tensor | None = None  # the mean and the scale of what is modelled
    weight: Tensor | None = None
    bias: Tensor | None = None

    @property
    def context(self) -> int:
        return round(_CONTEXT_MEMORIES / (1 - self.radius))

    def suits(self, series: Sequence[Tensor]) -> bool:
        """A few long series, or short ones that a linear recurrence explains almost fully."""
        longest = max(series, key=len)
        if len(longest) >= _LONG_SERIES:
            return len(series) <= _MAX_LONG_SERIES
        return len(longest) >= _SHORTEST_SERIES and _follows_a_recurrence(longest)

    def fitted(self, series: Sequence[Tensor]) -> Self:
        return next(self._with_penalties(series, [self.penalty]))

    def variants(self, series: Sequence[Tensor]) -> Iterator[Self]:
        steps = max(_LONG_SERIES, _MAX_SEARCH_STEPS // len(series))
        recent = [values[-steps:] for values in series]
        for design in self._designs():
            yield from design._with_penalties(recent, _PENALTIES)

    def forecast(self, history: Tensor) -> Tensor:
        """A run that diverges gives NaN."""
        future = self.run(history)
        growth = 1 + self.horizon / count_known(history)  # of the range, if a trend goes on
        is_sane = is_near_range(future, history, growth).all(1, keepdim=True)
        return torch.where(is_sane, future, torch.nan)

    def run(self, history: Tensor) -> Tensor:
        """Like `forecast`, but a run that diverges is returned as it is."""
        assert self.units_of_data is not None
        assert self.weight is not None
        assert self.bias is not None
        mean, scale = self.units_of_data
        model = self._blank_model()
        model.readout.set_weights(self.weight, self.bias, self.penalty)
        prefixes = [(self._modelled(row[~row.isnan()]) - mean) / scale for row in history]
        with warnings.catch_warnings(action="ignore", category=DiagresWarning):  # callers judge it
            future = mean + scale * model.generate(prefixes, self.horizon)[..., 0]
        return future.cumsum(1) + history[:, -1:] if self.differences else future

    def _designs(self) -> Iterator[Self]:
        """Every setting to try but the penalty, which needs no new run of the reservoir."""
        for radius, differences in itertools.product(RADII, (False, True)):
            yield replace(self, radius=radius, differences=differences)
        if self.features is None:
            for radius in _NONLINEAR_RADII:
                yield replace(self, features="mixed", radius=radius, differences=False)

    def _with_penalties(
        self, series: Sequence[Tensor], penalties: Sequence[float]
    ) -> Iterator[Self]:
        """Run the reservoir once, and solve for each penalty."""
        modelled = [self._modelled(values) for values in series]
        units_of_data = _mean_and_scale(torch.cat(modelled))
        mean, scale = units_of_data
        model = self._model_with_statistics([(values - mean) / scale for values in modelled])
        steps = sum(map(len, series))
        for penalty in penalties:
            model.readout.alpha = penalty * steps
            readout = model.solve().readout
            yield replace(
                self,
                penalty=penalty,
                units_of_data=units_of_data,
                weight=readout.weight,
                bias=readout.bias,
            )

    def _model_with_statistics(self, series: Sequence[Tensor]) -> ESN:
        """A model that has seen each value with the next as its target, but is not yet solved."""
        inputs = [values[:-1] for values in series]
        targets = [values[1:] for values in series]
        washout = min(_MAX_WASHOUT, max(map(len, series)) // _WASHOUT_DIVISOR)
        model = self._blank_model()
        # This is one design of many, and the backtest will drop it if it is poor.
        with warnings.catch_warnings(action="ignore", category=DiagresWarning):
            model.partial_fit(inputs, targets, washout=washout, solve=False, progress=False)
        return model

    def _modelled(self, values: Tensor) -> Tensor:
        return values.diff(prepend=values[:1]) if self.differences else values

    def _blank_model(self) -> ESN:
        reservoir = DiagonalReservoir(
            1,
            self.units,
            spectral_radius=self.radius,
            seed=self.seed,
            device="cpu",
            dtype=torch.float64,
            normalize=True,
        )
        # Normal equations would lose the smallest penalties to rounding.
        return ESN(reservoir, 1, self.features, alpha=1.0, solver="qr")


def forecasting_job(
    series: Sequence[Tensor], horizon: int, units: int
) -> AbstractContextManager[None]:
    """One `backends.job` for all the scans of a forecast, sized by the costliest member's."""
    steps = sum(len(values) + _HORIZON_WEIGHT * horizon for values in series)
    return backends.job(steps * units)


def is_near_range(future: Tensor, history: Tensor, growth: Tensor | float = 1.0) -> Tensor:
    """Which values of each row have not diverged from its history, whose range may yet grow."""
    low = lowest(history)
    high = highest(history)
    margin = _DIVERGED_RANGES * (high - low) * growth + _ROUNDING * high.abs()
    return (future >= low - margin) & (future <= high + margin)


def _follows_a_recurrence(values: Tensor) -> bool:
    """Whether each change is very nearly one fixed combination of the changes before it."""
    windows = (values / magnitude(values)).diff().unfold(0, _RECURRENCE_LAGS + 1, 1)
    earlier = windows[:, :-1]
    latest = windows[:, -1:]
    coefficients = torch.linalg.lstsq(earlier, latest, driver="gelsd").solution
    return bool((earlier @ coefficients - latest).norm() < _RECURRENCE_RESIDUAL * latest.norm())


def _mean_and_scale(values: Tensor) -> Tensor:
    unit = magnitude(values)[0]
    unitless = values / unit
    deviation = unitless.std() * unit
    return torch.stack([unitless.mean() * unit, torch.where(deviation > 0, deviation, unit)])
