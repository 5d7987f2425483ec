"""Diagonal reservoirs stacked with a nonlinearity between them."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._modules import child_seed, generator, has_hooks, is_customised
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
        links = {"depth": len(self.sizes), "link_size": self.link_size, "gain": self.gain}
        return self._first().settings() | super().settings() | links

    def _first(self) -> Reservoir:
        return self.layers[0]  # type: ignore[return-value]

    def _example(self) -> Tensor:
        return self._first()._example()

    def _run(self, inputs: Tensor, state: Tensor) -> Tensor:
        return self._through_layers("_run", inputs, state)

    def _step(self, input_t: Tensor, state: Tensor) -> Tensor:
        if not self._has_changed_layers():
            return self._through_layers("_step", input_t, state)
        inputs = input_t.reshape(-1, 1, self.input_size)
        _, final = self._states_and_final(inputs, state.reshape(-1, self.state_size), None)
        return final.reshape(state.shape)

    def _states_and_final(
        self, inputs: Tensor, state: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if not self._has_changed_layers():
            return super()._states_and_final(inputs, state, lengths)
        results: list[tuple[Tensor, Tensor]] = []
        for index, start in enumerate(state.split(self.sizes, -1)):
            drive = self._link(index - 1, results[-1][0]) if index else inputs
            results.append(self.layers[index](drive, start, lengths))
        states, finals = zip(*results, strict=True)
        return torch.cat(states, -1), torch.cat(finals, -1)

    def _has_changed_layers(self) -> bool:
        """Whether the layers have to be called, for their hooks or their own ``forward`` to run."""
        return any(
            has_hooks(layer) or is_customised(layer, DiagonalReservoir) for layer in self.layers
        )

    def _tanh_units(self, inputs: Tensor) -> list[Tensor]:
        return [self._link(0, self._first()(inputs)[0])] if len(self.sizes) > 1 else []

    def _link(self, layer: int, states: Tensor) -> Tensor:
        link = self.links.split(self.sizes[:-1])[layer]
        return torch.tanh(self.gain * (states @ link) + self.offsets[layer])

    def _through_layers(self, method: str, drive: Tensor, state: Tensor) -> Tensor:
        states = []
        starts = state.split(self.sizes, -1)
        for index, layer in enumerate(self.layers):
            states.append(getattr(layer, method)(drive, starts[index]))
            if index + 1 < len(self.sizes):
                drive = self._link(index, states[-1])
        return torch.cat(states, -1)
