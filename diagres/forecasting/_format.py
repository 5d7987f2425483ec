"""What a stored forecaster holds, in model files, state_dicts and pickles alike.

The fit is one tensor of bytes, so that no cast of the module can round it. docs/forecasting.md
describes those bytes. Every name in them is spelt out in `_RECORDS`, and none is taken from the
code: after a rename, change the right-hand side there and leave the stored name as it is.
"""

import json
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from diagres.data._reader.times.calendar import Step
from diagres.forecasting._effects import Regression
from diagres.forecasting._inputs import Inputs
from diagres.forecasting._members import (
    ClosedLoop,
    Direct,
    Growth,
    Local,
    Mean,
    Member,
    Naive,
    Pooled,
    Profiles,
)
from diagres.forecasting._model import Model
from diagres.forecasting._panel import Panel
from diagres.forecasting._selection.ensemble import Ensemble
from diagres.forecasting._selection.intervals import ErrorSpread

# Raise it with any change that an older diagres would misread, and keep reading the older versions.
VERSION = 2


class _Record(NamedTuple):
    """How the objects of one class are stored."""

    cls: type
    fields: dict[str, str]  # each stored name, with the attribute that it holds
    build: Callable[..., object] | None = None  # takes the stored names; by default, the class
    optional: tuple[str, ...] = ()  # stored only where they are set
    added: tuple[str, ...] = ()  # since version 1, whose files get the defaults

    def fields_of(self, value: object) -> dict[str, object]:
        fields = {name: attrgetter(attribute)(value) for name, attribute in self.fields.items()}
        return {name: part for name, part in fields.items() if name not in self.optional or part}

    def restore(self, fields: dict[str, object]) -> object:
        if self.build:
            return self.build(**fields)
        return self.cls(**{self.fields[name]: value for name, value in fields.items()})


def _ensemble(
    local: Local,
    members: tuple[Member, ...],
    growth: Tensor,
    quantiles: Tensor,
    skews: Tensor | None = None,
    power: float = 1,
) -> Ensemble:
    return Ensemble(local, members, ErrorSpread(growth, quantiles, skews, power))


# These are also the only classes that stored bytes can name.
_RECORDS = {
    "Panel": _Record(
        Panel,
        {
            "values": "values",
            "names": "names",
            "is_single": "is_single",
            "times": "times",
            "step": "step",
            "zone": "zone",
        },
    ),
    "Step": _Record(
        Step,
        {"unit": "unit", "size": "size", "slots": "slots", "is_local": "is_local"},
        optional=("slots", "is_local"),
    ),
    "Model": _Record(
        Model, {"dense": "dense", "sparse": "sparse", "periods": "periods", "tidies": "tidies"}
    ),
    "Regression": _Record(Regression, {"inputs": "inputs", "form": "form", "period": "period"}),
    "Inputs": _Record(Inputs, {"columns": "columns", "values": "values"}),
    "Ensemble": _Record(
        Ensemble,
        {
            "local": "fallback",
            "members": "members",
            "growth": "spread.growth",
            "quantiles": "spread.quantiles",
            "skews": "spread.skews",
            "power": "spread.power",
        },
        _ensemble,
        added=("skews", "power"),
    ),
    "Local": _Record(
        Local,
        {"horizon": "horizon", "period": "period", "uses_ends": "uses_ends"},
        added=("uses_ends",),
    ),
    "Naive": _Record(Naive, {"horizon": "horizon", "period": "period"}),
    "Mean": _Record(Mean, {"horizon": "horizon", "mode": "mode"}),
    "Growth": _Record(Growth, {"horizon": "horizon", "period": "period"}),
    "Profiles": _Record(
        Profiles,
        {
            "horizon": "horizon",
            "periods": "periods",
            "seed": "seed",
            "aims_at_mean": "aims_at_mean",
            "weight": "weight",
        },
    ),
    "Pooled": _Record(
        Pooled,
        {
            "horizon": "horizon",
            "period": "period",
            "seed": "seed",
            "centre": "centre",
            "mixing": "mixing",
            "weight": "weight",
        },
    ),
    "Direct": _Record(
        Direct,
        {"horizon": "horizon", "period": "period", "penalty": "penalty", "weight": "weight"},
    ),
    "ClosedLoop": _Record(
        ClosedLoop,
        {
            "horizon": "horizon",
            "units": "units",
            "features": "features",
            "seed": "seed",
            "radius": "radius",
            "penalty": "penalty",
            "differences": "differences",
            "units_of_data": "units_of_data",
            "weight": "weight",
            "bias": "bias",
        },
    ),
}


def pack(value: object) -> Tensor:
    """The bytes of a safetensors file, whose tensor "tree" is JSON that names the others."""
    tensors: dict[str, Tensor] = {}
    tree = _encode(value, tensors)
    tensors["tree"] = _as_tensor(json.dumps(tree).encode())
    tensors["version"] = torch.tensor(VERSION, device="cpu")
    return _as_tensor(safetensors.torch.save(tensors))


def unpack(packed: Tensor) -> Any:
    """What `pack` was given. Damaged bytes, or those of a newer version, raise ValueError."""
    try:
        tensors = safetensors.torch.load(packed.numpy(force=True).tobytes())
        version = int(tensors.get("version", 1))  # the first files did not state theirs
        if version <= VERSION:
            return _decode(json.loads(tensors["tree"].numpy().tobytes()), tensors)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the stored forecaster is damaged ({error!r})") from None
    raise ValueError(
        f"the forecaster was stored in format version {version}, newer than this diagres reads "
        f"({VERSION}); upgrade diagres"
    )


def _encode(value: object, tensors: dict[str, Tensor]) -> object:
    """Describe a value for JSON, and add the tensors in it to ``tensors``."""
    if isinstance(value, Tensor):
        key = str(len(tensors))
        tensors[key] = value.clone(memory_format=torch.contiguous_format)
        return {"tensor": key}
    if isinstance(value, np.ndarray):  # as bytes, since safetensors has no dates
        content = torch.tensor(value.view(np.uint8), device="cpu")
        return {"array": _encode(content, tensors), "dtype": value.dtype.str}
    for name, record in _RECORDS.items():
        if isinstance(value, record.cls):
            fields = record.fields_of(value).items()
            return {"class": name, "fields": {key: _encode(part, tensors) for key, part in fields}}
    if isinstance(value, tuple):
        return [_encode(part, tensors) for part in value]
    return value


def _decode(node: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(part, tensors) for part in node)
    if not isinstance(node, dict):
        return node
    if "tensor" in node:
        return tensors[node["tensor"]].clone()
    if "array" in node:
        return _decode(node["array"], tensors).numpy().view(node["dtype"])
    record = _RECORDS[node["class"]]
    if differing := (node["fields"].keys() ^ record.fields.keys()) - {
        *record.optional,
        *record.added,
    }:
        raise ValueError(f"{node['class']} has missing or unknown fields: {sorted(differing)}")
    return record.restore({name: _decode(part, tensors) for name, part in node["fields"].items()})


def _as_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)
