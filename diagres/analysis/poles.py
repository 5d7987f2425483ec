"""The eigenvalues that an input really excites: the poles of the reservoir's transfer function.

A mode that the input misses, or that repeats another, holds no memory of its own.
"""

import numpy as np
import torch
from torch import Tensor

from diagres._modules import to_float64
from diagres.analysis import systems
from diagres.reservoirs import DenseReservoir, DiagonalReservoir, Reservoir
from diagres_kernels import layout

_EPS = torch.finfo(torch.float64).eps
_PRIME = 2**25 - 39  # sums of 8,000 products of residues stay within int64


def poles(reservoir: Reservoir) -> Tensor:
    """Return the poles, conjugates included, as complex128."""
    if not isinstance(reservoir, DiagonalReservoir):
        _, source, _ = systems.linear_system(reservoir)
        assert isinstance(reservoir, DenseReservoir)
        leak = reservoir.leak_rate  # applied last, as it would hide eigenvalues that are exactly 0
        return leak * _dense_poles(to_float64("weight", reservoir.weight), source) + (1 - leak)
    systems.check_one_input(reservoir)
    eigenvalues, weight, pairs, _ = systems.in_float64(reservoir)._system()
    modes = layout.unpack(eigenvalues, pairs)
    reach = layout.unpack(weight[0], pairs).abs()
    systems.check_stable(modes, reservoir.dtype)
    rounding = 0.0 if reservoir.basis is None else _rounding(reservoir.basis.cpu())
    modes = modes[reach > rounding * reach.max()]
    return _distinct(torch.cat([modes, modes.conj()]), max(rounding, 4 * _EPS))


def _rounding(vectors: Tensor) -> float:
    """The relative error to expect in quantities that were computed through these eigenvectors."""
    return 100 * _EPS * float(torch.linalg.cond(vectors).nan_to_num(torch.inf, torch.inf))


def _distinct(values: Tensor, tolerance: float) -> Tensor:
    if not len(values):
        return values
    scale = tolerance * float(values.abs().max())
    found = values.numpy()
    return values[
        [i for i, value in enumerate(found) if not (abs(found[:i] - value) <= scale).any()]
    ]


def _dense_poles(weight: Tensor, source: Tensor) -> Tensor:
    reached = source != 0
    while not torch.equal(more := reached | (weight[reached] != 0).any(0), reached):
        reached = more
    weight = weight[reached][:, reached]
    source = source[reached]
    if not len(source):
        return source.to(torch.complex128)
    is_symmetric = torch.equal(weight, weight.T)
    values, vectors = (torch.linalg.eigh if is_symmetric else torch.linalg.eig)(weight)
    values = values.to(torch.complex128)
    if (rounding := _rounding(vectors)) < 1e-9:
        reach = (source.to(vectors.dtype) @ vectors).abs()
        return _distinct(values[reach > rounding * reach.max()], rounding)
    # Defective, or nearly: rounding cannot tell how many poles there are, so count them exactly.
    matrix = _residues(weight.numpy())
    row = _residues(source.numpy())
    order = _exact_order(matrix, row)
    if order == len(values):
        return values
    # In a sparse matrix only 0 repeats. Rounding scatters it, but the powers of the pieces cancel.
    for _ in range(order):
        row = row @ matrix % _PRIME
    non_zero = _exact_order(matrix, row)
    values = values[values.abs().argsort(descending=True)]
    cluster = values[non_zero:, None] / values.abs().max().clamp(min=1e-300)
    if cluster.expand(-1, len(cluster)).cumprod(1).sum(0).abs().max() < 1e-11:
        return torch.cat([values[:non_zero], values.new_zeros(order - non_zero)])
    return _arnoldi_values(weight, source, order)


def _exact_order(matrix: np.ndarray, row: np.ndarray) -> int:
    """The dimension of the span of ``row @ matrix^k``, by elimination modulo a prime."""
    basis = np.empty((0, len(row)), np.int64)
    pivots = np.empty(0, np.int64)
    while (row := (row - row[pivots] @ basis) % _PRIME).any():
        pivot = int(np.flatnonzero(row)[0])
        row = row * pow(int(row[pivot]), -1, _PRIME) % _PRIME
        basis = np.vstack([(basis - np.outer(basis[:, pivot], row)) % _PRIME, row])
        pivots = np.append(pivots, pivot)
        row = row @ matrix % _PRIME
    return len(basis)


def _residues(values: np.ndarray) -> np.ndarray:
    """A float is an integer times a power of two, so it has an exact residue."""
    mantissas, exponents = np.frexp(values)
    powers = np.array([pow(2, exponent - 53, _PRIME) for exponent in range(-1100, 1100)])
    return (mantissas * 2.0**53).astype(np.int64) % _PRIME * powers[exponents + 1100] % _PRIME


def _arnoldi_values(weight: Tensor, source: Tensor, order: int) -> Tensor:
    """The eigenvalues of W on the span of the first ``order`` rows ``source @ W^k``."""
    basis = (source / source.norm())[None]
    while len(basis) < order:
        row = basis[-1] @ weight
        for _ in range(2):
            row = row - (basis @ row) @ basis
            row = row / row.norm()
        basis = torch.cat([basis, row[None]])
    reduced = basis @ weight @ basis.T
    leak = float((basis @ weight - reduced @ basis).norm() / weight.norm().clamp(min=1e-300))
    if not leak < 1e-8:
        raise ValueError(
            "the recurrent matrix is defective, and the part of it that the input reaches cannot "
            f"be isolated in float64 (relative error {leak:.1g}); use method='empirical'"
        )
    return torch.linalg.eigvals(reduced)
