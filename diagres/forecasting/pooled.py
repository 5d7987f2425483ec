"""One gated readout for many series, which learns from all of them how each kind tends to go on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from diagres._modules import generator
from diagres.forecasting.windows import known, lagged, latest, lowest, size, smoothed
from diagres.readouts.functional import solve_products

_ORIGINS, _MIN_ROWS, _MAX_ROWS, _MAX_SERIES = 100, 2000, 25_000, 4000
_MAX_PERIOD, _MAX_HORIZON = 24, 64
_PENALTY = 0.03


class _Described(NamedTuple):
    """Some steps of some histories, one a row."""

    states: Tensor  # linear in the values, in units of the scale
    gates: Tensor  # how erratic the series has been, in several ways
    scale: Tensor


@dataclass(frozen=True)
class Pooled:
    """The mean of two models, of the logarithm and of the values. Each tensor holds both."""

    horizon: int
    period: int
    seed: int
    centre: Tensor | None = None  # of the gates
    mixing: Tensor | None = None
    weight: Tensor | None = None

    context = 400

    def suits(self, series: Sequence[Tensor]) -> bool:
        rows = sum(min(_ORIGINS, max(0, len(x) - 1 - self._warm_up)) for x in series)
        reach = max(map(len, series)) - 1 - self._warm_up
        is_small = self.period <= _MAX_PERIOD and self.horizon <= min(_MAX_HORIZON, reach)
        return is_small and rows >= _MIN_ROWS

    def fitted(self, series: Sequence[Tensor]) -> Self:
        rng = generator(self.seed)
        history = latest(series[:: -(-len(series) // _MAX_SERIES)], self.context)
        history /= size(history)
        is_origin = ~lagged(history, self._warm_up).isnan()
        is_origin[:, -1] = is_origin[:, : -_ORIGINS - 1] = False
        rows, times = is_origin.nonzero().T
        kept = torch.from_numpy(np.sort(rng.permutation(len(rows))[:_MAX_ROWS]))
        rows, times = rows[kept], times[kept]
        shares = 1 / is_origin.sum(1).double()[rows, None]  # every series weighs the same
        shares /= shares.sum()

        parts = []
        for values, is_log in _views(history):
            described = self._describe(values, is_log, rows, times)
            centre, mixing = _gate_mixing(described.gates, rng)
            ahead = pad(values, (0, self.horizon), value=torch.nan).unfold(1, self.horizon + 1, 1)[
                rows, times
            ]
            targets = (ahead[:, 1:] - ahead[:, :1]) / described.scale
            parts.append(
                (
                    centre,
                    mixing,
                    _robust_ridge(_features(described, centre, mixing), targets, shares),
                )
            )
        centre, mixing, weight = map(torch.stack, zip(*parts, strict=True))
        return replace(self, centre=centre, mixing=mixing, weight=weight)

    def forecast(self, history: Tensor) -> Tensor:
        assert self.centre is not None
        assert self.mixing is not None
        assert self.weight is not None
        rows = torch.arange(len(history))
        times, futures = torch.full_like(rows, history.shape[1] - 1), []
        for index, (values, is_log) in enumerate(_views(history)):
            described = self._describe(values, is_log, rows, times)
            features = _features(described, self.centre[index], self.mixing[index])
            future = values[:, -1:] + described.scale * (features @ self.weight[index])
            futures.append(future.exp() - _shift(history) if is_log else future)
        return torch.where(known(history) > self._warm_up, (futures[0] + futures[1]) / 2, torch.nan)

    @property
    def _warm_up(self) -> int:
        return max(self.period + 2, 4)

    def _describe(self, z: Tensor, is_log: bool, rows: Tensor, times: Tensor) -> _Described:
        period, step = self.period, z - lagged(z, 1)

        def mean(values: Tensor, *modes: float) -> Tensor:
            return smoothed(values, modes)[rows, times]

        floor = 1e-4 if is_log else 1e-4 * mean(z.abs(), 1) + 1e-12
        scale = torch.maximum(
            mean((z - lagged(z, period)).abs(), 1) + floor, 0.3 * mean(step.abs(), 1)
        )

        gaps = z[rows, times, None] - mean(z, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 1)
        states = [gaps[:, :-1], 0.3 * gaps[:, -1:], period * mean(step, 1)]
        errors = [z - lagged(z, lag) for lag in (1, 2, 3)]
        errors += [step - lagged(smoothed(step, [0.9])[..., 0], 1), step - lagged(step, period)]
        if period == 1:
            states.append(step[rows, times, None])
        else:
            usual = smoothed(step, (0, 0.6, 0.9), period)  # each phase's usual step
            recent = (times[:, None] - torch.arange(period)).clamp(min=0)
            states.append(usual[rows[:, None], recent].cumsum(1).flatten(1))
            seasonal = z - lagged(z, period)
            errors += [step - lagged(usual[..., 2], period), z - lagged(z, 2 * period)]
            errors.append(seasonal - lagged(seasonal, period))

        sizes = [mean(error.abs(), 0.98) + floor for error in errors]
        gates = [own / scale for own in sizes] + [(mean(step.abs(), 0.7) + floor) / sizes[0]]
        gates.append(scale if is_log else scale / (mean(z.abs(), 0.9) + floor))
        gates.append((~z.isnan()).cumsum(1)[rows, times, None].to(z.dtype))
        linear = (torch.cat(states, 1) / scale).nan_to_num(0).clamp(-10, 10)
        return _Described(linear, torch.cat(gates, 1).log().nan_to_num(0), scale)


def _shift(history: Tensor) -> Tensor:
    least = lowest(history)
    return torch.where(least > 0, 0, 0.1 * history.abs().nanmean(1, True) - least + 1e-12)


def _views(history: Tensor) -> list[tuple[Tensor, bool]]:
    return [((history + _shift(history)).log(), True), (history, False)]


def _gate_mixing(gates: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Centre the gates, whiten them, and turn them at random."""
    variances, axes = torch.linalg.eigh(gates.T.cov())
    turn = torch.linalg.qr(torch.from_numpy(rng.standard_normal(axes.shape))).Q
    return gates.mean(0), axes / (
        variances + 0.02 * variances.mean() + 1e-12
    ).sqrt() @ axes.T @ turn


def _features(described: _Described, centre: Tensor, mixing: Tensor) -> Tensor:
    gates = pad(torch.tanh(0.5 * (described.gates - centre) @ mixing), (1, 0), value=3.0)
    return (pad(described.states, (0, 1), value=1.0)[..., None] * gates[:, None]).flatten(1)


def _robust_ridge(features: Tensor, targets: Tensor, shares: Tensor) -> Tensor:
    """Nearly least absolute errors, by Newton steps with momentum that all use one matrix."""
    weighted = (features * shares).T
    identity = torch.eye(len(weighted), dtype=features.dtype)
    inverse = solve_products(weighted @ features, identity, _PENALTY)
    weight = velocity = features.new_zeros(len(weighted), targets.shape[1])
    for _ in range(10):
        errors = (targets - features @ weight).nan_to_num(0)
        gradient = (
            weighted @ (0.5 * errors / (errors.square() + 0.25**2).sqrt()) - _PENALTY * weight
        )
        velocity = velocity / 2 + inverse @ gradient
        weight = weight + velocity
    return weight
