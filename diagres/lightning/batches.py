"""What loaders yield: tuples or dictionaries, from one loader or several."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from typing import NamedTuple, TypeAlias

from torch import Tensor
from torch.utils.data import DistributedSampler

Loaded: TypeAlias = "Tensor | Sequence[Loaded] | Mapping[str, Loaded]"

_KEYS = {
    "inputs": ("inputs", "input", "x"),
    "targets": ("targets", "target", "labels", "label", "y"),
    "lengths": ("lengths", "length"),
}


class Batch(NamedTuple):
    """(inputs, targets) or (inputs, targets, lengths), or a dictionary with those keys.

    Inputs are (batch, time, input_size). Targets are (batch, time, output_size), with NaN where
    there is none, or class indices (batch,).
    """

    inputs: Tensor
    targets: Tensor
    lengths: Tensor | None = None

    def first(self, count: int) -> "Batch":
        lengths = None if self.lengths is None else self.lengths[:count]
        return Batch(self.inputs[:count], self.targets[:count], lengths)


def parts(loaded: Loaded) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Return the inputs, and the targets and lengths if there are any."""
    found: list[object]
    if isinstance(loaded, Mapping):
        found = [next((loaded[k] for k in keys if k in loaded), None) for keys in _KEYS.values()]
    else:
        found = [loaded] if isinstance(loaded, Tensor) else list(loaded)
    tensors = [part if isinstance(part, Tensor) else None for part in [*found, None, None]]
    if (
        tensors[0] is None
        or len(found) > 3
        or any(p is not t for p, t in zip(found, tensors, strict=False))
    ):
        raise _wrong_form(loaded)
    return tensors[0], tensors[1], tensors[2]


def with_targets(loaded: Loaded) -> Batch:
    inputs, targets, lengths = parts(loaded)
    if targets is None:
        raise _wrong_form(loaded)
    return Batch(inputs, targets, lengths)


def each_loader(loaders: object) -> list[object]:
    if isinstance(loaders, Mapping):
        loaders = list(loaders.values())
    if isinstance(loaders, list | tuple) and not _is_batch(loaders[0]):
        return [inner for loader in loaders for inner in each_loader(loader)]
    return [loaders]


def each_batch(loaded: Loaded) -> Iterator[Loaded]:
    """Several training loaders yield their batches together, nested as the loaders were."""
    if _is_batch(loaded):
        yield loaded
    else:
        for inner in loaded.values() if isinstance(loaded, Mapping) else loaded:
            yield from each_batch(inner)


def without_repeats(batch: Batch, index: int, loader: object) -> Batch:
    """Drop samples that come a second time: from a loader that cycles, or to even out processes.

    A DistributedSampler deals a list of indices round the processes, with the repeats at its end.
    """
    try:
        if isinstance(loader, Sized) and index >= len(loader):
            return batch.first(0)
    except TypeError:  # a DataLoader over an iterable
        pass
    batches = getattr(loader, "batch_sampler", None)
    sampler = getattr(batches, "sampler", getattr(loader, "sampler", None))
    if not isinstance(sampler, DistributedSampler):
        return batch
    distinct = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    return batch.first(max(0, distinct - index * getattr(batches, "batch_size", 1)))


def _is_batch(loaded: object) -> bool:
    if isinstance(loaded, Mapping):
        loaded = list(loaded.values())
    if isinstance(loaded, list | tuple):
        return any(isinstance(part, Tensor) for part in loaded)
    return isinstance(loaded, Tensor)


def _wrong_form(loaded: Loaded) -> TypeError:
    got = f"the keys {list(loaded)}" if isinstance(loaded, Mapping) else f"{len(loaded)} items"
    return TypeError(
        "a batch must be the tensors (inputs, targets) or (inputs, targets, lengths), or a "
        f"dictionary with those keys; got {got}"
    )
