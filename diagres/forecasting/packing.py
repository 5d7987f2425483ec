"""A fitted forecaster as one tensor of bytes, whose size and precision nothing else has to know."""

import dataclasses
import json
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from diagres.data._reader.times.calendar import Step
from diagres.forecasting.backtests import Ensemble
from diagres.forecasting.closed_loop import ClosedLoop
from diagres.forecasting.direct import Direct
from diagres.forecasting.local import Local
from diagres.forecasting.panel import Panel
from diagres.forecasting.pooled import Pooled

_CLASSES = {cls.__name__: cls for cls in (Step, Ensemble, ClosedLoop, Direct, Local, Panel, Pooled)}


def pack(value: object) -> Tensor:
    """A safetensors file: the tensor "tree" is JSON, which names the other tensors by number."""
    tensors: dict[str, Tensor] = {}

    def describe(item: Any) -> object:
        if isinstance(item, np.ndarray):
            return {"array": describe(torch.tensor(item.view(np.uint8))), "dtype": item.dtype.str}
        if isinstance(item, Tensor):
            tensors[key := str(len(tensors))] = item.clone(memory_format=torch.contiguous_format)
            return {"tensor": key}
        if type(item) in _CLASSES.values():
            fields = vars(item) if dataclasses.is_dataclass(item) else item._asdict()
            return {
                "class": type(item).__name__,
                "fields": {k: describe(v) for k, v in fields.items()},
            }
        return [describe(part) for part in item] if isinstance(item, tuple) else item

    tensors["tree"] = _as_tensor(json.dumps(describe(value)).encode())
    return _as_tensor(safetensors.torch.save(tensors))


def unpack(packed: Tensor) -> Any:
    tensors = safetensors.torch.load(packed.numpy(force=True).tobytes())

    def build(item: Any) -> Any:
        if not isinstance(item, dict):
            return tuple(map(build, item)) if isinstance(item, list) else item
        if "tensor" in item:
            return tensors[item["tensor"]].clone()
        if "array" in item:
            return build(item["array"]).numpy().view(item["dtype"])
        return _CLASSES[item["class"]](**{k: build(v) for k, v in item["fields"].items()})

    return build(json.loads(tensors["tree"].numpy().tobytes()))


def _as_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)
