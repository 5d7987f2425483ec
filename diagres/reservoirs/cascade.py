"""A nonlinear reservoir made of scans: O(N) a step for each layer, and parallel over time."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._cache import Cache
from diagres._modules import Device, call_with_hooks, child_seed, generator, has_hooks
from diagres._types import Settings
from diagres.ops.cascade import cascade, one_step_late, tanh_drive
from diagres.ops.packed import is_untracked, packed_scan
from diagres.reservoirs import spectra
from diagres.reservoirs.base import Reservoir, Scaling
from diagres.reservoirs.diagonal import DiagonalReservoir
from diagres_kernels.layout import last_valid


class Stack(NamedTuple):
    """The layers' systems, first to last."""

    eigenvalues: Tensor
    weights: Tensor
    pairs: list[int]
    has_bias: bool


_STACKS: Cache[Stack] = Cache()


class CascadeReservoir(Reservoir):
    """Diagonal layers, each driven through a tanh by the input and by the layer before it::

        h[t] = eigenvalues·h[t-1] + leak·tanh(u[t] @ weight + bias + coupling·before[t-1])

    A tanh ESN feeds its states back into its own tanh, and so must go step by step. Here they feed
    the next layer's, unit to unit, so each layer is one scan. With no loop through a tanh, the
    initial state is forgotten at any coupling if the spectral radius is below 1.

    Every layer has ``hidden_size`` units. The states are the last layer's, and need no
    ``features``. What is carried between calls is all the layers, from last to first.

    Any of the ``layers`` may be pruned, parametrised or hooked. Its hooks get the cascade's inputs
    and the layer's own states, as if it had been called. Hooks rule out the fused kernel.

    Args:
        input_size: inputs at each step.
        depth: the number of layers. With one, the inputs of different steps never interact.
        coupling: how strongly a layer drives the next. Above 1, memory is long and very nonlinear.
        spectrum: as in `DiagonalReservoir`, for every layer.
        spectral_radius: as in `DiagonalReservoir`, for every layer.
        leak_rate: as in `DiagonalReservoir`, for every layer.
        leak_spread: as in `DiagonalReservoir`, for every layer.
        input_scaling: as in `DiagonalReservoir`, for every layer.
        bias: as in `DiagonalReservoir`, for every layer.
        trainable: as in `DiagonalReservoir`, for every layer.
        backend: as in `DiagonalReservoir`, for every layer.
        seed: of the random draws; None follows `torch.manual_seed`.
        device: of the weights.
        dtype: of the weights.

    Examples:
        >>> states, final = CascadeReservoir(1, 60, depth=3, seed=0)(torch.ones(7, 1))
        >>> states.shape, final.shape
        (torch.Size([7, 60]), torch.Size([180]))
    """

    layers: Any  # of DiagonalReservoir, which nn.ModuleList cannot say

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        depth: int = 4,
        *,
        coupling: float = 0.5,
        spectrum: str | spectra.Spectrum = "golden",
        spectral_radius: float = 0.7,
        leak_rate: float = 1.0,
        leak_spread: float = 1.0,
        input_scaling: Scaling = 0.5,
        bias: bool | float = True,
        trainable: bool = False,
        backend: str = "auto",
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(input_size, hidden_size)
        self.depth = _checks.integer("depth", depth)
        self.state_size = self.depth * self.hidden_size
        self.coupling = _checks.number("coupling", coupling)
        self.leak_rate = _checks.number("leak_rate", leak_rate, 0, 1, above=True)
        _checks.fits_in_memory("the reservoir", 64 * self.state_size, "use fewer units or layers")

        def shuffled(size: int, rng: np.random.Generator) -> np.ndarray:
            """A spectrum may come sorted, and a unit should meet unrelated modes in its layers."""
            return rng.permutation(spectra.draw(spectrum, size, rng))

        rng = generator(seed)
        self.layers = nn.ModuleList(
            DiagonalReservoir(
                input_size,
                hidden_size,
                spectrum=shuffled,
                spectral_radius=spectral_radius,
                leak_rate=leak_rate,
                leak_spread=leak_spread,
                input_scaling=input_scaling,
                bias=bias,
                trainable=trainable,
                backend=backend,
                seed=child_seed(rng),
                device=device,
                dtype=dtype,
            )
            for _ in range(self.depth)
        )

    def settings(self) -> Settings:
        shared = self.layers[0].settings()
        del shared["basis"]
        return shared | {
            "depth": self.depth,
            "coupling": self.coupling,
            "leak_rate": self.leak_rate,
        }

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, coupling={self.coupling}, leak_rate={self.leak_rate}"

    def _example(self) -> Tensor:
        return self._first_layer()._example()

    def _first_layer(self) -> DiagonalReservoir:
        return self._modules["layers"]._modules["0"]  # type: ignore[union-attr, return-value]

    def _layers(self) -> list[DiagonalReservoir]:
        # The dictionaries are several times faster than attribute access, which `step` notices.
        return list(self._modules["layers"]._modules.values())  # type: ignore[union-attr, arg-type]

    def _plain_tensors(self) -> tuple[Tensor | None, ...] | None:
        tensors: tuple[Tensor | None, ...] = ()
        for layer in self._layers():
            if has_hooks(layer) or (sources := layer._plain_tensors()) is None:
                return None
            tensors += sources
        return tensors

    def _allows_cpu_kernel(self) -> bool:
        return self._first_layer()._allows_cpu_kernel()

    def _stack(self) -> Stack:
        systems = [layer._system() for layer in self.layers]
        return Stack(
            torch.stack([system.eigenvalues for system in systems]),
            # A layer keeps the leak in its weights, but here it belongs outside the tanh.
            torch.stack([system.weight for system in systems]) / self.leak_rate,
            [system.pairs for system in systems],
            systems[0].has_bias,
        )

    def _tanh_units(self, inputs: Tensor) -> list[Tensor]:
        system = self.layers[-1]._system()
        drive = system.extend(inputs).to(system.weight.dtype) @ system.weight
        return [torch.tanh(drive / self.leak_rate)]

    def _step(self, input_t: Tensor, state: Tensor) -> Tensor:
        inputs = input_t.reshape(-1, 1, self.input_size)
        _, final = self._states_and_final(inputs, state.reshape(-1, self.state_size), None)
        return final.reshape(state.shape)

    def _states_and_final(
        self, inputs: Tensor, state: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        sources = None if torch.compiler.is_compiling() else self._plain_tensors()
        if sources is None and any(has_hooks(layer) for layer in self._layers()):
            return self._layer_by_layer(inputs, state, lengths)
        if sources and inputs.is_cpu and is_untracked(*sources):
            stack = _STACKS.get(self, sources, self._stack, self.leak_rate)
        else:
            stack = self._stack()
        eigenvalues, weights, pairs, has_bias = stack
        extended = nn.functional.pad(inputs, (0, 1), value=1.0) if has_bias else inputs
        states, final = cascade(
            eigenvalues,
            extended.to(weights.dtype),
            weights,
            state.reshape(-1, self.depth, self.hidden_size).flip(1).to(weights.dtype),
            pairs,
            lengths,
            self.coupling,
            self.leak_rate,
            self.layers[0].backend,
        )
        return states.to(self.dtype), final.flip(1).flatten(1).to(self.dtype)

    def _layer_by_layer(
        self, inputs: Tensor, state: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Run each layer between its hooks, which may set its weights or replace its states."""
        starts = state.split(self.hidden_size, -1)[::-1]
        before = None
        finals = []
        for layer, start in zip(self._layers(), starts, strict=True):
            run = functools.partial(self._run_layer, layer, before)
            states, final = call_with_hooks(layer, run, inputs, start, lengths)
            before = one_step_late(states, start)
            finals.append(final)
        # The caller zeroes the padding in place, which must not reach what a hook has kept.
        return states.to(self.dtype, copy=True), torch.cat(finals[::-1], -1).to(self.dtype)

    def _run_layer(
        self,
        layer: DiagonalReservoir,
        before: Tensor | None,
        inputs: Tensor,
        state: Tensor,
        lengths: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        system = layer._system()
        weight = system.weight / self.leak_rate
        extended = system.extend(inputs).to(weight.dtype)
        drive = tanh_drive(extended, weight, before, self.coupling, self.leak_rate)
        start = state.to(weight.dtype)
        states = packed_scan(
            system.eigenvalues, drive, None, start, system.pairs, False, layer.backend
        )
        return states, last_valid(states, start, lengths)
