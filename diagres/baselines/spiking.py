"""A liquid state machine of leaky integrate-and-fire neurons."""

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import Device, generator
from diagres._types import Settings
from diagres.reservoirs import Reservoir, topologies
from diagres.reservoirs.base import Scaling, draw_input_weight

_INHIBITORY_SHARE = 0.2


class LiquidStateMachine(Reservoir):
    """Spiking neurons, read out from their filtered spikes.

    - ``v ← membrane_decay·v + spikes @ weight + u @ input_weight + bias``
    - a neuron with ``v ≥ 1`` spikes, and v returns to 0
    - ``trace ← trace_decay·trace + (1 - trace_decay)·spikes``

    The states are the traces; the carried state is [trace, v, spikes]. A fifth of the neurons
    inhibit, strongly enough to balance the rest. Spikes pass no gradient.

    Args:
        input_size: inputs at each step.
        hidden_size: units, which is the width of the states.
        membrane_decay: of the potential v.
        trace_decay: of the filtered spikes.
        spectral_radius: the largest modulus of the recurrent weights' eigenvalues.
        connectivity: the share of the recurrent weights that are not zero.
        input_scaling: input weights are uniform in ± this.
        seed: of the random draws; None follows `torch.manual_seed`.
        device: of the weights.
        dtype: of the weights.

    Examples:
        >>> LiquidStateMachine(1, 30, seed=0)(torch.ones(7, 1))[0].shape
        torch.Size([7, 30])
    """

    weight: Tensor
    input_weight: Tensor
    bias: Tensor

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        *,
        membrane_decay: float = 0.8,
        trace_decay: float = 0.6,
        spectral_radius: float = 0.5,
        connectivity: float = 0.1,
        input_scaling: Scaling = 1.0,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(input_size, hidden_size, 3 * hidden_size)
        self.membrane_decay = _checks.number("membrane_decay", membrane_decay, 0, 1)
        self.trace_decay = _checks.number("trace_decay", trace_decay, 0, 1)
        rng = generator(seed)
        self._register(
            device,
            dtype,
            weight=topologies.draw(
                _signed_by_neuron, hidden_size, connectivity, spectral_radius, rng
            ),
            input_weight=draw_input_weight(rng, input_size, hidden_size, input_scaling),
            bias=rng.uniform(0, 0.5, hidden_size),
        )

    def settings(self) -> Settings:
        decays = {"membrane_decay": self.membrane_decay, "trace_decay": self.trace_decay}
        return super().settings() | decays

    def _step(self, input_t: Tensor, state: Tensor) -> Tensor:
        trace, voltage, spikes = state.chunk(3, -1)
        current = spikes @ self.weight + input_t.to(self.dtype) @ self.input_weight + self.bias
        voltage = self.membrane_decay * voltage + current
        spikes = torch.where(voltage.isnan(), voltage, voltage >= 1)  # NaN must not read as silence
        trace = self.trace_decay * trace + (1 - self.trace_decay) * spikes
        return torch.cat([trace, voltage * (1 - spikes), spikes], -1)


def _signed_by_neuron(size: int, rng: np.random.Generator) -> np.ndarray:
    inhibits = rng.random((size, 1)) < _INHIBITORY_SHARE
    return rng.random((size, size)) * np.where(inhibits, 1 - 1 / _INHIBITORY_SHARE, 1)
