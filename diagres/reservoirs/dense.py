"""The standard reservoir with a dense recurrent matrix: the baseline."""

from typing import Self

import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import Device, generator, to_float64
from diagres._types import Array, Settings
from diagres.ops.packed import needs_transform_rules
from diagres.ops.stepping import is_exporting_to_onnx
from diagres.reservoirs import topologies
from diagres.reservoirs.base import Reservoir, Scaling, draw_bias, draw_input_weight


class DenseReservoir(Reservoir):
    """``h ← (1 - leak)·h + leak·f(h @ weight + u @ input_weight + bias) + noise``, O(N²) a step.

    Args:
        input_size: inputs at each step.
        hidden_size: units, which is the width of the states.
        topology: a name in `topologies.TOPOLOGIES`, or a callable ``(size, rng) -> matrix``.
        connectivity: the share of weights that are kept; 0.1 by default for "sparse".
        activation: None (linear) or "tanh".
        spectral_radius: of ``weight``, which does not include the leak.
        leak_rate: the share of the state that each step replaces.
        input_scaling: input weights are uniform in ± this; one number, or one for each input.
        bias: True for a bias uniform in ±1, or another bound.
        noise: the standard deviation of Gaussian noise added at each step. Like dropout, it comes
            from torch's global generator, and stops after ``eval()``.
        seed: of the random draws; None follows `torch.manual_seed`.
        device: of the weights.
        dtype: of the weights.

    Examples:
        >>> states, final = DenseReservoir(2, 50, activation="tanh", seed=0)(torch.ones(7, 2))
        >>> states.shape, final.shape
        (torch.Size([7, 50]), torch.Size([50]))
    """

    weight: Tensor
    input_weight: Tensor
    bias: Tensor | None

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        topology: str | topologies.Topology = "gaussian",
        connectivity: float = 1.0,
        activation: str | None = None,
        spectral_radius: float = 0.9,
        leak_rate: float = 1.0,
        input_scaling: Scaling = 1.0,
        bias: bool | float = False,
        noise: float = 0.0,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(input_size, hidden_size)
        self.activation = _checks.choice("activation", activation, (None, "tanh"))
        self.leak_rate = _checks.number("leak_rate", leak_rate, 0, 1, above=True)
        self.noise = _checks.number("noise", noise)
        rng = generator(seed)
        self._register(
            device,
            dtype,
            weight=topologies.draw(topology, hidden_size, connectivity, spectral_radius, rng),
            input_weight=draw_input_weight(rng, input_size, hidden_size, input_scaling),
            bias=draw_bias(rng, hidden_size, bias),
        )
        if activation is None:
            topologies.warn_if_unstable(spectral_radius)

    @classmethod
    def from_weights(
        cls,
        weight: Array,
        input_weight: Array,
        bias: Array | None = None,
        *,
        activation: str | None = None,
        leak_rate: float = 1.0,
        noise: float = 0.0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """Copy ``weight`` (N, N), ``input_weight`` (D, N) and ``bias`` (N,), unscaled.

        They may be tensors, arrays or sparse matrices. Dtype and device follow ``weight``.

        Args:
            activation: None or "tanh".
            leak_rate: the share of the state that each step replaces.
            noise: the deviation of the noise that is added to each state in training mode.
            device: of the weights.
            dtype: of the weights.
        """
        matrix = to_float64("weight", weight)
        inputs = to_float64("input_weight", input_weight)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"weight must have shape (N, N), got {tuple(matrix.shape)}")
        size = len(matrix)
        if inputs.ndim != 2 or inputs.shape[1] != size:
            raise ValueError(f"input_weight must have shape (D, {size}), got {tuple(inputs.shape)}")
        offset = None if bias is None else to_float64("bias", bias)
        if offset is not None and offset.shape != (size,):
            raise ValueError(f"bias must have shape ({size},), got {tuple(offset.shape)}")
        if isinstance(weight, Tensor) and device is None:
            device = weight.device
        if dtype is None:
            name = str(getattr(weight, "dtype", "")).removeprefix("torch.")
            dtype = getattr(torch, name) if "float" in name else None

        reservoir = cls(
            len(inputs),
            size,
            "delay_line",
            seed=0,
            activation=activation,
            leak_rate=leak_rate,
            noise=noise,
        )
        reservoir._register(device, dtype, weight=matrix, input_weight=inputs, bias=offset)
        return reservoir

    def _linear_system(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return (weight, input_weight, bias) with the leak folded in, in float64 on the CPU."""
        if self.activation is not None:
            raise ValueError(
                f"the reservoir must be linear, got activation={self.activation!r}; "
                "use activation=None, and put the nonlinearity in the features"
            )
        leak = self.leak_rate
        weight = leak * to_float64("weight", self.weight)
        weight.diagonal().add_(1 - leak)
        bias = None if self.bias is None else leak * to_float64("bias", self.bias)
        return weight, leak * to_float64("input_weight", self.input_weight), bias

    def settings(self) -> Settings:
        return super().settings() | {
            "topology": "delay_line",  # the cheapest to draw; the weights are loaded over it
            "activation": self.activation,
            "leak_rate": self.leak_rate,
            "bias": self.bias is not None,
            "noise": self.noise,
        }

    def _drive(self, inputs: Tensor) -> Tensor:
        drive = inputs.to(self.dtype) @ self.input_weight
        return drive if self.bias is None else drive + self.bias

    def _tanh_units(self, inputs: Tensor) -> list[Tensor]:
        return [self._drive(inputs).tanh()] if self.activation else []

    def _step(self, input_t: Tensor, state: Tensor) -> Tensor:
        state = state.to(self.dtype)
        update = self._drive(input_t) + state @ self.weight
        if self.activation:
            update = update.tanh()
        if self.leak_rate < 1:
            update = state.lerp(update.to(state.dtype), self.leak_rate)
        noise = self.noise if self.training else 0.0
        return update + noise * torch.randn_like(update) if noise else update

    def _run(self, inputs: Tensor, state: Tensor) -> Tensor:
        tracked = any(t.requires_grad for t in (inputs, state, self.weight, self.input_weight))
        tracked = tracked and torch.is_grad_enabled()
        if tracked or needs_transform_rules() or is_exporting_to_onnx():
            return super()._run(inputs, state)
        # One product projects all the inputs; each step then updates its own row in place.
        states = self._drive(inputs).to(self.dtype)
        state = state.to(self.dtype)
        weight = self.weight
        leak = self.leak_rate
        activation = self.activation
        noise = self.noise if self.training else 0.0
        for row in states.unbind(1):
            row.addmm_(state, weight)
            if activation:
                row.tanh_()
            if leak < 1:
                row.lerp_(state, 1 - leak)
            if noise:
                row.add_(torch.randn_like(row), alpha=noise)
            state = row
        return states
