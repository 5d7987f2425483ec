"""Saved models: one safetensors file, with the configuration in its metadata and no pickle."""

import hashlib
import json
import os
from collections import OrderedDict
from pathlib import Path
from typing import Any, TypeAlias, cast

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from diagres import baselines, features, layers, models, readouts, reservoirs
from diagres._checks import REAL_DTYPES
from diagres._files import write_atomically
from diagres._modules import Device
from diagres.forecasting import Forecaster
from diagres.readouts.ridge import ONLINE_KEY
from diagres.readouts.statistics import Factor, Moments, tensors_of

FORMAT_VERSION = 1

Config = dict[str, Any]  # as in JSON

Model: TypeAlias = (
    models.ESN
    | models.MultiScaleFeatures
    | layers.GatedRNN
    | layers.ReservoirLayer
    | layers.ReservoirRNN
    | models.SequenceClassifier
    | Forecaster
    | readouts.Ridge
    | reservoirs.Reservoir
    | features.FeatureMap
)

# The only classes that a file can name.
_CLASSES: dict[str, type[nn.Module]] = {
    cls.__name__: cls
    for cls in [
        models.ESN,
        models.MultiScaleFeatures,
        layers.GatedRNN,
        layers.ReservoirLayer,
        layers.ReservoirRNN,
        models.SequenceClassifier,
        Forecaster,
        readouts.Ridge,
        reservoirs.CascadeReservoir,
        reservoirs.DeepReservoir,
        reservoirs.DenseReservoir,
        reservoirs.DiagonalReservoir,
        baselines.ChaoticReservoir,
        baselines.LiquidStateMachine,
        baselines.NextGenerationReservoir,
        baselines.TimeDelayReservoir,
        *features.FEATURES.values(),
    ]
}


