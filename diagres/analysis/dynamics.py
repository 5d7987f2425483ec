"""Measures of any reservoir's dynamics under a given input (time, input_size)."""

import math

import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import generator
from diagres._types import Array
from diagres.analysis import systems
from diagres.models import ESN
from diagres.reservoirs import Reservoir

_COVARIANCE_FLOOR = 1e-10
_PERTURBATION = 1e-7


def delay_capacity(
    reservoir: Reservoir, inputs: Array, max_lag: int = 100, washout: int = 200
) -> float:
    """Carroll's delay capacity: ``Σ |autocorrelation|`` of the whitened states, averaged over lags.

    The lags are 1 to ``max_lag``. Delayed states use the whitening of the undelayed ones.

    Args:
        reservoir: any of diagres's reservoirs.
        inputs: (time, input_size).
        washout: steps at the start that only warm the reservoir up.

    Returns:
        A number from 0 to the number of units.

    Examples:
        >>> reservoir = diagres.DiagonalReservoir(1, 10, seed=0, dtype=torch.float64)
        >>> round(delay_capacity(reservoir, diagres.data.mso(900, 1), washout=400), 1)
        1.3
    """
    states = _states(reservoir, inputs, washout, _checks.integer("max_lag", max_lag) + 2)
    states = states - states[max_lag:].mean(0)
    count = len(states) - max_lag
    _, values, directions = torch.linalg.svd(states[max_lag:], full_matrices=False)
    white = states @ directions.T / (values.square() / count + _COVARIANCE_FLOOR).sqrt()
    lags = range(1, max_lag + 1)
    traces = [(white[max_lag:] * white[max_lag - lag : -lag]).mean(0).abs().sum() for lag in lags]
    return float(sum(traces) / max_lag)


def covariance_rank(
    reservoir: Reservoir, inputs: Array, washout: int = 200, *, squares: bool = True
) -> int:
    """The numerical rank of ``ΩᵀΩ``, for Ω = [states, their squares, 1]: at most 2N + 1.

    With ``squares=False`` Ω is the states alone.

    Args:
        reservoir: any of diagres's reservoirs.
        inputs: (time, input_size).
        washout: steps at the start that only warm the reservoir up.

    Returns:
        The rank.

    Examples:
        >>> reservoir = diagres.DiagonalReservoir(1, 10, seed=0, dtype=torch.float64)
        >>> covariance_rank(reservoir, diagres.data.mso(900, 1), 400, squares=False)
        2
    """
    omega = _states(reservoir, inputs, washout, 1)
    if squares:
        omega = torch.cat([omega, omega.square(), torch.ones_like(omega[:, :1])], 1)
    values = torch.linalg.svdvals(omega).square()
    return int((values > omega.shape[1] * torch.finfo(omega.dtype).eps * values[0]).sum())


def consistency(
    model: Reservoir | ESN,
    inputs: Array,
    washout: int = 200,
    replicas: int = 10,
    seed: int | None = 0,
) -> float:
    """How alike the responses are from different initial states: 1 with the echo state property.

    It is the squared correlation between the response from zero and from a random state, averaged
    over replicas and over a fitted ESN's outputs or a reservoir's units.

    Args:
        model: a reservoir or a fitted `ESN`.
        inputs: (time, input_size).
        washout: steps at the start that only warm the reservoir up.
        replicas: runs from random states.
        seed: of the random draws; None follows `torch.manual_seed`.

    Returns:
        A number from 0 to 1.

    Examples:
        >>> reservoir = diagres.DiagonalReservoir(1, 10, seed=0, dtype=torch.float64)
        >>> round(consistency(reservoir, diagres.data.mso(400)), 3)
        1.0
    """
    model = systems.in_float64(model)
    drive = systems.series("inputs", inputs, model.input_size, washout, 2)
    shape = (_checks.integer("replicas", replicas) + 1, model.state_size)
    starts = torch.from_numpy(generator(seed).uniform(-1, 1, shape))
    starts[0] = 0
    responses = model(drive.expand(len(starts), -1, -1), starts)[0][:, washout:]
    _checks.finite("the response", responses)
    result = float(systems.squared_correlation(responses[0], responses[1:]).nanmean())
    if math.isnan(result):
        raise ValueError("consistency is undefined for a constant response; use a varying input")
    return result


def lyapunov_exponent(
    reservoir: Reservoir, inputs: Array, washout: int = 200, seed: int | None = 0
) -> float:
    """The largest Lyapunov exponent, per step: negative if small perturbations die away.

    A twin of the state is kept a tiny distance away, and both get the same noise. It is -inf if
    the perturbation vanishes altogether.

    Args:
        reservoir: any of diagres's reservoirs.
        inputs: (time, input_size).
        washout: steps at the start that only warm the reservoir up.
        seed: of the random draws; None follows `torch.manual_seed`.

    Returns:
        The exponent, in natural logarithms.

    Examples:
        >>> reservoir = diagres.DiagonalReservoir(1, 10, seed=0, dtype=torch.float64)
        >>> round(lyapunov_exponent(reservoir, diagres.data.mso(900)), 1)  # log(0.9)
        -0.1
    """
    reservoir = systems.in_float64(reservoir)
    drive = systems.series("inputs", inputs, reservoir.input_size, washout)
    direction = torch.from_numpy(generator(seed).standard_normal(reservoir.state_size))
    state = torch.zeros_like(direction)
    growth = []
    for input_t in drive:
        distance = _PERTURBATION * max(1.0, float(state.norm()))
        before = torch.get_rng_state()
        twin = reservoir.step(input_t, state + distance * direction / direction.norm())
        torch.set_rng_state(before)
        state = reservoir.step(input_t, state)
        _checks.finite("the states", direction := twin - state)
        if not direction.any():
            return -math.inf
        growth.append(math.log(direction.norm() / distance))
    return math.fsum(growth[washout:]) / len(growth[washout:])


def _states(reservoir: Reservoir, inputs: Array, washout: int, needed: int) -> Tensor:
    reservoir = systems.in_float64(reservoir)
    states, _ = reservoir(systems.series("inputs", inputs, reservoir.input_size, washout, needed))
    _checks.finite("the states", states)
    return states[washout:]
