"""Saved models: one safetensors file, with the configuration in its metadata and no pickle."""

import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any, TypeAlias, cast

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from diagres import baselines, features, models, readouts, reservoirs
from diagres._modules import Device

FORMAT_VERSION = 1

Model: TypeAlias = (
    models.ESN
    | models.ReservoirLayer
    | models.SequenceClassifier
    | readouts.Ridge
    | reservoirs.Reservoir
    | features.FeatureMap
)

# The only classes that a file can name.
_CLASSES: dict[str, type[nn.Module]] = {
    cls.__name__: cls
    for cls in [
        models.ESN,
        models.ReservoirLayer,
        models.SequenceClassifier,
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


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write any of diagres's modules to ``path``. An interrupted save leaves the old file whole."""
    state, description = model.state_dict(), _describe(model)
    # safetensors has no complex128, and would save a lazy conjugate unconjugated.
    tensors = {
        name: (torch.view_as_real(t.resolve_conj()) if t.is_complex() else t)
        .to("cpu", copy=True)
        .contiguous()
        for name, t in state.items()
    }
    complex_names = [name for name, tensor in state.items() if tensor.is_complex()]
    config = json.dumps({"model": description, "complex": complex_names}, default=int)
    metadata = {"format": "diagres", "format_version": str(FORMAT_VERSION), "config": config}
    metadata["sha256"] = _checksum(config, tensors)
    try:
        _restore(config, tensors)
    except RuntimeError as error:
        raise ValueError(f"model was altered in a way that load cannot rebuild: {error}") from None
    _write_atomically(Path(path), safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str], device: Device = "cpu") -> Model:
    """Read a model that `save` wrote. A damaged, foreign or newer file raises ValueError."""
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


def _describe(module: nn.Module) -> dict[str, Any]:
    name = type(module).__name__
    if _CLASSES.get(name) is not type(module):
        raise TypeError(
            f"save writes only diagres's own modules, got {name}; "
            "save a model with other parts through its state_dict"
        )
    settings = cast(Model, module).settings().items()
    described = {key: _describe(v) if isinstance(v, nn.Module) else v for key, v in settings}
    return {"class": name, "settings": described}


def _build(description: dict[str, Any]) -> nn.Module:
    if description["class"] not in _CLASSES:
        raise ValueError(f"{description['class']!r} is not one of diagres's classes")
    settings = description["settings"].items()
    arguments = {key: _build(v) if isinstance(v, dict) else v for key, v in settings}
    return _CLASSES[description["class"]](**arguments)


def _restore(config: str, tensors: dict[str, Tensor]) -> nn.Module:
    parsed = json.loads(config)
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        model = _build(parsed["model"])
    complex_tensors = {name: torch.view_as_complex(tensors[name]) for name in parsed["complex"]}
    model.load_state_dict(tensors | complex_tensors, assign=True)  # assigned, to keep the dtypes
    return model


def _checksum(config: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(config.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _write_atomically(path: Path, content: bytes) -> None:
    path = path.resolve()  # write through a symbolic link, not over it
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the directory {path.parent} does not exist")
    temporary = path.with_name(f".diagres-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if path.is_file():
                shutil.copymode(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
