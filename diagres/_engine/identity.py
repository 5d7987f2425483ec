"""Tell whether two sets of statistics come from the same model, and so may be merged."""

import hashlib
from collections.abc import Collection, Iterable

import torch
from torch import Tensor, nn

from diagres._warnings import StatisticsWarning, warn
from diagres.features import FeatureMap
from diagres.readouts.distributed import Group, gather_objects
from diagres.readouts.ridge import Ridge
from diagres.reservoirs import Reservoir

Part = nn.Module | Tensor | str | int | None  # anything that shapes the features


def source_digest(parts: Iterable[Part]) -> str:
    """It stays the same through copies, files, devices, and casts between 32 and 64 bits."""
    return _digest(parts, ignored=("backend", "noise"))


def check_same_source(readout: Ridge, digest: str) -> None:
    has_seen_data = readout.statistics is not None or readout._online is not None
    if has_seen_data and readout._notes.source not in (None, digest):
        raise ValueError(
            "the reservoir or the features have changed since the statistics were collected, so "
            "going on would mix two models; call fit, or readout.reset() to start afresh"
        )


def warn_if_other_source(readout: Ridge, digest: str) -> None:
    if readout.statistics is not None and readout._notes.source not in (None, digest):
        warn(
            StatisticsWarning,
            "the reservoir or the features have changed since the statistics were collected, so "
            "the readout is solved for their old values; call fit",
        )


def check_same_on_all(parts: Iterable[Part], readout: Ridge, group: Group) -> None:
    """Statistics of different reservoirs would merge into a readout that fits none of them."""
    if group is None:
        return
    settings = repr((readout.settings(), readout.weight.dtype))
    if len(set(gather_objects(_digest([*parts, settings], ignored=("backend",)), group))) > 1:
        raise ValueError("every process must hold the same model; give them one seed and settings")


def _digest(parts: Iterable[Part], ignored: Collection[str]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        tensors: Iterable[object]
        if isinstance(part, Reservoir | FeatureMap):
            settings = {key: value for key, value in part.settings().items() if key not in ignored}
            description = f"{type(part).__name__}{settings}"
            tensors = part.state_dict().values()
        elif isinstance(part, nn.Module):  # its buffers may be running averages, which drift
            layers = [(type(layer).__name__, layer.extra_repr()) for layer in part.modules()]
            description = repr(layers)
            tensors = part.parameters()
        else:
            description, tensors = ("", [part]) if isinstance(part, Tensor) else (repr(part), [])
        digest.update(description.encode())
        for tensor in tensors:
            if isinstance(tensor, Tensor):
                single = torch.complex64 if tensor.is_complex() else torch.float32
                digest.update(tensor.detach().to("cpu", single, copy=True).numpy().tobytes())
    return digest.hexdigest()
