"""A data loader whose workers last from epoch to epoch."""

from typing import TypeVar

import torch
from torch.utils.data import DataLoader, Dataset
from torch.utils.data.dataloader import _BaseDataLoaderIter

Sample = TypeVar("Sample")


class LastingLoader(DataLoader[Sample]):
    """Where workers are spawned, as on macOS and Windows, each takes seconds to start.

    They hold copies of the data, so they start again only after `mark_changed`.
    """

    _revision = 0

    def __iter__(self) -> _BaseDataLoaderIter:
        revision = getattr(self.dataset, "revision", 0)
        if revision != self._revision:
            self._revision = revision
            self._iterator = None
        if self._iterator is not None:
            # New workers would draw their seed. Without it, a seeded run would shuffle otherwise.
            torch.empty((), dtype=torch.int64).random_(generator=self.generator)
        return super().__iter__()


def loader(dataset: Dataset[Sample], size: int, shuffle: bool, workers: int) -> DataLoader[Sample]:
    return LastingLoader(
        dataset,
        batch_size=size,
        shuffle=shuffle,
        num_workers=workers,
        persistent_workers=workers > 0,
    )


def mark_changed(dataset: Dataset[Sample]) -> None:
    vars(dataset)["revision"] = getattr(dataset, "revision", 0) + 1
