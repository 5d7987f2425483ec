"""One nonlinear node with a delayed feedback loop, sampled into virtual nodes."""

import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import Device, generator
from diagres._types import Settings
from diagres.ops import scan
from diagres.reservoirs import Reservoir
from diagres.reservoirs.base import Scaling, draw_input_weight


class TimeDelayReservoir(Reservoir):
    """``x[k] = inertia·x[k-1] + (1 - inertia)·tanh(feedback_gain·x[k-N-1] + input + offset)``.

    Each masked input is held for N samples of the node, which are the states. The loop is one
    sample longer, so each virtual node hears its neighbour. ``input_weight`` is the mask. The
    carried state is [the last N samples, the one before them].

    Args:
        input_size: inputs at each step.
        hidden_size: units, which is the width of the states.
        feedback_gain: of the delayed sample.
        inertia: how much of the last sample stays.
        offset: a constant inside the tanh.
        input_scaling: input weights are uniform in ± this.
        seed: of the random draws; None follows `torch.manual_seed`.
        device: of the weights.
        dtype: of the weights.

    Examples:
        >>> TimeDelayReservoir(1, 30)(torch.ones(7, 1))[0].shape
        torch.Size([7, 30])
    """

    input_weight: Tensor

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        *,
        feedback_gain: float = 0.9,
        inertia: float = 0.2,
        offset: float = 0.1,
        input_scaling: Scaling = 0.5,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(input_size, hidden_size, hidden_size + 1)
        self.feedback_gain = _checks.number("feedback_gain", feedback_gain)
        self.inertia = _checks.number("inertia", inertia, 0, 1)
        self.offset = _checks.number("offset", offset, -torch.inf)
        mask = draw_input_weight(generator(seed), input_size, hidden_size, input_scaling)
        self._register(device, dtype, input_weight=mask)

    def settings(self) -> Settings:
        names = ["feedback_gain", "inertia", "offset"]
        return super().settings() | {name: getattr(self, name) for name in names}

    def _tanh_units(self, inputs: Tensor) -> list[Tensor]:
        return [torch.tanh(inputs @ self.input_weight)]

    def _step(self, input_t: Tensor, state: Tensor) -> Tensor:
        delayed = state.roll(1, -1)[..., :-1]
        latest = state[..., -2:-1]
        drive = self.feedback_gain * delayed + input_t.to(self.dtype) @ self.input_weight
        response = (1 - self.inertia) * torch.tanh(drive + self.offset)
        samples = scan(state.new_full((1,), self.inertia), response[..., None], latest)
        return torch.cat([samples[..., 0], latest], -1)
