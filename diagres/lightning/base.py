"""What the Lightning modules share: metrics, precision, and the scaling of their data."""

import copy
from typing import Any

import torch
import torchmetrics
from lightning import LightningModule
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from diagres import _checks
from diagres._precision import widest_dtype
from diagres.lightning import batches
from diagres.lightning.batches import Batch, Loaded
from diagres.lightning.classes import ClassificationData
from diagres.lightning.data import SeriesData
from diagres.ops.lengths import valid_steps

_SCALING = "data_scaling"  # its key in a checkpoint


class SequenceModule(LightningModule):
    """Logs ``val_rmse`` and ``val_nrmse``, or ``val_accuracy``; and the same for ``test``.

    A subclass implements ``forward(inputs, lengths)``. The module remembers how diagres's data
    modules scaled its training data, and has them scale all later data in the same way.
    """

    _scaling: dict[str, Tensor] | None = None

    def __init__(self, output_size: int, task: str, washout: int) -> None:
        super().__init__()
        self.classifies = (
            _checks.choice("task", task, ("regression", "classification")) != "regression"
        )
        self.washout = _checks.integer("washout", washout, 0)
        self.metrics = torch.nn.ModuleDict(
            {stage: self._new_metrics(output_size, f"{stage}_") for stage in ("val", "test")}
        )

    def setup(self, stage: str) -> None:
        if stage != "fit":
            self._share_scaling()

    def on_train_start(self) -> None:
        self._scaling = self._scaling_of_data()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_SCALING] = self._scaling

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._scaling = checkpoint.get(_SCALING)
        self._share_scaling()
        # Lightning loads weights before it applies "64-true", which would round them on the way.
        trainer = self._trainer
        trains_narrower = trainer and trainer.state.fn == "fit" and trainer.precision != "64-true"
        weights = (t for name, t in checkpoint["state_dict"].items() if "weight" in name)
        if not trains_narrower and any(t.dtype == torch.float64 for t in weights):
            self.double()

    def transfer_batch_to_device(
        self, batch: Loaded, device: torch.device, dataloader_idx: int
    ) -> Loaded:
        def narrowed(tensor: Tensor) -> Tensor:  # Apple's GPUs have no float64
            return tensor.to(widest_dtype(device)) if tensor.dtype == torch.float64 else tensor

        batch = apply_to_collection(batch, Tensor, narrowed)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def validation_step(self, batch: Loaded, batch_index: int, dataloader_idx: int = 0) -> None:
        self._measure("val", batch, batch_index, dataloader_idx)

    def test_step(self, batch: Loaded, batch_index: int, dataloader_idx: int = 0) -> None:
        self._measure("test", batch, batch_index, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def predict_step(self, batch: Loaded, batch_index: int = 0, dataloader_idx: int = 0) -> Tensor:
        inputs, _, lengths = batches.parts(batch)
        return self(inputs, lengths)

    def scored(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the outputs and targets that count: no washout, padding or missing target."""
        outputs = self(batch.inputs, batch.lengths)
        targets = batch.targets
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
        """Read a batch, less the samples that the loader has given before."""
        first_loader = batches.each_loader(loader)[0]
        return batches.without_repeats(batches.with_targets(batch), batch_index, first_loader)

    def _scaled_data(self) -> SeriesData | ClassificationData | None:
        data = getattr(self._trainer, "datamodule", None)
        return data if isinstance(data, SeriesData | ClassificationData) else None

    def _scaling_of_data(self) -> dict[str, Tensor] | None:
        return None if (data := self._scaled_data()) is None else data.state_dict()

    def _share_scaling(self) -> None:
        if self._scaling and (data := self._scaled_data()) is not None:
            data.load_state_dict(self._scaling)

    def _new_metrics(self, output_size: int, prefix: str) -> torchmetrics.MetricCollection:
        metrics: dict[str, Any]
        if self.classifies:
            metrics = {"accuracy": torchmetrics.Accuracy("multiclass", num_classes=output_size)}
        else:
            metrics = {
                "rmse": torchmetrics.MeanSquaredError(squared=False),
                "nrmse": torchmetrics.RelativeSquaredError(output_size, squared=False),
            }
        return torchmetrics.MetricCollection(metrics, prefix=prefix, compute_groups=False)

    def _metrics_by_loader(self, stage: str) -> list[tuple[object, Any]]:
        loaders = batches.each_loader(getattr(self.trainer, f"{stage}_dataloaders"))
        names = [stage, *(f"{stage}_{index}" for index in range(1, len(loaders)))]
        for name in names:
            if name not in self.metrics:
                self.metrics[name] = copy.deepcopy(self.metrics[stage])
        return [(loader, self.metrics[name]) for loader, name in zip(loaders, names, strict=True)]

    def _measure(self, stage: str, loaded: Loaded, batch_index: int, loader_index: int) -> None:
        loader, metrics = self._metrics_by_loader(stage)[loader_index]
        outputs, targets = self.scored(self.without_padding(loaded, batch_index, loader))
        dtype = widest_dtype(outputs.device)
        if batch_index == 0:  # an interrupted pass may have left sums behind
            metrics.set_dtype(dtype).reset()
        metrics.update(outputs.to(dtype), targets if self.classifies else targets.to(dtype))

    def _log_metrics(self, stage: str) -> None:
        by_loader = self._metrics_by_loader(stage)
        for index, (_, metrics) in enumerate(by_loader):
            suffix = f"/dataloader_idx_{index}" if len(by_loader) > 1 else ""
            values = {name + suffix: value for name, value in metrics.compute().items()}
            # `compute` has merged the processes already, so syncing the log changes nothing.
            self.log_dict(values, prog_bar=True, sync_dist=True, add_dataloader_idx=False)
            metrics.set_dtype(torch.float32).reset()  # so that the module can go to any device


class GradientModule(SequenceModule):
    """Trains on the cross-entropy or the mean squared error, and logs it as ``train_loss``."""

    def training_step(self, batch: Loaded) -> Tensor:
        scored = [self.scored(batches.with_targets(part)) for part in batches.each_batch(batch)]
        outputs, targets = (torch.cat(parts) for parts in zip(*scored, strict=True))
        outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        if self.classifies:
            loss = nn.functional.cross_entropy(outputs, targets)
        else:  # a batch may hold no target at all
            loss = (outputs - targets.to(outputs.dtype)).square().sum() / max(1, targets.numel())
        self.log("train_loss", loss, prog_bar=True)
        return loss
