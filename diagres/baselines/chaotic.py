"""Neurons with time-history terms: leaky integrators and chaotic neurons."""

from typing import Any

import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import Device, generator
from diagres._types import Settings
from diagres.reservoirs import DenseReservoir, Reservoir, topologies
from diagres.reservoirs.base import Scaling, draw_input_weight


def leaky_reservoir(
    input_size: int, hidden_size: int, leak_rate: float = 0.3, **options: Any
) -> DenseReservoir:
    """The leaky tanh ESN, with sparse uniform weights. ``leak_rate=1`` is the fully leaky one.

    Args:
        input_size: inputs at each step.
        hidden_size: units, which is the width of the states.
        **options: further arguments of `DenseReservoir`.

    Returns:
        A `DenseReservoir`.

    Examples:
        >>> leaky_reservoir(1, 30, seed=0)(torch.ones(7, 1))[0].shape
        torch.Size([7, 30])
    """
    defaults: dict[str, Any] = {"topology": "uniform", "connectivity": 0.1, "activation": "tanh"}
    options = defaults | options
    return DenseReservoir(input_size, hidden_size, leak_rate=leak_rate, **options)


class ChaoticReservoir(Reservoir):
    """Chaotic neurons: ``x = tanh(ξ + η + ζ)``, where, with x the previous output,

    - ``ξ ← input_decay·ξ + u @ input_weight``
    - ``η ← feedback_decay·η + x @ weight``
    - ``ζ ← refractory_decay·ζ - refractoriness·x + threshold``

    The carried state is [x, ξ, η, ζ].

    Args:
        input_size: inputs at each step.
        hidden_size: units, which is the width of the states.
        input_decay: of ξ.
        feedback_decay: of η.
        refractory_decay: of ζ.
        refractoriness: how strongly a neuron's output inhibits it.
        threshold: a constant drive.
        spectral_radius: the largest modulus of the recurrent weights' eigenvalues.
        connectivity: the share of the recurrent weights that are not zero.
        input_scaling: input weights are uniform in ± this.
        seed: of the random draws; None follows `torch.manual_seed`.
        device: of the weights.
        dtype: of the weights.

    Examples:
        >>> ChaoticReservoir(1, 30, seed=0)(torch.ones(7, 1))[0].shape
        torch.Size([7, 30])
    """

    weight: Tensor
    input_weight: Tensor

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        *,
        input_decay: float = 0.01,
        feedback_decay: float = 0.6,
        refractory_decay: float = 0.9,
        refractoriness: float = 0.9,
        threshold: float = 0.0,
        spectral_radius: float = 0.3,
        connectivity: float = 0.1,
        input_scaling: Scaling = 1.0,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(input_size, hidden_size, 4 * hidden_size)
        self.input_decay = _checks.number("input_decay", input_decay, 0, 1)
        self.feedback_decay = _checks.number("feedback_decay", feedback_decay, 0, 1)
        self.refractory_decay = _checks.number("refractory_decay", refractory_decay, 0, 1)
        self.refractoriness = _checks.number("refractoriness", refractoriness, -torch.inf)
        self.threshold = _checks.number("threshold", threshold, -torch.inf)
        rng = generator(seed)
        self._register(
            device,
            dtype,
            weight=topologies.draw("uniform", hidden_size, connectivity, spectral_radius, rng),
            input_weight=draw_input_weight(rng, input_size, hidden_size, input_scaling),
        )

    def settings(self) -> Settings:
        names = ["input_decay", "feedback_decay", "refractory_decay", "refractoriness", "threshold"]
        return super().settings() | {name: getattr(self, name) for name in names}

    def _tanh_units(self, inputs: Tensor) -> list[Tensor]:
        return [torch.tanh(inputs @ self.input_weight)]

    def _step(self, input_t: Tensor, state: Tensor) -> Tensor:
        x, external, feedback, refractory = state.chunk(4, -1)
        external = self.input_decay * external + input_t.to(self.dtype) @ self.input_weight
        feedback = self.feedback_decay * feedback + x @ self.weight
        refractory = self.refractory_decay * refractory - self.refractoriness * x + self.threshold
        x = torch.tanh(external + feedback + refractory)
        return torch.cat([x, external, feedback, refractory], -1)
