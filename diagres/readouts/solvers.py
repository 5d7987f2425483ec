"""Solve ridge problems from their statistics, for any number of alphas at one decomposition."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diagres.readouts._triangular import triangular_factor
from diagres.readouts.statistics import EPS, Factor, Moments, Statistics

ALPHAS_PER_DECADE = 2


@dataclass(frozen=True)
class Solution:
    """The chosen readout, and the mean squared error that each candidate alpha scored."""

    weight: Tensor
    bias: Tensor
    alpha: float
    alphas: Tensor
    errors: Tensor | None
    solver: str = "qr"
    coarsest_rounding: float | None = None


@dataclass(frozen=True)
class RidgePath:
    """The readout for every alpha: ``directions @ (cross / (spectrum + alpha))``."""

    statistics: Statistics
    spectrum: Tensor  # eigenvalues of the Gram matrix
    directions: Tensor
    cross: Tensor
    unexplained: Tensor  # the squared residual at alpha 0

    @classmethod
    def from_statistics(cls, statistics: Statistics, features: int) -> "RidgePath":
        if isinstance(statistics, Moments):
            gram = statistics.gram
            spectrum, directions = torch.linalg.eigh(gram[:features, :features])
            spectrum = spectrum.clamp(min=EPS * float(spectrum[-1]) + 1e-300)
            cross = directions.T @ gram[:features, features:]
            unexplained = statistics.squares()[features:].sum()
            unexplained = unexplained - (cross.square() / spectrum[:, None]).sum()
            return cls(statistics, spectrum, directions, cross, unexplained)
        # With fewer samples than features the root is wide, and this SVD is the dual form.
        x = statistics.root[:, :features]
        y = statistics.root[:, features:]
        left, values, right = _svd(x)
        keep = values > 2 * EPS * values[0]
        left = left[:, keep]
        values = values[keep]
        projected = left.T @ y
        unexplained = (y - left @ projected).square().sum()
        cross = values[:, None] * projected
        return cls(statistics, values.square(), right[keep].T, cross, unexplained)

    def _inverse(self, alphas: Tensor) -> Tensor:
        """``1 / (spectrum + alpha)``. Alpha 0 also drops what least squares would call null."""
        inverse = 1 / (self.spectrum + alphas[:, None])
        if isinstance(self.statistics, Factor) and len(self.spectrum):
            null = self.spectrum < (EPS * max(self.statistics.root.shape)) ** 2 * self.spectrum[0]
            inverse = inverse.masked_fill((alphas[:, None] == 0) & null, 0)
        return inverse

    def readouts(self, alphas: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights, (alphas, features, outputs), and biases, (alphas, outputs)."""
        scaled = self._inverse(alphas).T[..., None] * self.cross[:, None]
        weights = (
            (self.directions @ scaled.flatten(1)).unflatten(1, scaled.shape[1:]).transpose(0, 1)
        )
        return weights, _bias(self.statistics, weights)

    def cross_validation(self, alphas: Tensor) -> Tensor:
        """Generalised cross-validation: the training error, inflated by the freedom used."""
        count = self.statistics.count
        fitted = self._inverse(alphas)
        shrinkage = torch.where(fitted > 0, alphas[:, None] * fitted, 1)
        explained = self.cross.square().sum(1) / self.spectrum
        residual = (self.unexplained + shrinkage.square() @ explained).clamp(min=0)
        freedom = count - 1 - len(self.spectrum) + shrinkage.sum(1)
        errors = count * residual / freedom.square() / self.cross.shape[1]
        # With less than one sample to spare the estimate is 0/0, and would favour interpolation.
        return torch.where(freedom >= 1, errors, torch.inf)


def solve(
    statistics: Statistics,
    features: int,
    alphas: Tensor,
    validation: Statistics | None = None,
) -> Solution | None:
    """Choose among ``alphas`` and solve. Return None if the Cholesky factorisation breaks down."""
    solver = "qr" if isinstance(statistics, Factor) else "cholesky"
    if len(alphas) == 1:
        alpha = float(alphas[0])
        weight = None
        if isinstance(statistics, Factor):
            is_wide = 2 * len(statistics.root) <= features
            weight = (_solve_dual if is_wide else _substitute)(statistics.root, features, alpha)
        elif (factor := _cholesky(statistics, features, alpha)) is not None:
            weight = torch.cholesky_solve(statistics.gram[:features, features:], factor)
        else:
            return None
        if weight is not None:
            return Solution(weight, _bias(statistics, weight), alpha, alphas, None, solver)
    path = RidgePath.from_statistics(statistics, features)
    errors = None
    best = 0
    if len(alphas) > 1:
        if validation is None:
            errors = path.cross_validation(alphas)
        else:
            errors = mean_squared_errors(validation, *path.readouts(alphas))
        best = int(errors.argmin() if errors.isfinite().any() else alphas.argmax())
    weights, biases = path.readouts(alphas[best : best + 1])
    return Solution(weights[0], biases[0], float(alphas[best]), alphas, errors, solver)


