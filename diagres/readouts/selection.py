"""Choose alphas by leaving data out: whole folds, or exactly one sample at a time."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from diagres.readouts import solvers
from diagres.readouts.statistics import EPS, Statistics, merge

# Of the alphas whose error is within this of the least, the largest is safest on unusual inputs.
_AS_GOOD = 1.1


class Selected(NamedTuple):
    weight: Tensor  # (features, outputs)
    bias: Tensor
    alphas: Tensor  # (outputs,)
    errors: Tensor  # (outputs,): the cross-validated mean squared error at those alphas


def across_folds(
    folds: Sequence[Statistics], features: int, candidates: Callable[[Statistics], Tensor]
) -> tuple[Statistics, Selected]:
    """Give each output the alpha that best predicts each fold from the rest; merge the folds."""

    def merged(parts: Sequence[Statistics | None]) -> Statistics:
        whole = functools.reduce(merge, parts)
        assert whole is not None
        return whole

    def readouts(statistics: Statistics, alphas: Tensor) -> tuple[Tensor, Tensor]:
        return solvers.RidgePath.from_statistics(statistics, features).readouts(alphas)

    whole = merged(folds)
    alphas = candidates(whole).sort(descending=True).values
    squares = [
        fold.count * solvers.errors_by_output(fold, *readouts(merged(rest), alphas))
        for index, fold in enumerate(folds)
        for rest in [[*folds[:index], *folds[index + 1 :]]]
    ]
    errors = torch.stack(squares).sum(0) / whole.count
    best = (errors <= _AS_GOOD * errors.amin(0)).int().argmax(0)
    weights, biases = readouts(whole, alphas)
    outputs = torch.arange(len(best), device=best.device)
    return whole, Selected(
        weights[best, :, outputs].T, biases[best, outputs], alphas[best], errors[best, outputs]
    )


class LeaveOneOut:
    """Weighted ridge regression, and each sample's exact prediction from all the others.

    The residual without sample i is its residual over ``1 - leverage[i]``. One decomposition of the
    smaller Gram matrix gives both for every alpha. All tensors are float64.
    """

    def __init__(self, features: Tensor, targets: Tensor, weights: Tensor) -> None:
        self._share = weights / weights.sum()
        self._root = weights.sqrt()[:, None]
        self._means = self._share @ features, self._share @ targets
        self._x = x = (features - self._means[0]).mul_(self._root)
        self._y = (targets - self._means[1]) * self._root
        self.targets = targets
        is_wide = len(x) <= x.shape[1]
        spectrum, vectors = torch.linalg.eigh(x @ x.T if is_wide else x.T @ x)
        keep = spectrum > EPS * max(x.shape) * spectrum[-1]
        self._spectrum = spectrum[keep]
        vectors = vectors[:, keep]
        self._left = vectors if is_wide else x @ (vectors / self._spectrum.sqrt())
        self._projected = self._left.T @ self._y

    def predictions(self, alpha: float) -> Tensor:
        kept = self._spectrum / (self._spectrum + alpha)
        residuals = (self._y - self._left @ (kept[:, None] * self._projected)) / self._root
        free = 1 - self._share - self._left.square() @ kept
        return self.targets - residuals / free.clamp(min=EPS)[:, None]

    def errors(self, alphas: Tensor, votes: Tensor) -> Tensor:
        """Mean squared errors, (alphas, outputs), with the samples weighted by ``votes``."""
        squares = ((self.predictions(a) - self.targets).square() for a in alphas.tolist())
        return torch.stack([votes @ square for square in squares]) / votes.sum()

    def solve(self, alphas: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weight and bias, with one alpha for each output."""
        weight = self._x.T @ (self._left @ (self._projected / (self._spectrum[:, None] + alphas)))
        return weight, self._means[1] - self._means[0] @ weight
