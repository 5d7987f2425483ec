"""Classify whole sequences from features pooled over time."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres import features as feature_maps
from diagres.models.sequences import Sequences, block_rows
from diagres.ops.lengths import Lengths, checked_lengths, valid_steps
from diagres.readouts.distributed import Group
from diagres.readouts.policy import Alpha
from diagres.readouts.ridge import Ridge
from diagres.reservoirs import Reservoir
from diagres_kernels.layout import last_valid

POOLINGS = ("mean", "max", "last")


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
        self.reservoir.check_sequence("inputs", inputs, self.reservoir.input_size)
        if inputs.ndim == 2:
            return self.forward(inputs[None], lengths)[0]
        batch, steps, _ = inputs.shape
        lengths = [steps] * batch if lengths is None else lengths
        lengths = checked_lengths(lengths, batch, steps, inputs.device)
        _check_not_empty(lengths)
        total, peak, last, _ = self._pool_block(inputs, None, lengths)
        return self.readout(self._join(total / lengths[:, None], peak, last))

    @torch.no_grad()
    def fit(
        self,
        sequences: Any,
        labels: Any,
        lengths: Lengths | None = None,
        validation: tuple[Any, Any] | None = None,
    ) -> Self:
        """Fit on a list or a padded batch of sequences, with one class index for each."""
        held_out = None if validation is None else self._examples(*validation, None)
        self.readout.fit(*self._examples(sequences, labels, lengths), held_out)
        return self

    @torch.no_grad()
    def partial_fit(
        self, sequences: Any, labels: Any, lengths: Lengths | None = None, *, solve: bool = True
    ) -> Self:
        """Add sequences to those seen so far. ``solve=False`` leaves the solution to `solve`."""
        self.readout.partial_fit(*self._examples(sequences, labels, lengths), solve=solve)
        return self

    def solve(self, *, group: Group = None) -> Self:
        """Solve from all that `partial_fit` has seen; with ``group``, on any of its processes."""
        self.readout.resolve(group=group)
        return self

    @torch.no_grad()
    def scores(self, sequences: Any, lengths: Lengths | None = None) -> Tensor:
        """Return (sequences, num_classes). Scores aim at 0 and 1, but are not probabilities."""
        self.readout.check_fitted()
        return self.readout(self.pool(sequences, lengths))

    def predict(self, sequences: Any, lengths: Lengths | None = None) -> Tensor:
        """Return one class index for each sequence."""
        return self.scores(sequences, lengths).argmax(-1)

    @torch.no_grad()
    def pool(self, sequences: Any, lengths: Lengths | None = None) -> Tensor:
        """Return the pooled features, (sequences, readout.in_features), in bounded memory."""
        reservoir = self.reservoir
        data = Sequences("sequences", sequences, reservoir.input_size, lengths)
        _check_not_empty(data.lengths)
        size = 8 * len(data) * (6 * self._width + reservoir.state_size)
        _checks.fits_in_memory("the pooled features", size, "use fewer sequences", reservoir.device)
        states = reservoir.starting_state(None, (len(data), reservoir.state_size))
        totals = states.new_zeros(len(data), self._width, dtype=torch.float64)
        peaks, lasts = torch.full_like(totals, -torch.inf), torch.zeros_like(totals)
        for block in data.blocks(block_rows(max(self._width, reservoir.state_size))):
            inputs, rows = data.read(block, reservoir.dtype, reservoir.device), block.indices
            _checks.finite("sequences", inputs)
            total, peak, last, states[rows] = self._pool_block(inputs, states[rows], block.lengths)
            totals[rows] += total
            peaks[rows], lasts[rows] = peaks[rows].maximum(peak), last.double()
        means = totals / data.lengths.to(totals)[:, None]
        pooled = self._join(means, peaks, lasts)
        _checks.finite("the pooled features", pooled)
        return pooled

    def settings(self) -> dict[str, Any]:
        names = ["reservoir", "num_classes", "features", "pooling"]
        return {name: getattr(self, name) for name in names} | self.readout.solver_settings()

    def _pool_block(
        self, inputs: Tensor, state: Tensor | None, lengths: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the features' sum, maximum and last value, and the final state."""
        states, final = self.reservoir(inputs, state, lengths)
        values = feature_maps.apply(self.features, self.reservoir, states)
        lengths = lengths.to(values.device)
        padding = ~valid_steps(lengths, inputs.shape[1])[..., None]
        total = values.masked_fill(padding, 0).sum(1, dtype=torch.float64)
        peak = values.masked_fill(padding, -torch.inf).amax(1)
        return total, peak, last_valid(values, values[:, 0], lengths), final

    def _join(self, *pooled: Tensor) -> Tensor:
        chosen = [pooled[POOLINGS.index(name)].to(self.reservoir.dtype) for name in self.pooling]
        return torch.cat(chosen, -1)

    def _examples(
        self, sequences: Any, labels: Any, lengths: Lengths | None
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


def _check_not_empty(lengths: Tensor) -> None:
    if (lengths < 1).any():
        raise ValueError(
            f"sequences must have at least one step; number {int(lengths.argmin())} has none"
        )
