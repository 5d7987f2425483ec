"""Data modules for one long series: split in time, scaled on the training part, cut in windows."""

from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from diagres import _checks
from diagres._modules import to_float64
from diagres._precision import converted
from diagres._types import Array
from diagres.data import read_series, tasks
from diagres.lightning._loader import loader, mark_changed

_SCALING = ("input_mean", "input_scale", "target_mean", "target_scale")
TASKS = ("mso", "mackey_glass", "narma", "lorenz", "rossler", "delay_recall", "laser")


class Windows(Dataset[tuple[Tensor, Tensor]]):
    """Steps ``start`` to ``stop`` in windows, each led by a washout that has NaN targets.

    Every target is in exactly one window. The last window is padded with NaN targets.
    """

    def __init__(self, inputs: Tensor, targets: Tensor, steps: range, washout: int) -> None:
        self.inputs = inputs
        self.targets = targets
        self.steps = steps
        self.washout = washout

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        start = self.steps[index]
        window = self.steps.step
        stop = min(start + window, self.steps.stop)
        after = window - (stop - start)
        pad = torch.nn.functional.pad
        inputs = pad(self.inputs[start - self.washout : stop], (0, 0, 0, after))
        return inputs, pad(self.targets[start:stop], (0, 0, self.washout, after), value=torch.nan)


class SeriesData(LightningDataModule):
    """Aligned inputs and targets, (time, features). Predictions cover the test part.

    Args:
        inputs: the input series.
        targets: the target series, with NaN where there is none.
        fractions: the shares of training and validation; the rest is the test.
        window: targets in each sample.
        washout: earlier inputs that lead each sample.
        batch_size: samples in a batch.
        num_workers: processes that load batches.

    Examples:
        >>> x = torch.randn(1000, 2)
        >>> [len(part) for part in SeriesData(x, x, window=100, washout=50).parts]
        [6, 2, 2]
    """

    num_workers = 0  # for pickles that were written before it existed

    def __init__(
        self,
        inputs: Array,
        targets: Array,
        fractions: tuple[float, float] = (0.6, 0.2),
        window: int = 500,
        washout: int = 200,
        batch_size: int = 16,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        x = to_float64("inputs", inputs)
        y = to_float64("targets", targets, check=False)
        x = x.reshape(len(x), -1)
        y = y.reshape(len(y), -1)
        if len(x) != len(y):
            raise ValueError(f"targets must have {len(x)} steps like the inputs, got {len(y)}")
        train, validation = (round(len(x) * share) for share in (fractions[0], sum(fractions)))
        if not _checks.integer("washout", washout, 0) < train < validation < len(x):
            raise ValueError(
                f"fractions {tuple(fractions)} of {len(x)} steps must leave training steps after "
                f"the washout of {washout}, and steps for validation and test"
            )
        self.input_size = x.shape[1]
        self.output_size = y.shape[1]
        self.batch_size = _checks.integer("batch_size", batch_size)
        self.washout = washout
        self.num_workers = _checks.integer("num_workers", num_workers, 0)
        cuts = (washout, train, validation, len(x))
        window = _checks.integer("window", window)
        self.input_mean, self.input_scale = _mean_and_scale(x[:train])
        self.target_mean, self.target_scale = _mean_and_scale(y[:train])
        x = (x - self.input_mean) / self.input_scale
        y = (y - self.target_mean) / self.target_scale
        self.parts = [Windows(x, y, range(cuts[i], cuts[i + 1], window), washout) for i in range(3)]

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SCALING}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Scale the series as another was."""
        scaling = [state_dict[name].cpu() for name in _SCALING]
        if (sizes := (len(scaling[0]), len(scaling[2]))) != (self.input_size, self.output_size):
            raise ValueError(
                f"the model was trained on {sizes} inputs and targets, "
                f"got {self.input_size, self.output_size}"
            )
        if all(map(torch.equal, scaling, self.state_dict().values())):
            return
        x = self.parts[0].inputs * self.input_scale + self.input_mean
        y = self.parts[0].targets * self.target_scale + self.target_mean
        self.input_mean, self.input_scale, self.target_mean, self.target_scale = scaling
        x = (x - self.input_mean) / self.input_scale
        y = (y - self.target_mean) / self.target_scale
        for part in self.parts:
            part.inputs = x
            part.targets = y
            mark_changed(part)

    def train_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return self._loader(0)

    def val_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return self._loader(1)

    def test_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return self._loader(2)

    def predict_dataloader(self) -> DataLoader[tuple[Tensor, Tensor]]:
        return self.test_dataloader()

    def to_series(self, windows: Tensor) -> Tensor:
        """Join the outputs for all the test windows into one series, in the targets' own units."""
        steps = self.parts[2].steps
        joined = windows[:, self.washout :].flatten(0, 1)[: steps.stop - steps.start]
        return converted(joined, "cpu", torch.float64) * self.target_scale + self.target_mean

    def _loader(self, part: int) -> DataLoader[tuple[Tensor, Tensor]]:
        return loader(self.parts[part], self.batch_size, part == 0, self.num_workers)


class TaskData(SeriesData):
    """A generated task, or the Santa Fe laser recording that ReservoirPy ships.

    Args:
        name: "mso", "mackey_glass" or "laser" (predict ahead), "lorenz" or "rossler" (x to z),
            "narma" or "delay_recall".
        steps: the length of the series.
        horizon: how far ahead to predict.
        options: arguments of the generator in `diagres.data`.
        **windows: further arguments of `SeriesData`.

    Examples:
        >>> TaskData("narma", 2000).input_size
        1
    """

    def __init__(
        self,
        name: str,
        steps: int = 10_000,
        horizon: int = 1,
        options: dict[str, Any] | None = None,
        **windows: Any,
    ) -> None:
        _checks.choice("name", name, TASKS)
        if name == "laser":
            recording = _checks.import_extra("reservoirpy.datasets", "examples").santafe_laser()
            series = to_float64("the recording", recording[:steps])
        else:
            series = getattr(tasks, name)(steps, **(options or {}))
        if name in ("narma", "delay_recall"):
            inputs, targets = series
        elif name in ("lorenz", "rossler"):
            inputs = series[:, :1]
            targets = series[:, 2:]
        else:
            inputs = series[: -_checks.integer("horizon", horizon)]
            targets = series[horizon:]
        super().__init__(inputs, targets, **windows)


class FileData(SeriesData):
    """Predict columns of a file from the same or other columns.

    Args:
        path: a file that `read_series` can read.
        columns: the inputs; by default all.
        target_columns: the targets; by default the inputs.
        horizon: how far ahead the targets are.
        reading: further arguments of `read_series`, such as ``fill``.
        **windows: further arguments of `SeriesData`.

    Examples:
        >>> import numpy
        >>> numpy.save("series.npy", diagres.data.lorenz(1000).numpy())
        >>> FileData("series.npy").output_size
        3
    """

    def __init__(
        self,
        path: str,
        columns: list[str] | None = None,
        target_columns: list[str] | None = None,
        horizon: int = 1,
        reading: dict[str, Any] | None = None,
        **windows: Any,
    ) -> None:
        inputs = read_series(path, columns, **(reading or {}))
        targets = read_series(path, target_columns, **(reading or {})) if target_columns else inputs
        steps = max(0, len(inputs) - _checks.integer("horizon", horizon, 0))
        super().__init__(inputs[:steps], targets[horizon:], **windows)


def _mean_and_scale(values: Tensor) -> tuple[Tensor, Tensor]:
    mean = values.nanmean(0)
    scale = (values - mean).square().nanmean(0).sqrt()
    return mean, torch.where(scale > 0, scale, 1)
