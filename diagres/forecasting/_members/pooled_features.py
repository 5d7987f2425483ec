"""Describe moments of many series in terms that do not depend on any one's size.

A moment has states, which are linear in the values and say where the series stands, and gates,
which say what kind of series it is. The pooled readout sees every product of the two.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diagres.forecasting._windows import changes, lagged, smoothed

# A mode is the weight of a value relative to the next, as in `smoothed`.
_PLAIN_MEAN = 1.0
_LEVEL_MODES = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95)  # memories from under 2 steps to 20
_PHASE_MODES = (0.0, 0.6, 0.9)  # from season to season: the last one, the last few, about ten
_DRIFT_MODE = 0.9  # the usual change of about the last ten steps
_SIZE_MODE = 0.9  # the size of about the last ten values
_ERROR_MODE = 0.98  # long, since what kind of series it is changes slowly
_BURST_MODE = 0.7  # short, to tell whether the last few steps were calmer or wilder than usual
_NAIVE_LAGS = (1, 2, 3)  # how errors grow over these tells a random walk from noise around a level

_LEAST_RELATIVE_ERROR = 1e-4  # of the values, so that an exact series still has a scale
_LEAST_ERROR = 1e-12  # and so has a series of zeros
_LEAST_SCALE_IN_STEPS = 0.3  # a season that repeats almost exactly would make the states huge
_PLAIN_MEAN_WEIGHT = 0.3  # a trending series is far from its plain mean, which would dominate
_MAX_STATE = 10  # in scales; limits what one outlier can do to a forecast


class Moments(NamedTuple):
    """Places in a block of histories: the i-th is ``history[rows[i], times[i]]``."""

    rows: Tensor
    times: Tensor

    def pick(self, values: Tensor) -> Tensor:
        """(moments, 1)."""
        return values[self.rows, self.times, None]

    def means(self, values: Tensor, *modes: float) -> Tensor:
        """The smoothed values up to each moment, (moments, modes)."""
        return smoothed(values, modes)[self.rows, self.times]


class Description(NamedTuple):
    states: Tensor  # (moments, states), in units of the scale
    gates: Tensor  # (moments, gates), logarithms of pure numbers
    scale: Tensor  # (moments, 1), the usual change over a season


def describe(values: Tensor, moments: Moments, period: int, is_log: bool) -> Description:
    """Use only the values up to each moment. ``is_log`` says that they are logarithms."""
    steps = changes(values, 1)
    # Each phase's usual step, (rows, time, modes). Without a season, only the last step is used.
    phase_steps = smoothed(steps, _PHASE_MODES, period) if period > 1 else steps[..., None]

    least_error = _least_error(values, moments, is_log)
    scale = torch.maximum(
        moments.means(changes(values, period).abs(), _PLAIN_MEAN) + least_error,
        _LEAST_SCALE_IN_STEPS * moments.means(steps.abs(), _PLAIN_MEAN),
    )
    states = _states(values, steps, phase_steps, moments, period) / scale

    errors = _errors_of_simple_rules(values, steps, phase_steps, period)
    error_sizes = [moments.means(error.abs(), _ERROR_MODE) + least_error for error in errors]
    burst = (moments.means(steps.abs(), _BURST_MODE) + least_error) / error_sizes[0]
    # A change of logarithms is already relative to the size of the values.
    size = 1.0 if is_log else moments.means(values.abs(), _SIZE_MODE) + least_error
    age = moments.pick((~values.isnan()).cumsum(1)).to(values.dtype)
    gates = torch.cat([torch.cat(error_sizes, 1) / scale, burst, scale / size, age], 1)

    # What a young series cannot tell yet is NaN, and counts as neutral.
    return Description(
        states=states.nan_to_num(0).clamp(-_MAX_STATE, _MAX_STATE),
        gates=gates.log().nan_to_num(0),
        scale=scale,
    )


def _least_error(values: Tensor, moments: Moments, is_log: bool) -> Tensor | float:
    if is_log:
        return _LEAST_RELATIVE_ERROR
    return _LEAST_RELATIVE_ERROR * moments.means(values.abs(), _PLAIN_MEAN) + _LEAST_ERROR


def _states(
    values: Tensor, steps: Tensor, phase_steps: Tensor, moments: Moments, period: int
) -> Tensor:
    """How far the value is from its means, the drift of a season, and the shape of the season."""
    gaps = moments.pick(values) - moments.means(values, *_LEVEL_MODES, _PLAIN_MEAN)
    gaps[:, -1] *= _PLAIN_MEAN_WEIGHT
    drift = period * moments.means(steps, _PLAIN_MEAN)
    last_season = (moments.times[:, None] - torch.arange(period)).clamp(min=0)  # newest first
    usual_rises = phase_steps[moments.rows[:, None], last_season].cumsum(1)  # over 1, 2, ... steps
    return torch.cat([gaps, drift, usual_rises.flatten(1)], 1)


def _errors_of_simple_rules(
    values: Tensor, steps: Tensor, phase_steps: Tensor, period: int
) -> list[Tensor]:
    """Which of these rules has done well says what kind of series it is."""
    errors = [changes(values, lag) for lag in _NAIVE_LAGS]  # an earlier value again
    drift = smoothed(steps, [_DRIFT_MODE])[..., 0]
    errors.append(steps - lagged(drift, 1))  # the usual step again
    errors.append(changes(steps, period))  # the step of a season ago again
    if period > 1:
        errors.append(steps - lagged(phase_steps[..., -1], period))  # this phase's usual step
        errors.append(changes(values, 2 * period))  # the value of two seasons ago
        errors.append(changes(changes(values, period), period))  # the last season's growth again
    return errors
