"""Classify whole sequences from features pooled over time."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres import features as feature_maps
from diagres._arrays import Names
from diagres._engine import identity
from diagres._engine.pooling import POOLINGS, Pooling
from diagres._engine.sequences import Sequences, block_rows
from diagres._engine.wiring import job_of
from diagres._modules import must_call_forward
from diagres._precision import check_can_fit, exact, full_precision
from diagres._types import Array, Data, Settings
from diagres.ops.lengths import Lengths, checked_lengths
from diagres.readouts.distributed import Group, failing_together, merge_across
from diagres.readouts.notes import Notes
from diagres.readouts.policy import Alpha
from diagres.readouts.ridge import Ridge
from diagres.readouts.statistics import Statistics
from diagres.reservoirs import Reservoir

Validation = tuple[Data, Array] | tuple[Data, Array, Lengths | None]


class SequenceClassifier(nn.Module):
    """Ridge regression from pooled features to one-hot labels.

    For accuracy with no tuning, take `diagres.estimators.ReservoirClassifier` instead.

    Args:
        reservoir: any of diagres's reservoirs.
        num_classes: at least 2.
        features: as in `ESN`.
        alpha: as in `Ridge`.
        solver: as in `Ridge`.
        pooling: any of "mean", "max" and "last". The mean alone loses an oscillation's amplitude.
        gain: as in `ESN`.

    Examples:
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
        width = self._width * len(names)
        device = reservoir.device
        dtype = reservoir.dtype
        self.readout = Ridge(width, num_classes, alpha, solver, device=device, dtype=dtype)

    def forward(self, inputs: Tensor, lengths: Lengths | None = None) -> Tensor:
        """Return the scores, (batch, num_classes), of a padded batch, differentiably.

        Args:
            inputs: (batch, time, input_size).
            lengths: (batch,), of the sequences in a padded batch.
        """
        self.reservoir._check_sequence("inputs", inputs, self.reservoir.input_size)
        if inputs.ndim == 2:  # by this class's own method, or a subclass's would apply twice
            return SequenceClassifier.forward(self, inputs[None], lengths)[0]
        batch, steps, _ = inputs.shape
        lengths = torch.full((batch,), steps, device="cpu") if lengths is None else lengths
        lengths = checked_lengths(lengths, batch, steps, inputs.device, allow_empty=False)
        with full_precision(inputs.device):
            return self.readout(self._pooling.of_batch(inputs, lengths))

    def fit(
        self,
        sequences: Data,
        labels: Array,
        lengths: Lengths | None = None,
        validation: Validation | None = None,
    ) -> Self:
        """Fit on a list or a padded batch of sequences, with one class index for each.

        ``validation``, (sequences, labels) or (sequences, labels, lengths), chooses alpha.

        Args:
            sequences: a list of (time, input_size), or a padded batch.
            labels: (sequences,), class indices from 0.
            lengths: (batch,), of the sequences in a padded batch.
        """
        data = self._sequences(sequences, lengths, None)
        held_out = self._held_out(validation, data.names)
        self._learn(data, labels, validation=held_out)
        return self

    def partial_fit(
        self, sequences: Data, labels: Array, lengths: Lengths | None = None, *, solve: bool = True
    ) -> Self:
        """Add sequences to those seen so far. ``solve=False`` leaves the solution to `solve`.

        Args:
            sequences: a list of (time, input_size), or a padded batch.
            labels: (sequences,), class indices from 0.
            lengths: (batch,), of the sequences in a padded batch.
        """
        data = self._sequences(sequences, lengths, self.readout._notes.input_names)
        self._learn(data, labels, resume=True, solve=solve)
        return self

    def solve(self, validation: Validation | None = None, *, group: Group = None) -> Self:
        """Solve from all that `partial_fit` has seen; with ``group``, on any of its processes.

        Args:
            validation: (sequences, labels) or (sequences, labels, lengths) that choose alpha.
        """
        parts = self._pooling.identity()
        readout = self.readout
        identity.check_same_on_all(parts, readout, group)
        with failing_together(group):
            held_out = self._held_out(validation, readout._notes.input_names)
        columns = readout.in_features + self.num_classes
        held_out = merge_across(held_out, columns, self.reservoir.device, group)
        readout._solve_stored(held_out, None, group)
        identity.warn_if_other_source(readout, identity.source_digest(parts))
        return self

    @torch.no_grad()
    def scores(self, sequences: Data, lengths: Lengths | None = None) -> Tensor:
        """Return (sequences, num_classes). Scores aim at 0 and 1, but are not probabilities.

        They are what calling the model gives, so hooks and a subclass's `forward` apply.

        Args:
            sequences: a list of (time, input_size), or a padded batch.
            lengths: (batch,), of the sequences in a padded batch.
        """
        self.readout._check_fitted()
        if must_call_forward(self, SequenceClassifier, "scores"):
            data = self._sequences(sequences, lengths, self.readout._notes.input_names)
            return self._scores_by_calling(data)
        return self.readout(self.pool(sequences, lengths))

    def predict(self, sequences: Data, lengths: Lengths | None = None) -> Tensor:
        """Return one class index for each sequence.

        Args:
            sequences: a list of (time, input_size), or a padded batch.
            lengths: (batch,), of the sequences in a padded batch.
        """
        return self.scores(sequences, lengths).argmax(-1)

    def pool(self, sequences: Data, lengths: Lengths | None = None) -> Tensor:
        """Return the pooled features, (sequences, readout.in_features), in bounded memory.

        Args:
            sequences: a list of (time, input_size), or a padded batch.
            lengths: (batch,), of the sequences in a padded batch.
        """
        data = self._sequences(sequences, lengths, self.readout._notes.input_names)
        with exact(self.reservoir.device):
            return self._pooling.of_sequences(data)

    def settings(self) -> Settings:
        names = ["reservoir", "num_classes", "features", "pooling"]
        return {name: getattr(self, name) for name in names} | self.readout._solver_settings()

    @property
    def _pooling(self) -> Pooling:
        return Pooling(self.reservoir, self.features, self._width, self.pooling)

    def _sequences(self, sequences: Data, lengths: Lengths | None, names: Names) -> Sequences:
        data = Sequences("sequences", sequences, self.reservoir.input_size, lengths, names)
        data.warn_if_single_steps()
        return data

    def _scores_by_calling(self, data: Sequences) -> Tensor:
        """`forward` takes whole sequences, so each call gets as many as fit in a block."""
        reservoir = self.reservoir
        if not len(data):
            return self.readout.bias.new_zeros(0, self.num_classes)
        data.check_not_empty()
        rows = block_rows(max(self._width, reservoir.state_size), reservoir.device)
        at_once = max(1, rows // int(data.lengths.max()))
        scores = []
        for indices in torch.arange(len(data), device="cpu").split(at_once):
            part = data.subset(indices)
            inputs = part.padded(reservoir.dtype, reservoir.device)
            _checks.finite("sequences", inputs)
            scores.append(self(inputs, part.lengths))
        return torch.cat(scores)

    def _learn(
        self,
        data: Sequences,
        labels: Array,
        *,
        resume: bool = False,
        solve: bool = True,
        validation: Statistics | None = None,
    ) -> None:
        readout = self.readout
        digest = identity.source_digest(self._pooling.identity())
        is_first = not resume or readout.statistics is None
        if resume:
            identity.check_same_source(readout, digest)
        notes = Notes(source=digest, input_names=data.names)
        x, y = self._examples(data, labels)
        with job_of(self.reservoir, data.total_steps):
            readout._fit_samples(x, y, notes, resume=resume, solve=solve, validation=validation)
            if is_first and len(data):
                with exact(self.reservoir.device):
                    self._pooling.warn_if_saturated(data)

    def _held_out(self, validation: Validation | None, names: Names) -> Statistics | None:
        if validation is None:
            return None
        sequences, labels, lengths = _checks.validation(validation)
        examples = self._examples(self._sequences(sequences, lengths, names), labels)
        return self.readout._held_out(examples, Notes())

    def _examples(self, data: Sequences, labels: Array) -> tuple[Tensor, Tensor]:
        check_can_fit(self.reservoir.device)
        indices = (
            labels.detach().to("cpu", copy=True).numpy()
            if isinstance(labels, Tensor)
            else np.asarray(labels)
        )
        if indices.dtype.kind not in "biu":
            raise TypeError(f"labels must be integer class indices, got {indices.dtype}")
        if len(bad := indices[(indices < 0) | (indices >= self.num_classes)]):
            raise ValueError(f"labels must lie between 0 and {self.num_classes - 1}, got {bad[0]}")
        with exact(self.reservoir.device):
            pooled = self._pooling.of_sequences(data)
        if indices.shape != (len(pooled),):
            raise ValueError(f"labels must have shape ({len(pooled)},), got {indices.shape}")
        classes = torch.from_numpy(indices.astype(np.int64))
        return pooled, nn.functional.one_hot(classes, self.num_classes).to(
            pooled.device, torch.float64
        )
