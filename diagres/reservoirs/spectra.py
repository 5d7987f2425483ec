"""Eigenvalue distributions, for generating a diagonal reservoir directly.

A spectrum is a callable ``(size, rng) -> eigenvalues`` for a spectral radius of 1, which the
reservoir then scales. It returns one entry for each conjugate pair or real mode, or all ``size``
eigenvalues with their conjugates. Set a spectrum's options with `functools.partial`.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from numpy.random import Generator

from diagres import _checks
from diagres._types import Array
from diagres.reservoirs import topologies

Spectrum = Callable[[int, Generator], Array]


def mode_counts(size: int) -> tuple[int, int]:
    """Return (pairs, real modes): a Gaussian matrix has about √(2N/π) real eigenvalues."""
    real = int(math.sqrt(2 * size / math.pi))
    real += (size - real) % 2
    return (size - real) // 2, real


def uniform(size: int, rng: Generator) -> ndarray:
    """Uniform on the unit disc (de Coudenhove et al., Algorithm 1)."""
    pairs, real = mode_counts(size)
    paired = np.sqrt(rng.random(pairs)) * np.exp(1j * rng.uniform(0, math.pi, pairs))
    return np.concatenate([paired, rng.uniform(-1, 1, real)])


def golden(size: int, rng: Generator, *, noise: float = 0.0) -> ndarray:
    """A golden-angle spiral, which covers the disc evenly (Algorithm 3).

    The paper adds the noise after scaling, which pushes eigenvalues outside the disc. Here they are
    reflected back in before the scaling; otherwise one outlier would shrink all the others.
    """
    pairs, real = mode_counts(size)
    real_modes = rng.uniform(-1, 1, real)
    k = np.arange(1, 3 * pairs + 8)
    half_turns = (rng.uniform(0, 2) + k * (3 - math.sqrt(5))) % 2
    upper = np.flatnonzero(half_turns < 1)[:pairs]
    paired = np.sqrt(k[upper] / max(1, 2 * pairs)) * np.exp(1j * math.pi * half_turns[upper])
    paired += noise * (rng.standard_normal(pairs) + 1j * rng.standard_normal(pairs))
    if noise:
        paired /= np.maximum(1, np.abs(paired)) ** 2
    modes = np.concatenate([paired.real + 1j * np.abs(paired.imag), real_modes])
    return modes / np.abs(modes).max()


def noisy_golden(size: int, rng: Generator, *, noise: float = 0.2) -> ndarray:
    return golden(size, rng, noise=noise)


def random_matrix(size: int, rng: Generator) -> ndarray:
    """The eigenvalues of a Gaussian matrix (the paper's "Sim"), at a cost of O(N³)."""
    topologies.check_square_fits(size)
    eigenvalues = torch.linalg.eigvals(torch.from_numpy(topologies.gaussian(size, rng))).numpy()
    return eigenvalues[eigenvalues.imag >= 0] / np.abs(eigenvalues).max()


def ring(
    size: int,
    rng: Generator,
    *,
    moduli: tuple[float, float] = (0.9, 1.0),
    phases: tuple[float, float] = (0.0, math.pi),
) -> ndarray:
    """Uniform on a sector of a ring, as in linear recurrent units. An odd size adds a real mode."""
    low = _checks.number("moduli[0]", moduli[0])
    high = _checks.number("moduli[1]", moduli[1], low, above=low == 0)
    first = _checks.number("phases[0]", phases[0], 0, 2 * math.pi)
    last = _checks.number("phases[1]", phases[1], first, 2 * math.pi, above=first == 0)
    modes = np.sqrt(rng.uniform(low**2, high**2, size - size // 2)).astype(complex)
    modes[: size // 2] *= np.exp(1j * rng.uniform(first, last, size // 2))
    return modes


def two_scale(size: int, rng: Generator, *, share: float = 0.125, inner: float = 0.5) -> ndarray:
    """A ``share`` of the units evenly round the rim; the rest a golden disc of radius ``inner``.

    The many fast modes make nonlinear features mostly about the last few inputs. The rim, like a
    delay line, keeps a faint but long record of the earlier ones.
    """
    share = _checks.number("share", share, 0, 1, above=True)
    inner = _checks.number("inner", inner, 0, 1, above=True)
    if size == 1:
        return golden(size, rng)
    pairs = max(1, int(share * size) // 2)
    rim = np.exp(1j * math.pi * (np.arange(pairs) + rng.random()) / pairs)
    rest = size - 2 * pairs
    return np.concatenate([rim, inner * golden(rest, rng)]) if rest else rim


def cycle(size: int, rng: Generator) -> ndarray:
    """Evenly round the circle: a damped Fourier transform of the last ``size`` inputs.

    With ``spectral_radius=0.05 ** (1 / size)`` a readout recovers nearly all of them in float32.
    """
    paired = np.exp(2j * math.pi * (np.arange(size // 2) + 0.5) / size)
    return np.append(paired, [-1.0] * (size % 2))


def comb(period: int, cycles: float) -> ndarray:
    """The modes, ``period`` units in all, that average each phase over about ``cycles`` seasons."""
    modes = np.exp(2j * math.pi * np.arange(period // 2 + 1) / period)
    modes.imag[np.abs(modes.imag) < 1e-12] = 0
    return math.exp(-1 / (period * cycles)) * modes


def seasonal(size: int, rng: Generator, *, period: int = 12) -> ndarray:
    """Combs of a season's harmonics, from a memory of one season to the full radius."""
    count = -(-size // _checks.integer("period", period))
    modes = np.concatenate([comb(period, cycles) for cycles in np.geomspace(16, 1, count)])
    modes = modes[np.cumsum(1 + (modes.imag != 0)) <= size]
    modes = np.append(modes, [0.5] * (size - units(modes)))  # if a pair did not fit
    return modes / np.abs(modes).max()


SPECTRA: dict[str, Spectrum] = {
    "golden": golden,
    "uniform": uniform,
    "noisy_golden": noisy_golden,
    "random_matrix": random_matrix,
    "ring": ring,
    "two_scale": two_scale,
    "cycle": cycle,
    "seasonal": seasonal,
}


def draw(spectrum: str | Spectrum, size: int, rng: Generator) -> ndarray:
    """Return one eigenvalue a mode, conjugate pairs first, for ``size`` units."""
    if not callable(spectrum):
        spectrum = SPECTRA[_checks.choice("spectrum", spectrum, SPECTRA)]
    modes = as_modes(spectrum(size, rng), size)
    if units(modes) != size:
        raise ValueError(
            f"spectrum must give {size} units, got {units(modes)}: "
            "a complex eigenvalue counts for two, with its conjugate, and a real one for one"
        )
    return modes


def as_modes(eigenvalues: Array, size: int | None = None) -> ndarray:
    """Put pairs first. Conjugates are dropped if all are listed, unless ``size`` needs them."""
    if isinstance(eigenvalues, torch.Tensor):
        eigenvalues = eigenvalues.numpy(force=True)
    values = np.array(eigenvalues, np.complex128)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"eigenvalues must be a non-empty finite vector, got {values!r}")
    upper = np.sort(values[values.imag > 0])
    lower = np.sort(values[values.imag < 0].conj())
    closed = upper.shape == lower.shape and np.allclose(upper, lower, rtol=1e-12, atol=0)
    if closed and size in (None, len(values)):
        values = values[values.imag >= 0]
    return np.concatenate([values[values.imag != 0], values[values.imag == 0]])


def units(modes: ndarray) -> int:
    return len(modes) + int(np.count_nonzero(modes.imag))
