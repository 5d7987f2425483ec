"""Ridge regression that learns one sample at a time, and may forget.

It minimises the squared errors, each discounted by ``forgetting`` for every later sample, plus a
penalty. Forgetting wears that penalty away too, and the weights would then grow without bound in
the directions that the data no longer excites. So the penalty is topped up as it fades.
"""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres.readouts.statistics import Factor
from diagres_kernels.rotations import packed_size

# The share of alpha at which the penalty is topped up. Each time costs as much as a third of a
# sample for every feature, so a higher share would make fast forgetting slow.
_LEAST_PENALTY = 0.25


@dataclass
class Learner:
    """The factor of the rows ``[1, features, targets]``, as `diagres_kernels.rotations` holds it.

    ``kernels`` is that module or its compiled twin. With a ``basis`` Q the penalty is
    ``|Q @ weight|²`` on the leading features. The bias has none.
    """

    alpha: float
    penalty_share: float  # how much of alpha is left
    scales: ndarray
    upper: ndarray
    outputs: int

    @classmethod
    def start(
        cls, kernels: ModuleType, alpha: float, guess: ndarray, basis: ndarray | None, features: int
    ) -> Self:
        """With no samples yet. Until the first one, every prediction is ``guess``, (outputs,)."""
        outputs = len(guess)
        upper = np.zeros(packed_size(1 + features, outputs))
        upper[features : features + outputs] = guess  # the end of the constant's row
        learner = cls(alpha, 0.0, np.zeros(1 + features), upper, outputs)
        learner._top_up(kernels, basis)
        return learner

    @property
    def has_learned(self) -> bool:
        """Only a sample puts weight on the constant."""
        return bool(self.scales[0])

    def copy(self) -> "Learner":
        return Learner(
            self.alpha, self.penalty_share, self.scales.copy(), self.upper.copy(), self.outputs
        )

    def add_summary(self, kernels: ModuleType, factor: Factor) -> None:
        """Learn the samples of an earlier fit."""
        mean = np.r_[1.0, factor.mean.numpy(force=True)]
        centred = np.pad(factor.root.numpy(force=True), ((0, 0), (1, 0)))
        rows = np.vstack([math.sqrt(factor.count) * mean, centred])
        kernels.absorb(self.upper, self.scales, np.ascontiguousarray(rows), 1.0, 1.0)

    def learn(
        self, kernels: ModuleType, rows: ndarray, forgetting: float, basis: ndarray | None
    ) -> ndarray:
        """Predict each row from those before it, and then learn it, unless a target is NaN.

        The rows are overwritten.
        """
        predictions = []
        start = 0
        for stop, targets in enumerate(rows[:, -self.outputs :].tolist(), 1):
            if not any(map(math.isnan, targets)):
                self.penalty_share *= forgetting
            is_faded = self.penalty_share < _LEAST_PENALTY
            if is_faded or stop == len(rows):
                part = rows[start:stop]
                predictions.append(kernels.absorb(self.upper, self.scales, part, 1.0, forgetting))
                start = stop
            if is_faded:
                self._top_up(kernels, basis)
        return predictions[0] if len(predictions) == 1 else np.concatenate(predictions)

    def readout(self, kernels: ModuleType) -> ndarray:
        """The bias, and then the weight: (1 + features, outputs)."""
        return kernels.solve(self.upper, len(self.scales), self.outputs)

    def to_bytes(self) -> Tensor:
        """Raw bytes, which no change of a ``state_dict``'s precision can round."""
        numbers = np.r_[self.alpha, self.penalty_share, self.scales, self.upper]
        return torch.from_numpy(numbers.astype("<f8").view(np.uint8))

    @classmethod
    def from_bytes(cls, stored: Tensor, features: int, outputs: int) -> Self:
        shape = (8 * (2 + 1 + features + packed_size(1 + features, outputs)),)
        if stored.dtype != torch.uint8 or stored.shape != shape:
            raise ValueError(
                f"what fit_online stored must be uint8 of shape {shape} for this readout, got "
                f"{stored.dtype} of shape {tuple(stored.shape)}"
            )
        numbers = stored.to("cpu", copy=True).numpy().view("<f8").astype(np.float64)
        (alpha, penalty), scales, upper = np.split(numbers, [2, 2 + 1 + features])
        return cls(float(alpha), float(penalty), scales, upper, outputs)

    def _top_up(self, kernels: ModuleType, basis: ndarray | None) -> None:
        """A penalty is a row for each feature, with no constant and with targets of zero."""
        features = len(self.scales) - 1
        rows = np.eye(features, 1 + features + self.outputs, k=1)
        if basis is not None:
            rows[: len(basis), 1 : 1 + len(basis)] = basis
        kernels.absorb(self.upper, self.scales, rows, self.alpha * (1 - self.penalty_share), 1.0)
        self.penalty_share = 1.0
