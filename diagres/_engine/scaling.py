"""The change between a user's units and the standard ones that a model works in."""

from typing import NamedTuple

import torch
from torch import Tensor

from diagres._modules import Device, KeepsPrecision
from diagres._precision import float64_home


class Units(NamedTuple):
    """``standard = (values - mean) / scale`` for each column; no change if they are None."""

    mean: Tensor | None = None
    scale: Tensor | None = None

    def to_standard(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        if self.mean is None or self.scale is None:
            return values
        standard = (values.to(self.mean.device) - self.mean) / self.scale
        return standard.to(dtype).to(values.device)

    def to_user(self, values: Tensor) -> Tensor:
        if self.mean is None or self.scale is None:
            return values
        user = values.to(self.mean.device) * self.scale + self.mean
        return user.to(values.dtype).to(values.device)

    def columns(self, part: slice) -> "Units":
        return Units(*(None if values is None else values[part] for values in self))


class Scaling(NamedTuple):
    inputs: Units = Units()
    targets: Units = Units()


class Standardizer(KeepsPrecision):
    """Holds a model's `Scaling`, in float64 so that a large mean costs the data no digits."""

    input_mean: Tensor
    input_scale: Tensor
    target_mean: Tensor
    target_scale: Tensor

    def __init__(self, input_size: int, output_size: int, device: Device) -> None:
        super().__init__()
        for name, size in (("input", input_size), ("target", output_size)):
            ones = torch.ones(size, dtype=torch.float64, device=float64_home(device))
            self.register_buffer(f"{name}_mean", torch.zeros_like(ones))
            self.register_buffer(f"{name}_scale", ones)

    @property
    def scaling(self) -> Scaling:
        inputs = Units(self.input_mean, self.input_scale)
        return Scaling(inputs, Units(self.target_mean, self.target_scale))

    def adopt(self, scaling: Scaling) -> None:
        with torch.inference_mode(False):  # so that a fit in that mode can be used outside it
            for name, values in zip(self._never_below, (*scaling[0], *scaling[1]), strict=True):
                assert values is not None
                setattr(self, name, values.to(self.input_mean, copy=True))

    @property
    def _never_below(self) -> dict[str, torch.dtype]:
        names = ["input_mean", "input_scale", "target_mean", "target_scale"]
        return dict.fromkeys(names, torch.float64)
