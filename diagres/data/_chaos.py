"""Chaotic systems on which a free run is hard to keep. All are float64, (time, variables)."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres import _checks
from diagres._modules import generator
from diagres.data._orbits import count_substeps, integrate, iterate

_MIN_RING = 4  # a variable of Lorenz-96 reads three others
_MAX_SPACING = 1.0  # a coarser grid misses the short waves that drain Kuramoto-Sivashinsky's energy
_CIRCLE_POINTS = 32  # enough for the mean round a circle to be exact in float64


def henon(steps: int, seed: int | None = 0) -> Tensor:
    """The Hénon map, ``(x, y) → (1 - 1.4·x² + y, 0.3·x)``: columns x and y.

    Args:
        steps: the length of the series.
        seed: of the starting point.

    Returns:
        (steps, 2), in float64.

    Examples:
        >>> henon(100).shape
        torch.Size([100, 2])
    """

    def advance(point: list[float]) -> list[float]:
        x, y = point
        return [1 - 1.4 * x * x + y, 0.3 * x]

    start = generator(seed).uniform(-0.1, 0.1, 2)  # from far away, an orbit escapes to infinity
    return torch.from_numpy(np.array(iterate(advance, start.tolist(), steps)))


def thomas(steps: int, dt: float = 0.3, seed: int | None = 0) -> Tensor:
    """Thomas's attractor, ``x' = sin(y) - 0.18·x`` and so on in a cycle: columns x, y and z.

    Args:
        steps: the length of the series.
        dt: the time between steps.
        seed: of the starting point.

    Returns:
        (steps, 3), in float64.

    Examples:
        >>> thomas(100).shape
        torch.Size([100, 3])
    """

    def velocity(x: float, y: float, z: float) -> list[float]:
        return [math.sin(y) - 0.18 * x, math.sin(z) - 0.18 * y, math.sin(x) - 0.18 * z]

    return integrate(velocity, generator(seed).uniform(0.5, 1.5, 3), steps, dt, max_step=0.1)


def lorenz96(steps: int, variables: int = 10, dt: float = 0.05, seed: int | None = 0) -> Tensor:
    """The Lorenz-96 system, ``x[i]' = (x[i+1] - x[i-2])·x[i-1] - x[i] + 8``, on a ring.

    Args:
        steps: the length of the series.
        variables: on the ring; at least 4.
        dt: the time between steps.
        seed: of the starting point.

    Returns:
        (steps, variables), in float64.

    Examples:
        >>> lorenz96(100).shape
        torch.Size([100, 10])
    """
    size = _checks.integer("variables", variables, _MIN_RING)

    def velocity(*x: float) -> list[float]:
        return [(x[(i + 1) % size] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(size)]

    return integrate(velocity, generator(seed).uniform(-4, 8, size), steps, dt, max_step=0.0125)


def kuramoto_sivashinsky(
    steps: int, points: int = 64, length: float = 22.0, dt: float = 0.25, seed: int | None = 0
) -> Tensor:
    """The Kuramoto-Sivashinsky equation, ``u_t = -u·u_x - u_xx - u_xxxx``, on a circle.

    Args:
        steps: the length of the series.
        points: evenly spaced round the circle; at least one for each unit of its length.
        length: of the circle. At 22 the field is mildly chaotic, and more so on a longer one.
        dt: the time between steps.
        seed: of the starting field, whose mean is zero.

    Returns:
        (steps, points), in float64.

    Examples:
        >>> kuramoto_sivashinsky(100).shape
        torch.Size([100, 64])
    """
    length = _checks.number("length", length, above=True)
    points = _checks.integer("points", points, math.ceil(length / _MAX_SPACING))
    wavenumbers = 2 * math.pi * np.fft.rfftfreq(points, length / points)

    def advection(spectrum: ndarray) -> ndarray:
        return -0.5j * wavenumbers * np.fft.rfft(np.fft.irfft(spectrum, points) ** 2)

    substeps = count_substeps(dt, max_step=0.25)
    advance = _exponential_stepper(wavenumbers**2 - wavenumbers**4, advection, dt / substeps)
    field = generator(seed).standard_normal(points)
    spectra = iterate(advance, np.fft.rfft(field - field.mean()), steps, substeps)
    return torch.from_numpy(np.fft.irfft(spectra, points))


def _exponential_stepper(
    rates: ndarray, nonlinear: Callable[[ndarray], ndarray], h: float
) -> Callable[[ndarray], ndarray]:
    """A step of ``v' = rates·v + nonlinear(v)`` by ETDRK4, which is exact in the stiff rates."""
    # The weights cancel badly near a rate of zero, so each is its mean round a circle about there.
    angles = 2 * math.pi * (np.arange(_CIRCLE_POINTS) + 0.5) / _CIRCLE_POINTS
    z = h * rates[:, None] + np.exp(1j * angles)
    half_weight = h * ((np.exp(z / 2) - 1) / z).mean(1).real
    first_weight = h * ((np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3).mean(1).real
    middle_weight = 2 * h * ((np.exp(z) * (z - 2) + 2 + z) / z**3).mean(1).real
    last_weight = h * ((np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3).mean(1).real
    half_growth = np.exp(h * rates / 2)
    growth = np.exp(h * rates)

    def advance(v: ndarray) -> ndarray:
        k1 = nonlinear(v)
        halfway = half_growth * v + half_weight * k1
        k2 = nonlinear(halfway)
        k3 = nonlinear(half_growth * v + half_weight * k2)
        k4 = nonlinear(half_growth * halfway + half_weight * (2 * k3 - k1))
        return growth * v + first_weight * k1 + middle_weight * (k2 + k3) + last_weight * k4

    return advance
