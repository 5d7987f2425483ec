"""Recurrent matrices for dense reservoirs. ``weight[i, j]`` connects unit i to unit j."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy import ndarray
from numpy.random import Generator

from diagres import _checks

Topology = Callable[[int, Generator], ndarray]


def gaussian(size: int, rng: Generator) -> ndarray:
    return rng.standard_normal((size, size))


def uniform(size: int, rng: Generator) -> ndarray:
    return rng.uniform(-1, 1, (size, size))


def orthogonal(size: int, rng: Generator) -> ndarray:
    """Haar distributed."""
    q, r = torch.linalg.qr(torch.from_numpy(gaussian(size, rng)))
    return (q * r.diagonal().sign()).numpy()


def symmetric(size: int, rng: Generator) -> ndarray:
    """A Wigner matrix."""
    matrix = gaussian(size, rng)
    return matrix + matrix.T


def cycle(size: int, rng: Generator) -> ndarray:
    return np.roll(np.eye(size), 1, axis=1)


def delay_line(size: int, rng: Generator) -> ndarray:
    return np.eye(size, k=1)


def multi_memory(
    size: int,
    rng: Generator,
    *,
    radii: Sequence[float] = (0.99, 0.9, 0.5),
    shares: Sequence[float] = (0.01, 0.1, 0.89),
) -> ndarray:
    """Orthogonal blocks with their own radii (Couillet et al., Remark 6 and Figure 1).

    ``spectral_radius`` rescales all the blocks together; 0.99 leaves these radii as they are.
    """
    ends = np.ceil(np.cumsum(shares) / np.sum(shares) * size - 1e-9).astype(int)
    matrix = np.zeros((size, size))
    for radius, start, end in zip(radii, [0, *ends[:-1]], ends, strict=True):
        matrix[start:end, start:end] = radius * orthogonal(end - start, rng)
    return matrix


TOPOLOGIES: dict[str, Topology] = {
    "gaussian": gaussian,
    "uniform": uniform,
    "sparse": gaussian,
    "orthogonal": orthogonal,
    "symmetric": symmetric,
    "wigner": symmetric,
    "cycle": cycle,
    "delay_line": delay_line,
    "multi_memory": multi_memory,
}
SPARSE_CONNECTIVITY = 0.1


def draw(
    topology: str | Topology, size: int, connectivity: float, radius: float, rng: Generator
) -> ndarray:
    """Draw a matrix, thin it to ``connectivity`` and scale it to a spectral radius.

    A matrix whose eigenvalues are all zero gets ``radius`` as its largest weight instead.
    """
    build = topology
    if not callable(build):
        build = TOPOLOGIES[_checks.choice("topology", build, TOPOLOGIES)]
    connectivity = _checks.number("connectivity", connectivity, 0, 1)
    radius = _checks.number("spectral_radius", radius)
    if topology == "sparse" and connectivity == 1:
        connectivity = SPARSE_CONNECTIVITY
    if connectivity < 1 and build in (orthogonal, cycle, delay_line, multi_memory):
        raise ValueError(f"connectivity must be 1 for topology={topology!r}, got {connectivity}")
    check_square_fits(size)

    matrix = np.array(build(size, rng), np.float64)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise ValueError(
            f"topology must return a finite {size} × {size} matrix, got {matrix.shape}"
        )
    if connectivity < 1:
        keep = rng.random((size, size)) < connectivity
        matrix *= np.triu(keep) | np.triu(keep).T if build is symmetric else keep
    current = 1.0 if build in (orthogonal, cycle, delay_line) else spectral_radius(matrix)
    return matrix * (radius / (current or np.abs(matrix).max() or 1.0))


def spectral_radius(matrix: ndarray) -> float:
    # LAPACK permutes a matrix with no cycles to triangular form, so its radius is exactly 0.
    return float(torch.linalg.eigvals(torch.from_numpy(matrix)).abs().max())


def check_square_fits(size: int) -> None:
    advice = "use fewer units, or a DiagonalReservoir with an O(N) spectrum and no basis"
    _checks.fits_in_memory(f"a {size:,} × {size:,} matrix", 8 * size**2, advice, copies=3)


def warn_if_unstable(radius: float) -> None:
    if radius > 1 + 1e-6:
        message = f"the spectral radius is {radius:.6g}, above 1: linear states grow without bound"
        warnings.warn(message, UserWarning, stacklevel=3)