def rounding(moments: Moments, features: int) -> float:
    """Estimate the norm of the Gram matrix's error, its factorisation included."""
    entries = moments.magnitude[:features]
    whole = moments.gram[:features, :features]
    return EPS * float(4 * entries.norm() + whole.norm())


def is_accurate(moments: Moments, features: int, alpha: float, tolerance: float) -> bool:
    """Whether rounding in the Gram matrix moves the weights by less than ``tolerance``, relatively.

    That holds if ``rounding ≤ tolerance · (smallest eigenvalue + alpha)``, and a Cholesky
    factorisation of the shifted matrix tests this without finding the eigenvalue.
    """
    shift = alpha - rounding(moments, features) / tolerance
    return shift > 0 or (math.isfinite(shift) and _cholesky(moments, features, shift) is not None)


def energy(statistics: Statistics, features: int) -> float:
    """The sum of the features' squares before centring, with which their rounding scales."""
    squares = statistics.squares() + statistics.count * statistics.mean.square()
    return float(squares[:features].sum())


def automatic_alphas(statistics: Statistics, features: int, precision: float) -> Tensor:
    """Candidates from the rounding level of the features up to where they have no effect."""
    spread = float(statistics.squares()[:features].sum())
    if not spread > 0:
        return statistics.mean.new_ones(1)
    lowest = min(max(precision, 4 * EPS) ** 2 * energy(statistics, features), 1e-3 * spread)
    steps = math.ceil(ALPHAS_PER_DECADE * math.log10(100 * spread / lowest))
    exponents = torch.arange(steps + 1, dtype=torch.float64, device=statistics.mean.device)
    return lowest * 10 ** (exponents / ALPHAS_PER_DECADE)


def mean_squared_errors(statistics: Statistics, weights: Tensor, biases: Tensor) -> Tensor:
    """The error of each readout on the summarised rows."""
    return errors_by_output(statistics, weights, biases).mean(1)


def errors_by_output(statistics: Statistics, weights: Tensor, biases: Tensor) -> Tensor:
    features = weights.shape[1]
    root = statistics.as_factor().root
    centred = (root[:, :features] @ weights - root[:, features:]).square().sum(1)
    offset = biases - _bias(statistics, weights)
    return centred / statistics.count + offset.square()


def _svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # CUDA's default, Jacobi's method, can fail on an ill-conditioned matrix.
    driver = "gesvd" if matrix.is_cuda else None
    if 2 * len(matrix) > matrix.shape[1]:
        return torch.linalg.svd(matrix, full_matrices=False, driver=driver)
    basis, square = torch.linalg.qr(matrix.T)  # twice as fast as LAPACK's own way with a wide one
    left, values, right = torch.linalg.svd(square.T, driver=driver)
    return left, values, right @ basis.T


def _bias(statistics: Statistics, weight: Tensor) -> Tensor:
    features = weight.shape[-2]
    return statistics.mean[features:] - statistics.mean[:features] @ weight


def _substitute(root: Tensor, features: int, alpha: float) -> Tensor | None:
    """Solve with the penalty as extra rows of the QR factor, in less than half an SVD's time.

    Return None if alpha is tiny or features may be dependent: only the SVD drops null directions.
    """
    if len(root) <= features or root.tril(-1).any():  # not a QR factor of full height
        return None
    norm = float(root[:, :features].norm())
    smallest = float(root.diagonal()[:features].abs().min())
    if alpha <= EPS * norm**2 or smallest <= features * EPS * norm:
        return None
    penalty = root.new_zeros(features, root.shape[1]).fill_diagonal_(math.sqrt(alpha))
    upper = triangular_factor(torch.cat([root, penalty]))[:features]
    return torch.linalg.solve_triangular(upper[:, :features], upper[:, features:], upper=True)


def _solve_dual(root: Tensor, features: int, alpha: float) -> Tensor | None:
    """With few rows, the weights start the shortest solution of ``[x, √alpha·I] w = y``.

    That takes one QR factorisation. Return None if alpha is tiny, as `_substitute` does.
    """
    x = root[:, :features]
    if alpha <= EPS * float(x.norm()) ** 2:
        return None
    rows = len(root)
    penalty = root.new_zeros(rows, rows).fill_diagonal_(math.sqrt(alpha))
    packed, scales = torch.geqrf(torch.cat([x, penalty], 1).T)
    leading = torch.linalg.solve_triangular(packed[:rows].T, root[:, features:], upper=False)
    padded = torch.nn.functional.pad(leading, (0, 0, 0, features))
    return torch.ormqr(packed, scales, padded)[:features]


def _cholesky(moments: Moments, features: int, shift: float) -> Tensor | None:
    matrix = moments.gram[:features, :features].clone()
    matrix.diagonal().add_(shift)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed else factor
