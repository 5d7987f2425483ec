"""Generated benchmark series. All are float64 tensors of shape (time, features)."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import generator

MSO_FREQUENCIES = (0.2, 0.331, 0.42, 0.51, 0.63, 0.74, 0.85, 0.97, 1.08, 1.19, 1.27, 1.32)
_TRANSIENT = 500  # steps dropped while a chaotic system reaches its attractor
_MACKEY_GLASS_SUBSTEPS = 10  # in a time unit; a whole number, so that the delay lies on the grid
_ROUNDING = 1e-9  # a dt that is a multiple of the longest substep gets no extra one from rounding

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
    for _ in range((_checks.integer("steps", steps) + _TRANSIENT) * _MACKEY_GLASS_SUBSTEPS):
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

    return _integrate(velocity, steps, dt, max_step=0.02, seed=seed)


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

    return _integrate(velocity, steps, dt, max_step=0.05, seed=seed)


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


def _integrate(
    velocity: Callable[..., Point], steps: int, dt: float, max_step: float, seed: int | None
) -> Tensor:
    """An orbit from a random start, sampled every ``dt``, in substeps of at most ``max_step``."""
    substeps = math.ceil(_checks.number("dt", dt, above=True) / max_step - _ROUNDING)
    substep = dt / substeps
    point = generator(seed).uniform(0.5, 1.5, 3).tolist()
    orbit = []
    for _ in range(_checks.integer("steps", steps) + _TRANSIENT):
        for _ in range(substeps):
            point = _runge_kutta_step(velocity, point, substep)
        orbit.append(point)
    return torch.from_numpy(np.array(orbit[_TRANSIENT:]))


def _runge_kutta_step(velocity: Callable[..., Point], point: list[float], h: float) -> list[float]:
    """The classical method of the fourth order."""

    def slope(along: Point, by: float) -> Point:
        return velocity(*(p + by * k for p, k in zip(point, along, strict=True)))

    k1 = velocity(*point)
    k2 = slope(k1, h / 2)
    k3 = slope(k2, h / 2)
    k4 = slope(k3, h)
    by_axis = zip(point, k1, k2, k3, k4, strict=True)
    return [p + h / 6 * (a + 2 * b + 2 * c + d) for p, a, b, c, d in by_axis]
