"""What the Lightning modules share: the batch format, metrics, and the sampler's padding."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torchmetrics
from lightning import LightningModule
from torch import Tensor
from torch.utils.data import DistributedSampler

from diagres import _checks
from diagres.ops.lengths import valid_steps

Loaded = Sequence[Tensor]  # what a loader yields


class Batch(NamedTuple):
    """A loader yields (inputs, targets) or (inputs, targets, lengths).

    Inputs are (batch, time, input_size). Targets are (batch, time, output_size), with NaN where
    there is none, or class indices (batch,).
    """

    inputs: Tensor
    targets: Tensor
    lengths: Tensor | None = None

    def first(self, count: int) -> "Batch":
        lengths = None if self.lengths is None else self.lengths[:count]
        return Batch(self.inputs[:count], self.targets[:count], lengths)


class SequenceModule(LightningModule):
    """Logs ``val_rmse`` and ``val_nrmse``, or ``val_accuracy``; and the same for ``test``.

    A subclass implements ``forward(inputs, lengths)``.
    """

    def __init__(self, output_size: int, task: str, washout: int) -> None:
        super().__init__()
        self.classifies = (
            _checks.choice("task", task, ("regression", "classification")) != "regression"
        )
        self.washout = _checks.integer("washout", washout, 0)
        self.metrics = torch.nn.ModuleDict(
            {stage: self._new_metrics(output_size, f"{stage}_") for stage in ("val", "test")}
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning loads weights before it applies "64-true", which would round them on the way.
        if any(
            t.dtype == torch.float64
            for name, t in checkpoint["state_dict"].items()
            if "weight" in name
        ):
            self.double()

    def validation_step(self, batch: Loaded, batch_index: int) -> None:
        self._measure("val", self.without_padding(batch, batch_index, self.trainer.val_dataloaders))

    def test_step(self, batch: Loaded, batch_index: int) -> None:
        self._measure(
            "test", self.without_padding(batch, batch_index, self.trainer.test_dataloaders)
        )

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def predict_step(self, batch: Loaded | Tensor) -> Tensor:
        if isinstance(batch, Tensor):
            return self(batch)
        return self(batch[0], batch[2] if len(batch) > 2 else None)

    def scored(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the outputs and targets that count: no washout, padding or missing target."""
        outputs, targets = self(batch.inputs, batch.lengths), batch.targets
        if self.classifies:
            return outputs, targets
        if targets.shape != outputs.shape:
            raise ValueError(
                f"targets must have shape {tuple(outputs.shape)}, got {tuple(targets.shape)}"
            )
        keep = ~targets.isnan().any(-1)
        keep[:, : self.washout] = False
        if batch.lengths is not None:
            keep &= valid_steps(batch.lengths, keep.shape[1])
        return outputs[keep], targets[keep]

    def without_padding(self, batch: Loaded, batch_index: int, loader: object) -> Batch:
        """Drop the samples that a DistributedSampler repeats to make the shares equal.

        It deals a list of indices round the processes, and the repeats come at that list's end.
        """
        whole = Batch(*batch)
        loader = loader[0] if isinstance(loader, list | tuple) else loader
        batches = getattr(loader, "batch_sampler", None)
        sampler = getattr(batches, "sampler", getattr(loader, "sampler", None))
        if not isinstance(sampler, DistributedSampler):
            return whole
        own = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
        return whole.first(max(0, own - batch_index * getattr(batches, "batch_size", 1)))

    def _new_metrics(self, output_size: int, prefix: str) -> torchmetrics.MetricCollection:
        metrics: dict[str, Any]
        if self.classifies:
            metrics = {"accuracy": torchmetrics.Accuracy("multiclass", num_classes=output_size)}
        else:
            metrics = {
                "rmse": torchmetrics.MeanSquaredError(squared=False),
                "nrmse": torchmetrics.RelativeSquaredError(output_size, squared=False),
            }
        collection = torchmetrics.MetricCollection(metrics, prefix=prefix, compute_groups=False)
        return collection.set_dtype(torch.float64)

    def _measure(self, stage: str, batch: Batch) -> None:
        outputs, targets = self.scored(batch)
        metrics: Any = self.metrics[stage]
        metrics.update(outputs.double(), targets if self.classifies else targets.double())

    def _log_metrics(self, stage: str) -> None:
        metrics: Any = self.metrics[stage]
        # `compute` has merged the processes already, so syncing the log changes nothing.
        self.log_dict(metrics.compute(), prog_bar=True, sync_dist=True)
        metrics.reset()
