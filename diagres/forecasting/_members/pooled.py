"""One gated readout for many series, which learns from all of them how each kind tends to go on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from diagres._modules import generator
from diagres.forecasting._members.member import Member
from diagres.forecasting._members.pooled_features import Description, Moments, describe
from diagres.forecasting._windows import count_known, lagged, latest, lowest, magnitude, thinned
from diagres.readouts.functional import solve_products

_CONTEXT = 400  # steps: the origins of the fit, and six memories of the slowest gate before them
_ORIGINS_PER_SERIES = 100  # the latest, since older ones say less about how a series goes on now
_MIN_WARM_UP = 4  # steps before an origin, so that the gates have some errors to measure
_MIN_EXAMPLES = 2000  # several for each of the readout's hundreds of weights

# These four bound the time and the memory of a fit. The features grow with the period.
_MAX_EXAMPLES = 25_000
_MAX_SERIES = 4000
_MAX_PERIOD = 24
_MAX_HORIZON = 64

_LOG_CLEARANCE = 0.1  # of the mean size, above zero; less would make an outlier of the lowest value
_LEAST_POSITIVE = 1e-12  # keeps a logarithm or a divisor finite when all the data is constant
_WHITENING_FLOOR = 0.02  # of the mean variance, so that directions of mere noise are not magnified
_GATE_GAIN = 0.5  # keeps most whitened gates off the flat ends of tanh
_OPEN_GATE = 3.0  # a constant gate; being large, it has the ungated states penalised least

_PENALTY = 0.03  # against a mean loss, so it holds for any number of examples
_LOSS_SLOPE = 0.5  # of the loss far from zero, in scales
_LOSS_ROUNDING = 0.25  # in scales; within it the loss is quadratic, so that the steps converge
_ITERATIONS = 10  # each costs two products with the features, and later ones change little
_MOMENTUM = 0.5  # makes up for steps that are too short where most errors are large


class _Readout(NamedTuple):
    """The model of the values, or that of their logarithms."""

    centre: Tensor  # (gates,)
    mixing: Tensor  # (gates, gates)
    weight: Tensor  # (features, horizon)


@dataclass(frozen=True)
class Pooled(Member):
    """The mean of a model of the logarithms and one of the values, which each tensor stacks."""

    kind = "Pooled"
    context = _CONTEXT

    horizon: int
    period: int
    seed: int
    centre: Tensor | None = None
    mixing: Tensor | None = None
    weight: Tensor | None = None

    def suits(self, series: Sequence[Tensor]) -> bool:
        origins = [max(0, len(values) - 1 - self._warm_up) for values in series]
        examples = sum(min(_ORIGINS_PER_SERIES, count) for count in origins)
        has_targets_for_every_step = self.horizon <= max(origins)
        is_small = self.period <= _MAX_PERIOD and self.horizon <= _MAX_HORIZON
        return is_small and has_targets_for_every_step and examples >= _MIN_EXAMPLES

    def fitted(self, series: Sequence[Tensor]) -> Self:
        rng = generator(self.seed)
        history = latest(thinned(series, _MAX_SERIES), self.context)
        history /= magnitude(history)
        origins, shares = self._sample_origins(history, rng)
        logarithms = (history + _shift_above_zero(history)).log()
        of_logs = self._fit_readout(logarithms, origins, shares, rng, is_log=True)
        of_values = self._fit_readout(history, origins, shares, rng, is_log=False)
        return replace(
            self,
            centre=torch.stack([of_logs.centre, of_values.centre]),
            mixing=torch.stack([of_logs.mixing, of_values.mixing]),
            weight=torch.stack([of_logs.weight, of_values.weight]),
        )

    def forecast(self, history: Tensor) -> Tensor:
        assert self.centre is not None
        assert self.mixing is not None
        assert self.weight is not None
        of_logs, of_values = map(_Readout, self.centre, self.mixing, self.weight)
        shift = _shift_above_zero(history)
        from_logs = self._continue((history + shift).log(), of_logs, is_log=True).exp() - shift
        from_values = self._continue(history, of_values, is_log=False)
        is_warm = count_known(history) > self._warm_up
        return torch.where(is_warm, (from_logs + from_values) / 2, torch.nan)

    @property
    def _warm_up(self) -> int:
        """The steps before an origin: enough for two changes of a step over a season."""
        return max(self.period + 2, _MIN_WARM_UP)

    def _sample_origins(self, history: Tensor, rng: np.random.Generator) -> tuple[Moments, Tensor]:
        """The moments to learn from, and each one's share of the loss, (moments, 1)."""
        is_origin = ~lagged(history, self._warm_up).isnan()
        is_origin[:, -1] = False  # it has no target
        is_origin[:, : -_ORIGINS_PER_SERIES - 1] = False
        rows, times = is_origin.nonzero().T
        kept = torch.from_numpy(np.sort(rng.permutation(len(rows))[:_MAX_EXAMPLES]))
        origins = Moments(rows[kept], times[kept])
        shares = 1 / is_origin.sum(1).double()[origins.rows, None]  # every series weighs the same
        return origins, shares / shares.sum()

    def _fit_readout(
        self,
        values: Tensor,
        origins: Moments,
        shares: Tensor,
        rng: np.random.Generator,
        is_log: bool,
    ) -> _Readout:
        description = describe(values, origins, self.period, is_log)
        centre = description.gates.mean(0)
        mixing = _random_whitening(description.gates, rng)
        # Near the end of a series the later targets are NaN, which the fit skips.
        later = pad(values[:, 1:], (0, self.horizon), value=torch.nan).unfold(1, self.horizon, 1)
        targets = (later[origins.rows, origins.times] - origins.pick(values)) / description.scale
        weight = _robust_ridge(_features(description, centre, mixing), targets, shares)
        return _Readout(centre, mixing, weight)

    def _continue(self, values: Tensor, readout: _Readout, is_log: bool) -> Tensor:
        rows = torch.arange(len(values))
        ends = Moments(rows, torch.full_like(rows, values.shape[1] - 1))
        description = describe(values, ends, self.period, is_log)
        features = _features(description, readout.centre, readout.mixing)
        return values[:, -1:] + description.scale * (features @ readout.weight)


