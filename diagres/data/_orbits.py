"""Follow a dynamical system until it has reached its attractor, and sample it there."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from diagres import _checks

TRANSIENT = 500  # steps dropped while a chaotic system reaches its attractor
_ROUNDING = 1e-9  # a dt that is a multiple of the longest substep gets no extra one from rounding

State = TypeVar("State")
Velocity = Callable[..., Sequence[float]]  # takes one argument for each variable


def iterate(
    advance: Callable[[State], State], state: State, steps: int, substeps: int = 1
) -> list[State]:
    """The states after the transient, with ``substeps`` calls of ``advance`` between them."""
    orbit = []
    for _ in range(_checks.integer("steps", steps) + TRANSIENT):
        for _ in range(substeps):
            state = advance(state)
        orbit.append(state)
    return orbit[TRANSIENT:]


def count_substeps(dt: float, max_step: float) -> int:
    return max(1, math.ceil(_checks.number("dt", dt, above=True) / max_step - _ROUNDING))


def integrate(
    velocity: Velocity, start: np.ndarray, steps: int, dt: float, max_step: float
) -> Tensor:
    """An orbit of a flow, sampled every ``dt``, in substeps of at most ``max_step``."""
    substeps = count_substeps(dt, max_step)

    def advance(point: list[float]) -> list[float]:
        return _runge_kutta_step(velocity, point, dt / substeps)

    return torch.from_numpy(np.array(iterate(advance, start.tolist(), steps, substeps)))


def _runge_kutta_step(velocity: Velocity, point: list[float], h: float) -> list[float]:
    """The classical method of the fourth order."""

    def slope(along: Sequence[float], by: float) -> Sequence[float]:
        return velocity(*(p + by * k for p, k in zip(point, along, strict=True)))

    k1 = velocity(*point)
    k2 = slope(k1, h / 2)
    k3 = slope(k2, h / 2)
    k4 = slope(k3, h)
    by_axis = zip(point, k1, k2, k3, k4, strict=True)
    return [p + h / 6 * (a + 2 * b + 2 * c + d) for p, a, b, c, d in by_axis]
