"""Which alphas to try, which statistics to collect, and when a Gram matrix is good enough."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from diagres import _checks
from diagres.readouts import solvers
from diagres.readouts.statistics import EPS, Factor, Moments, Statistics, StatisticsClass

Alpha = float | Sequence[float] | Tensor | str

# How far rounding in a Gram matrix may move the weights, relatively, before "auto" turns to QR.
# Predictions move far less, because the error lies in the directions with the least variance.
_TOLERANCE = 1e-9
_TOLERANCE_WHEN_QR_IS_SLOW = 1e-4
_TOLERANCE_BELOW_FLOAT64 = 0.05  # the features' own rounding does as much
_SLOW_QR = 2**32  # samples × features²


def given_alphas(alpha: object) -> list[float] | None:
    """Check an ``alpha`` argument; return its numbers, or None for "auto"."""
    if isinstance(alpha, str):
        _checks.choice("alpha, if not a number or a sequence,", alpha, ["auto"])
        return None
    alpha = alpha.tolist() if isinstance(alpha, Tensor | np.ndarray) else alpha
    values = alpha if isinstance(alpha, Sequence) else [alpha]
    if not values:
        raise ValueError("alpha must hold at least one number, got an empty sequence")
    return [_checks.number("alpha", value) for value in values]


@dataclass(frozen=True)
class Policy:
    features: int
    alphas: list[float] | None
    solver: str
    precision: float  # the machine epsilon of the coarsest features

    def kinds(self, count: int, previous: Statistics | None) -> list[StatisticsClass]:
        """The summaries to try, in order."""
        is_factor = isinstance(previous, Factor)
        # A factor of a few rows is only those rows, and says nothing about the accuracy needed.
        needed_factor = isinstance(previous, Factor) and previous.count > self.features
        if self.solver == "qr" or count <= self.features or needed_factor:
            return [Factor]
        if self.solver == "cholesky":
            return [Moments, Factor] if is_factor else [Moments]
        searches_below_gram = self.alphas is None and self.precision <= EPS
        return [Factor] if searches_below_gram else [Moments, Factor]

    def may_gamble(self, count: int) -> bool:
        """Whether QR is so slow that a search had better try the Gram matrix's alphas first."""
        is_search = self.alphas is None and self.precision <= EPS and self.solver == "auto"
        return is_search and count > self.features and count * self.features**2 > _SLOW_QR

    def resolved_candidates(self, moments: Moments) -> Tensor:
        alphas = self.candidates(moments)
        if self.accepts(moments, float(alphas[0])):
            return alphas
        return alphas[alphas > solvers.rounding(moments, self.features) / _TOLERANCE_BELOW_FLOAT64]

    def confirms(self, moments: Moments, solution: solvers.Solution) -> bool:
        """Whether a search on `resolved_candidates` has found what QR's would.

        The alpha must be resolved, which puts it decades above any that was left out, and so must
        the error that chose it.
        """
        outputs = moments.squares()[self.features :]
        rounding = solvers.rounding(moments, self.features) * solution.weight.square().sum()
        rounding = (rounding + 8 * EPS * outputs.sum()) / (moments.count * len(outputs))
        is_measured = solution.errors is not None and rounding < 1e-3 * solution.errors.min()
        return bool(is_measured) and self.accepts(moments, solution.alpha)

    def candidates(self, statistics: Statistics) -> Tensor:
        if self.alphas is not None:
            return statistics.mean.new_tensor(self.alphas)
        alphas = solvers.automatic_alphas(statistics, self.features, self.precision)
        if isinstance(statistics, Factor):
            return alphas
        # Leave out what the Gram matrix cannot resolve. Two decades next to the features' own
        # rounding are no loss; beyond that, "auto" keeps the candidates and so turns to QR.
        resolved = solvers.rounding(statistics, self.features) / _TOLERANCE_BELOW_FLOAT64
        may_trim = self.solver == "cholesky" or resolved < 100 * alphas[0]
        return alphas[alphas > resolved] if may_trim and resolved < alphas[-1] else alphas

    def resolves(self, statistics: Statistics, alpha: float) -> bool:
        """Whether the weights for ``alpha`` are more than the Gram matrix's rounding."""
        if isinstance(statistics, Factor) or self.solver == "cholesky":
            return True
        return solvers.is_accurate(statistics, self.features, alpha, _TOLERANCE_BELOW_FLOAT64)

    def accepts(self, statistics: Statistics, alpha: float) -> bool:
        if isinstance(statistics, Factor):
            return True
        if self.solver == "cholesky":
            tolerance = math.inf  # it was asked for, so it only has to factorise
        elif self.precision > EPS:
            tolerance = _TOLERANCE_BELOW_FLOAT64
            # State-free moments have not seen the rounding that predictions will meet.
            alpha -= self.precision**2 * solvers.energy(statistics, self.features) / self.features
        elif statistics.count * self.features**2 > _SLOW_QR:
            tolerance = _TOLERANCE_WHEN_QR_IS_SLOW
        else:
            tolerance = _TOLERANCE
        return solvers.is_accurate(statistics, self.features, alpha, tolerance)