def save(model: nn.Module, path: str | os.PathLike[str], *, statistics: bool | None = None) -> None:
    """Write any of diagres's modules to a file. An interrupted save leaves the old file whole.

    Args:
        model: a model, readout, reservoir or feature map made of diagres's own classes.
        path: the file, by convention ending in ``.safetensors``.
        statistics: also write the readout's O(F²) statistics, so that ``partial_fit`` can resume.
            By default they are written only while they hold data that has not been solved, and
            after ``fit_online``.

    Examples:
        >>> save(diagres.DiagonalReservoir(1, 10), "reservoir.safetensors")
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"save takes (model, path), got {type(model).__name__} as the model")
    state, description = model.state_dict(), _describe(model)
    metadata = getattr(state, "_metadata", {})
    content: Config = {
        "model": description,
        "complex": [name for name, tensor in state.items() if tensor.is_complex()],
        "notes": {name: own["notes"] for name, own in metadata.items() if "notes" in own},
        "learned": [name for name, p in model.named_parameters() if p.requires_grad],
        "evaluating": [name for name, module in model.named_modules() if not module.training],
        "statistics": {},
    }
    for name, module in model.named_modules():
        if isinstance(module, readouts.Ridge) and module._online is not None:
            if statistics is False:
                del state[f"{name}.{ONLINE_KEY}".lstrip(".")]
        elif isinstance(module, readouts.Ridge) and (kept := module.statistics) is not None:
            if module._is_unsolved if statistics is None else statistics:
                state |= {f"{name}/{key}": value for key, value in tensors_of(kept).items()}
                content["statistics"][name] = [kept.count, module._precision, module._is_unsolved]
        elif (
            isinstance(module, readouts.Ridge) and statistics and module.selected_alpha is not None
        ):
            raise ValueError("statistics=True, but this readout's were dropped or never loaded")
    # safetensors has no complex128, and would save a lazy conjugate unconjugated.
    tensors = {
        name: (torch.view_as_real(t.resolve_conj()) if t.is_complex() else t)
        .to("cpu", copy=True)
        .contiguous()
        for name, t in state.items()
    }
    config = json.dumps(content | {"layout": _layout(tensors)}, default=int)
    header = {"format": "diagres", "format_version": str(FORMAT_VERSION), "config": config}
    header["sha256"] = _checksum(config, tensors)
    try:
        _restore(config, tensors)
    except RuntimeError as error:
        raise ValueError(f"model was altered in a way that load cannot rebuild: {error}") from None
    write_atomically(Path(path), safetensors.torch.save(tensors, header))


def load(path: str | os.PathLike[str], device: Device = "cpu") -> Model:
    """Read a model that `save` wrote. A damaged, foreign or newer file raises ValueError.

    Args:
        path: the file.
        device: to put the model on.

    Returns:
        The model, of the class that was saved.

    Examples:
        >>> save(diagres.DiagonalReservoir(1, 10), "reservoir.safetensors")
        >>> load("reservoir.safetensors")
        DiagonalReservoir(1, 10)
    """
    Path(path).open("rb").close()  # for Python's own errors about the path
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a diagres model file ({error})") from None
    config = metadata.get("config", "")
    if metadata.get("sha256") != _checksum(config, tensors):
        raise ValueError(f"{path} is damaged: its contents do not match its checksum")
    try:
        model = _restore(config, tensors)
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} does not describe a valid diagres model: {error}") from None
    return cast(Model, model.to(device))


def _check_format(path: str | os.PathLike[str], metadata: dict[str, str]) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != "diagres" or not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but not a diagres model")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this diagres reads "
            f"({FORMAT_VERSION}); upgrade diagres"
        )


def _describe(module: nn.Module) -> Config:
    name = type(module).__name__
    if _CLASSES.get(name) is not type(module):
        raise TypeError(
            f"save writes only diagres's own modules, got {name}; "
            "save a model with other parts through its state_dict"
        )
    settings = cast(Model, module).settings().items()
    described = {key: _describe(v) if isinstance(v, nn.Module) else v for key, v in settings}
    return {"class": name, "settings": described}


def _build(description: Config) -> nn.Module:
    if description["class"] not in _CLASSES:
        raise ValueError(f"{description['class']!r} is not one of diagres's classes")
    settings = description["settings"].items()
    arguments = {key: _build(v) if isinstance(v, dict) else v for key, v in settings}
    return _CLASSES[description["class"]](**arguments)


def _restore(config: str, tensors: dict[str, Tensor]) -> nn.Module:
    parsed = json.loads(config)
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        model = _build(parsed["model"])
    state = OrderedDict((name, tensor) for name, tensor in tensors.items() if "/" not in name)
    state.update({name: torch.view_as_complex(tensors[name]) for name in parsed["complex"]})
    _check_layout(parsed.get("layout"), tensors, state, model)
    notes = parsed.get("notes", {}).items()
    state._metadata = {name: {"notes": own} for name, own in notes}  # type: ignore[attr-defined]
    model.load_state_dict(state, assign=True)  # assigned, to keep the dtypes

    for name, parameter in model.named_parameters() if "learned" in parsed else ():
        parameter.requires_grad_(name in parsed["learned"])
    for name in parsed.get("evaluating", []):
        model.get_submodule(name).training = False
    for name, (count, precision, is_unsolved) in parsed.get("statistics", {}).items():
        parts = {
            key.partition("/")[2]: t for key, t in tensors.items() if key.startswith(f"{name}/")
        }
        readout = cast(readouts.Ridge, model.get_submodule(name))
        readout.statistics = (Factor if "root" in parts else Moments)(count, **parts)
        readout._precision, readout._is_unsolved = precision, is_unsolved
    return model


def _layout(tensors: dict[str, Tensor]) -> dict[str, str]:
    return {name: f"{tensor.dtype}{list(tensor.shape)}" for name, tensor in tensors.items()}


def _check_layout(
    written: dict[str, str] | None,
    tensors: dict[str, Tensor],
    state: dict[str, Tensor],
    model: nn.Module,
) -> None:
    """Files of the first release list no layout, so their dtypes are held against the model's."""
    if written is not None and written != (found := _layout(tensors)):
        name = min(set(written.items()) ^ set(found.items()))[0]
        raise ValueError(f"{name} was saved as {written.get(name)}, but is {found.get(name)}")
    for name, own in model.state_dict().items():
        dtype = state.get(name, own).dtype
        if dtype != own.dtype and not {dtype.to_real(), own.dtype.to_real()} <= {*REAL_DTYPES}:
            raise ValueError(f"{name} must be {own.dtype} or of its kind, got {dtype}")


def _checksum(config: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(config.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
