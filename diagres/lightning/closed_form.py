"""The ridge fit as a Lightning module."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from diagres.lightning.base import Loaded, SequenceModule
from diagres.models import ESN, SequenceClassifier
from diagres.readouts.distributed import failing_together
from diagres.reservoirs import DiagonalReservoir


class ClosedFormModule(SequenceModule):
    """Fit an `ESN` or a `SequenceClassifier`, kept as ``model``, in one pass over a DataLoader.

    Use ``max_epochs=1``: every epoch starts afresh, and ends with the readout of a single process
    that had seen each sample once.

    Args:
        input_size: features at each step.
        output_size: outputs at each step, or the number of classes.
        hidden_size: reservoir units.
        task: "regression" or "classification".
        features: None, "square", "tanh" or "mixed".
        alpha: a number, a list to search, or "auto".
        solver: "auto", "cholesky" or "qr".
        washout: steps at the start of each sequence that are neither fitted nor scored.
        reservoir: further arguments of `DiagonalReservoir`.
        seed: of the reservoir.
    """

    def __init__(
        self,
        input_size: int,
        output_size: int,
        hidden_size: int = 500,
        task: str = "regression",
        features: str | None = None,
        alpha: float | list[float] | str = "auto",
        solver: str = "auto",
        washout: int = 0,
        reservoir: dict[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(output_size, task, washout)
        self.save_hyperparameters()
        states = DiagonalReservoir(input_size, hidden_size, seed=seed, **(reservoir or {}))
        build = SequenceClassifier if self.classifies else ESN
        self.model = build(states, output_size, features, alpha, solver)
        # DDP needs a parameter, and checkpoints need optimiser steps. This one affects nothing.
        self.placeholder = nn.Parameter(torch.zeros(1))
        self.automatic_optimization = False
        self._batches = 0
        self._is_pending = False
        self._failure: Exception | None = None

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        outputs = self.model(inputs.to(self.model.reservoir.dtype), lengths=lengths)
        return outputs if self.classifies else outputs[0]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.placeholder], lr=0.0)

    def on_train_epoch_start(self) -> None:
        self.model.readout.reset()
        self._batches = 0

    def training_step(self, batch: Loaded, batch_index: int) -> None:
        if batch_index != self._batches:
            raise ValueError(
                "a closed-form fit cannot resume in the middle of its pass; start it again"
            )
        self._batches, self._is_pending = self._batches + 1, True
        inputs, targets, lengths = self.without_padding(
            batch, batch_index, self.trainer.train_dataloader
        )
        try:
            if isinstance(self.model, ESN):
                self.model.partial_fit(
                    inputs, targets, None, self.washout, lengths, solve=False, progress=False
                )
            elif len(inputs):
                self.model.partial_fit(inputs, targets, lengths, solve=False)
        except (TypeError, ValueError) as error:
            if self.trainer.world_size == 1:
                raise
            self._failure = self._failure or error  # raised when all the processes next meet
        self.manual_backward(self.placeholder.sum() * 0)
        self.optimizers().step()  # type: ignore[union-attr]

    def on_validation_start(self) -> None:
        self._solve()

    def on_train_epoch_end(self) -> None:
        self._solve()

    def validation_step(self, batch: Loaded, batch_index: int) -> None:
        if not self.trainer.sanity_checking:  # which comes before the fit
            super().validation_step(batch, batch_index)

    def on_validation_epoch_end(self) -> None:
        if not self.trainer.sanity_checking:
            super().on_validation_epoch_end()

    def _solve(self) -> None:
        if not self._is_pending:
            return
        group = dist.group.WORLD if self.trainer.world_size > 1 else None
        with failing_together(group):
            if self._failure is not None:
                raise self._failure
        self.model.solve(group=group)
        self._is_pending = False
