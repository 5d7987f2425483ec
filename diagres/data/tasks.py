"""Generated benchmark series. All are float64 tensors of shape (time, features)."""

import math

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import generator
from diagres.data._orbits import TRANSIENT, integrate

MSO_FREQUENCIES = (0.2, 0.331, 0.42, 0.51, 0.63, 0.74, 0.85, 0.97, 1.08, 1.19, 1.27, 1.32)
_MACKEY_GLASS_SUBSTEPS = 10  # in a time unit; a whole number, so that the delay lies on the grid

_NARMA_COEFFICIENTS = {10: (0.3, 0.05, 0.1), 20: (0.3, 0.05, 0.01), 30: (0.2, 0.04, 0.001)}
_NARMA_DIVERGED = 10  # a healthy run stays near or below 1, and one that passes this never returns
_NARMA_ATTEMPTS = 20  # divergence is rare at the usual orders, so more draws would not help

Point = tuple[float, float, float]


def mso(steps: int, oscillators: int = 5) -> Tensor:
    """Multiple superimposed oscillators: the sum of up to 12 sines.

    Args:
        steps: the length of the series.
        oscillators: how many sines, from 1 to 12.

    Returns:
        (steps, 1), in float64.

    Examples:
        >>> mso(100).shape
        torch.Size([100, 1])
    """
    if _checks.integer("oscillators", oscillators) > len(MSO_FREQUENCIES):
        raise ValueError(f"oscillators must be at most {len(MSO_FREQUENCIES)}, got {oscillators}")
    time = np.arange(_checks.integer("steps", steps))[:, None]
    return torch.from_numpy(np.sin(time * MSO_FREQUENCIES[:oscillators]).sum(1, keepdims=True))


def mackey_glass(steps: int, delay: int = 17, seed: int | None = 0) -> Tensor:
    """``x' = 0.2·x(t - delay) / (1 + x(t - delay)¹⁰) - 0.1·x``, sampled once a time unit.

    Args:
        steps: the length of the series.
        delay: in time units; 17 is mildly chaotic.
        seed: of the initial history.

    Returns:
        (steps, 1), in float64.

    Examples:
        >>> mackey_glass(100).shape
        torch.Size([100, 1])
    """
    lag = _checks.integer("delay", delay) * _MACKEY_GLASS_SUBSTEPS
    dt = 1 / _MACKEY_GLASS_SUBSTEPS
    half_decay = 0.1 * dt / 2

    def production(delayed: float) -> float:
        return 0.2 * delayed / (1 + delayed**10)

    start = 1.2 + 0.1 * generator(seed).uniform(-1, 1)
    x = [start] * (lag + 1)
    for _ in range((_checks.integer("steps", steps) + TRANSIENT) * _MACKEY_GLASS_SUBSTEPS):
        # The trapezoidal rule, solved for the next value.
        mean_production = (production(x[-lag - 1]) + production(x[-lag])) / 2
        x.append((x[-1] * (1 - half_decay) + dt * mean_production) / (1 + half_decay))
    samples = x[::_MACKEY_GLASS_SUBSTEPS]
    return torch.from_numpy(np.array(samples[-steps:]))[:, None]


def lorenz(steps: int, dt: float = 0.02, seed: int | None = 0) -> Tensor:
    """The Lorenz system (10, 28, 8/3): columns x, y and z.

    Args:
        steps: the length of the series.
        dt: the time between steps.
        seed: of the starting point.

    Returns:
        (steps, 3), in float64.

    Examples:
        >>> lorenz(100).shape
        torch.Size([100, 3])
    """

    def velocity(x: float, y: float, z: float) -> Point:
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    return integrate(velocity, generator(seed).uniform(0.5, 1.5, 3), steps, dt, max_step=0.02)


def rossler(steps: int, dt: float = 0.3, seed: int | None = 0) -> Tensor:
    """The Rössler system (0.2, 0.2, 5.7): columns x, y and z.

    Args:
        steps: the length of the series.
        dt: the time between steps.
        seed: of the starting point.

    Returns:
        (steps, 3), in float64.

    Examples:
        >>> rossler(100).shape
        torch.Size([100, 3])
    """

    def velocity(x: float, y: float, z: float) -> Point:
        return -y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)

    return integrate(velocity, generator(seed).uniform(0.5, 1.5, 3), steps, dt, max_step=0.05)


def narma(steps: int, order: int = 10, seed: int | None = 0) -> tuple[Tensor, Tensor]:
    """Inputs u, uniform in [0, 0.5], and targets ``y[t+1]`` of the NARMA system.

    ``y[t+1] = a·y[t] + b·y[t]·Σ y[t-i] + 1.5·u[t-order+1]·u[t] + c``, with (a, b, c) as usual:
    (0.3, 0.05, 0.1); at order 20, (0.3, 0.05, 0.01) inside a tanh; at order 30, (0.2, 0.04, 0.001).
    The system diverges now and then; such inputs are drawn again.

    Args:
        steps: the length of the series.
        order: 10, 20 or 30.
        seed: of the random draws; None follows `torch.manual_seed`.

    Returns:
        The inputs and the targets, each (steps, 1).

    Examples:
        >>> [part.shape for part in narma(100)]
        [torch.Size([100, 1]), torch.Size([100, 1])]
    """
    steps = _checks.integer("steps", steps)
    order = _checks.integer("order", order)
    rng = generator(seed)
    for _ in range(_NARMA_ATTEMPTS):
        inputs = rng.uniform(0, 0.5, steps)
        targets = _narma_targets(inputs.tolist(), order)
        if targets is not None:
            return torch.from_numpy(inputs)[:, None], torch.from_numpy(np.array(targets))[:, None]
    raise ValueError(
        f"NARMA of order {order} keeps diverging within {steps} steps; use order 10, 20 or 30"
    )


def delay_recall(steps: int, delay: int = 20, seed: int | None = 0) -> tuple[Tensor, Tensor]:
    """White-noise inputs, and the same inputs ``delay`` steps later (NaN before that).

    Args:
        steps: the length of the series.
        seed: of the random draws; None follows `torch.manual_seed`.

    Returns:
        The inputs and the targets, each (steps, 1).

    Examples:
        >>> inputs, targets = delay_recall(100, delay=3)
        >>> bool(targets[3] == inputs[0])
        True
    """
    inputs = generator(seed).standard_normal((_checks.integer("steps", steps), 1))
    waiting = np.full((_checks.integer("delay", delay, 0), 1), np.nan)
    return torch.from_numpy(inputs), torch.from_numpy(np.concatenate([waiting, inputs])[:steps])


def _narma_targets(inputs: list[float], order: int) -> list[float] | None:
    """The system's response from rest, or None if it diverges."""
    a, b, c = _NARMA_COEFFICIENTS.get(order, _NARMA_COEFFICIENTS[10])
    u = [0.0] * order + inputs
    y = [0.0] * order
    for t in range(order, len(u)):
        value = y[-1] * (a + b * sum(y[-order:])) + 1.5 * u[t - order + 1] * u[t] + c
        y.append(math.tanh(value) if order == 20 else value)
        if y[-1] > _NARMA_DIVERGED:
            return None
    return y[order:]
