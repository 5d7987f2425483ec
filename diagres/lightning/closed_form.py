"""The ridge fit as a Lightning module."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from diagres._precision import widest_dtype
from diagres.lightning import batches
from diagres.lightning.base import SequenceModule
from diagres.lightning.batches import Batch, Loaded
from diagres.models import ESN, SequenceClassifier
from diagres.readouts.distributed import failing_together
from diagres.reservoirs import DiagonalReservoir


@dataclass
class _Pass:
    """An epoch so far. It works on a copy, which hands its readout over only once it is solved."""

    model: ESN | SequenceClassifier
    is_pending: bool = True  # it has seen data that the module's own model has not
    is_complete: bool = False
    failure: Exception | None = None  # raised when all the processes next meet


class ClosedFormModule(SequenceModule):
    """Fit an `ESN` or a `SequenceClassifier`, kept as ``model``, in one pass over a DataLoader.

    Use ``max_epochs=1``: every epoch starts afresh, and ends with the readout of a single process
    that had seen each sample once. A pass that fails or is interrupted leaves ``model`` as it was.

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
        alpha_from_validation: choose among the alphas on the validation loader, which is read into
            memory, in place of cross-validation. The ``val_`` metrics are then optimistic.

    Examples:
        >>> ClosedFormModule(1, 1, 50, features="mixed").model.readout.in_features
        50
    """

    _pass: "_Pass | None" = None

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
        alpha_from_validation: bool = False,
    ) -> None:
        super().__init__(output_size, task, washout)
        self.save_hyperparameters()
        states = DiagonalReservoir(input_size, hidden_size, seed=seed, **(reservoir or {}))
        build = SequenceClassifier if self.classifies else ESN
        self.model = build(states, output_size, features, alpha, solver)
        # DDP needs a parameter, and checkpoints need optimiser steps. This one affects nothing.
        self.placeholder = nn.Parameter(torch.zeros(1))
        self.automatic_optimization = False

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        outputs = self.model(inputs.to(self.model.reservoir.dtype), lengths=lengths)
        return outputs if self.classifies else outputs[0]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.placeholder], lr=0.0)

    def on_train_start(self) -> None:
        self._pass = None  # and the scaling stays the old model's until there is a new one

    def on_train_epoch_start(self) -> None:
        self._pass = None

    def training_step(self, batch: Loaded, batch_index: int) -> None:
        loaders = batches.each_loader(self.trainer.train_dataloader)
        if (current := self._pass) is None:
            model = copy.deepcopy(self.model)
            model.readout.reset()
            is_wide = widest_dtype(self.device) == torch.float64
            current = self._pass = _Pass(model if is_wide else model.cpu())
            if batch_index:  # resumed in mid-pass, where Lightning cannot say what was seen
                for whole in self._read_whole(loaders):
                    self._add(current, whole)
                current.is_complete = True
        if not current.is_complete:
            for part, loader in zip(batches.each_batch(batch), loaders, strict=True):
                self._add(current, self.without_padding(part, batch_index, loader))
        self.manual_backward(self.placeholder.sum() * 0)
        self.optimizers().step()  # type: ignore[union-attr]
        if self.trainer.is_last_batch:  # callbacks come before the module's own end of the epoch
            self._solve()

    def on_validation_start(self) -> None:
        self._solve()

    def on_train_epoch_end(self) -> None:
        self._solve()
        self._pass = None

    def validation_step(self, batch: Loaded, batch_index: int, dataloader_idx: int = 0) -> None:
        if not self.trainer.sanity_checking:  # which comes before the fit
            super().validation_step(batch, batch_index, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        if not self.trainer.sanity_checking:
            super().on_validation_epoch_end()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """In mid-pass, save the readout of the data seen so far."""
        before = self.model.readout, self._scaling
        if self._solve() and self._pass:
            checkpoint["state_dict"] = self.state_dict()
            self._pass.is_pending = True
        super().on_save_checkpoint(checkpoint)
        self.model.readout, self._scaling = before

    def _add(self, current: _Pass, batch: Batch) -> None:
        inputs, targets, lengths = batch
        model = current.model
        current.is_pending = True
        try:
            if isinstance(model, ESN):
                model.partial_fit(
                    inputs, targets, None, self.washout, lengths, solve=False, progress=False
                )
            elif len(inputs):
                model.partial_fit(inputs, targets, lengths, solve=False)
        except (TypeError, ValueError) as error:
            if self.trainer.world_size == 1:
                raise
            current.failure = current.failure or error

    def _solve(self) -> bool:
        """Give the model the readout of the running pass; return whether there was one to give."""
        state = self.trainer.state
        current = self._pass
        if not (current and current.is_pending and (state.fn, state.status) == ("fit", "running")):
            return False
        group = dist.group.WORLD if self.trainer.world_size > 1 else None
        with failing_together(group):
            if current.failure is not None:
                raise current.failure
            validation = self._validation() if self.hparams.get("alpha_from_validation") else None
        if isinstance(current.model, ESN):
            current.model.solve(validation, self.washout, group=group)
        else:
            current.model.solve(validation, group=group)
        self.model.readout = copy.deepcopy(current.model.readout).to(self.device)
        self._scaling = self._scaling_of_data()
        current.is_pending = False
        return True

    def _validation(self) -> tuple[list[Tensor], Any]:
        if not self.trainer.val_dataloaders:
            raise ValueError("alpha_from_validation needs a validation loader that runs each epoch")
        inputs = []
        targets = []
        for batch in self._read_whole(batches.each_loader(self.trainer.val_dataloaders)):
            ends = [None] * len(batch.inputs) if batch.lengths is None else batch.lengths.tolist()
            for x, y, end in zip(batch.inputs, batch.targets, ends, strict=True):
                inputs.append(x[:end])
                targets.append(int(y) if self.classifies else y[:end])
        return inputs, targets

    def _read_whole(self, loaders: list[Any]) -> Iterator[Batch]:
        for loader in loaders:
            for index, loaded in enumerate(loader):
                yield self.without_padding(loaded, index, loader)
