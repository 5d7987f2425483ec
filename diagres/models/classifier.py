"""Classify whole sequences from features pooled over time."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres import features as feature_maps
from diagres._engine.pooling import POOLINGS, Pooling
from diagres._engine.sequences import Sequences
from diagres._precision import exact
from diagres._types import Array, Data, Settings
from diagres.ops.lengths import Lengths, checked_lengths
from diagres.readouts.distributed import Group
from diagres.readouts.policy import Alpha
from diagres.readouts.ridge import Ridge
from diagres.reservoirs import Reservoir


class SequenceClassifier(nn.Module):
    """Ridge regression from pooled features to one-hot labels.

    Args:
        features, gain: as in `ESN`.
        alpha, solver: as in `Ridge`.
        pooling: any of "mean", "max" and "last". The mean alone loses an oscillation's amplitude.

    Example:
        >>> from diagres import DiagonalReservoir
        >>> waves = [torch.sin((0.2, 0.9)[i % 2] * torch.arange(50 + i)) for i in range(10)]
        >>> classifier = SequenceClassifier(DiagonalReservoir(1, 20, seed=0), 2)
        >>> classifier.fit(waves, [0, 1] * 5).predict(waves[:3])
        tensor([0, 1, 0])
    """

    def __init__(
        self,
        reservoir: Reservoir,
        num_classes: int,
        features: str | nn.Module | None = "tanh",
        alpha: Alpha = "auto",
        solver: str = "auto",
        *,
        pooling: str | Sequence[str] = POOLINGS,
        gain: float | None = None,
    ) -> None:
        super().__init__()
        self.reservoir = reservoir
        self.features, self._width = feature_maps.resolve(features, reservoir, gain)
        self.num_classes = _checks.integer("num_classes", num_classes, 2)
        names = [pooling] if isinstance(pooling, str) else list(pooling) or [""]
        self.pooling = [_checks.choice("pooling", name, POOLINGS) for name in names]
        width, device, dtype = self._width * len(names), reservoir.device, reservoir.dtype
        self.readout = Ridge(width, num_classes, alpha, solver, device=device, dtype=dtype)

    def forward(self, inputs: Tensor, lengths: Lengths | None = None) -> Tensor:
        """Return the scores, (batch, num_classes), of a padded batch, differentiably."""
        self.reservoir._check_sequence("inputs", inputs, self.reservoir.input_size)
        if inputs.ndim == 2:
            return self.forward(inputs[None], lengths)[0]
        batch, steps, _ = inputs.shape
        lengths = [steps] * batch if lengths is None else lengths
        lengths = checked_lengths(lengths, batch, steps, inputs.device)
        return self.readout(self._pooling.of_batch(inputs, lengths))

    @torch.no_grad()
    def fit(
        self,
        sequences: Data,
        labels: Array,
        lengths: Lengths | None = None,
        validation: tuple[Data, Array] | None = None,
    ) -> Self:
        """Fit on a list or a padded batch of sequences, with one class index for each."""
        held_out = None if validation is None else self._examples(*validation, None)
        self.readout.fit(*self._examples(sequences, labels, lengths), held_out)
        return self

    @torch.no_grad()
    def partial_fit(
        self, sequences: Data, labels: Array, lengths: Lengths | None = None, *, solve: bool = True
    ) -> Self:
        """Add sequences to those seen so far. ``solve=False`` leaves the solution to `solve`."""
        self.readout.partial_fit(*self._examples(sequences, labels, lengths), solve=solve)
        return self

    def solve(self, *, group: Group = None) -> Self:
        """Solve from all that `partial_fit` has seen; with ``group``, on any of its processes."""
        self.readout.solve(group=group)
        return self

    @torch.no_grad()
    def scores(self, sequences: Data, lengths: Lengths | None = None) -> Tensor:
        """Return (sequences, num_classes). Scores aim at 0 and 1, but are not probabilities."""
        self.readout._check_fitted()
        return self.readout(self.pool(sequences, lengths))

    def predict(self, sequences: Data, lengths: Lengths | None = None) -> Tensor:
        """Return one class index for each sequence."""
        return self.scores(sequences, lengths).argmax(-1)

    def pool(self, sequences: Data, lengths: Lengths | None = None) -> Tensor:
        """Return the pooled features, (sequences, readout.in_features), in bounded memory."""
        data = Sequences("sequences", sequences, self.reservoir.input_size, lengths)
        with exact(self.reservoir.device):
            return self._pooling.of_sequences(data)

    def settings(self) -> Settings:
        names = ["reservoir", "num_classes", "features", "pooling"]
        return {name: getattr(self, name) for name in names} | self.readout._solver_settings()

    @property
    def _pooling(self) -> Pooling:
        return Pooling(self.reservoir, self.features, self._width, self.pooling)

    def _examples(
        self, sequences: Data, labels: Array, lengths: Lengths | None
    ) -> tuple[Tensor, Tensor]:
        indices = labels.numpy(force=True) if isinstance(labels, Tensor) else np.asarray(labels)
        if indices.dtype.kind not in "biu":
            raise TypeError(f"labels must be integer class indices, got {indices.dtype}")
        if len(bad := indices[(indices < 0) | (indices >= self.num_classes)]):
            raise ValueError(f"labels must lie between 0 and {self.num_classes - 1}, got {bad[0]}")
        pooled = self.pool(sequences, lengths)
        if indices.shape != (len(pooled),):
            raise ValueError(f"labels must have shape ({len(pooled)},), got {indices.shape}")
        classes = torch.from_numpy(indices.astype(np.int64))
        return pooled, nn.functional.one_hot(classes, self.num_classes).double()
