"""Diagonal reservoirs stacked with a nonlinearity between them."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._modules import child_seed, generator
from diagres._types import Settings
from diagres.reservoirs.base import Reservoir
from diagres.reservoirs.diagonal import DiagonalReservoir


class DeepReservoir(Reservoir):
    """Layers that share ``hidden_size`` units, each a parallel scan; the states of all, in order.

    A layer reads the one below through ``tanh(gain · h @ link + offset)``. The link has only
    ``link_size`` columns, so a step stays O(N). Unlike features, this lets the reservoir remember
    nonlinear functions of its input.

    Args:
        input_size: inputs at each step.
        depth: the number of layers.
        gain: scales the layer below, inside the tanh.
        seed: of the random draws; None follows `torch.manual_seed`.
        **options: passed to each `DiagonalReservoir`; ``input_scaling`` to the first only.

    Examples:
        >>> DeepReservoir(1, 60, depth=3, seed=0)(torch.ones(7, 1))[0].shape
        torch.Size([7, 60])
    """

    links: Tensor
    offsets: Tensor

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        depth: int = 2,
        *,
        link_size: int = 64,
        gain: float = 0.4,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(input_size, hidden_size)
        if _checks.integer("depth", depth) > hidden_size:
            raise ValueError(f"depth must be at most hidden_size, {hidden_size}; got {depth}")
        self.link_size = _checks.integer("link_size", link_size)
        self.gain = _checks.number("gain", gain, above=True)
        self.sizes = [(hidden_size + layer) // depth for layer in range(depth)]
        rng = generator(seed)
        layers = [DiagonalReservoir(input_size, self.sizes[0], seed=child_seed(rng), **options)]
        options["input_scaling"] = 2 / math.sqrt(link_size)
        layers += [
            DiagonalReservoir(link_size, n, seed=child_seed(rng), **options) for n in self.sizes[1:]
        ]
        self.layers = nn.ModuleList(layers)
        links = (
            rng.standard_normal((hidden_size - self.sizes[-1], link_size)) / self.sizes[0] ** 0.5
        )
        offsets = rng.uniform(-1, 1, (depth - 1, link_size))
        self._register(self.device, self.dtype, links=links, offsets=offsets)

    def settings(self) -> Settings:
        own = {"depth": len(self.sizes), "link_size": self.link_size, "gain": self.gain}
        return self._first().settings() | super().settings() | own

    def _first(self) -> Reservoir:
        return self.layers[0]  # type: ignore[return-value]

    def _example(self) -> Tensor:
        return self._first()._example()

    def _run(self, inputs: Tensor, state: Tensor) -> Tensor:
        return self._through_layers("_run", inputs, state)

    def _step(self, input_t: Tensor, state: Tensor) -> Tensor:
        return self._through_layers("_step", input_t, state)

    def _tanh_units(self, inputs: Tensor) -> list[Tensor]:
        return [self._link(0, self._first()(inputs)[0])] if len(self.sizes) > 1 else []

    def _link(self, layer: int, states: Tensor) -> Tensor:
        link = self.links.split(self.sizes[:-1])[layer]
        return torch.tanh(self.gain * (states @ link) + self.offsets[layer])

    def _through_layers(self, method: str, drive: Tensor, state: Tensor) -> Tensor:
        states = []
        for index, (layer, own) in enumerate(
            zip(self.layers, state.split(self.sizes, -1), strict=True)
        ):
            states.append(getattr(layer, method)(drive, own))
            if index + 1 < len(self.sizes):
                drive = self._link(index, states[-1])
        return torch.cat(states, -1)