def _shift_above_zero(history: Tensor) -> Tensor:
    """What to add to each row so that it has logarithms, (rows, 1)."""
    least = lowest(history)
    clearance = _LOG_CLEARANCE * history.abs().nanmean(1, keepdim=True)
    return torch.where(least > 0, 0, clearance - least + _LEAST_POSITIVE)


def _random_whitening(gates: Tensor, rng: np.random.Generator) -> Tensor:
    """A matrix that decorrelates the gates and turns them at random, so that each mixes all."""
    variances, axes = torch.linalg.eigh(gates.T.cov())
    deviations = (variances + _WHITENING_FLOOR * variances.mean() + _LEAST_POSITIVE).sqrt()
    rotation = torch.linalg.qr(torch.from_numpy(rng.standard_normal(axes.shape))).Q
    return axes / deviations @ axes.T @ rotation


def _features(description: Description, centre: Tensor, mixing: Tensor) -> Tensor:
    """Every state times every gate. Each side also has a constant, so the other appears alone."""
    gates = torch.tanh(_GATE_GAIN * (description.gates - centre) @ mixing)
    gates = pad(gates, (1, 0), value=_OPEN_GATE)
    states = pad(description.states, (0, 1), value=1.0)
    return (states[..., None] * gates[:, None]).flatten(1)


def _robust_ridge(features: Tensor, targets: Tensor, shares: Tensor) -> Tensor:
    """Nearly least absolute errors: the loss of an error e is ``slope * √(e² + rounding²)``.

    Every Newton step uses the curvature of least squares, so one inverse serves all the steps and
    all the columns of the targets.
    """
    weighted = (features * shares).T
    identity = torch.eye(len(weighted), dtype=features.dtype)
    inverse_curvature = solve_products(weighted @ features, identity, _PENALTY)
    weight = features.new_zeros(len(weighted), targets.shape[1])
    velocity = torch.zeros_like(weight)
    for _ in range(_ITERATIONS):
        errors = (targets - features @ weight).nan_to_num(0)
        pulls = _LOSS_SLOPE * errors / (errors.square() + _LOSS_ROUNDING**2).sqrt()
        descent = weighted @ pulls - _PENALTY * weight
        velocity = _MOMENTUM * velocity + inverse_curvature @ descent
        weight = weight + velocity
    return weight
