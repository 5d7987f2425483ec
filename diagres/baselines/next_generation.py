"""Next-generation reservoir computing: polynomials of delayed inputs, with nothing random."""

import itertools
import math

import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import Device
from diagres._types import Settings
from diagres.reservoirs import Reservoir


class NextGenerationReservoir(Reservoir):
    """The unique monomials, of degree 1 to ``degree``, of ``delays`` inputs ``stride`` apart.

    Use it with ``ESN(..., increment=True)`` to predict the change from one step to the next. The
    carried state is [monomials, recent inputs], and it needs ``(delays - 1)·stride`` of washout.

    Args:
        input_size: inputs at each step.
        device: of the states.
        dtype: of the states.

    Examples:
        >>> NextGenerationReservoir(1, delays=2)(torch.ones(7, 1))[0].shape
        torch.Size([7, 5])
    """

    one: Tensor
    factors: Tensor

    def __init__(
        self,
        input_size: int,
        delays: int = 2,
        stride: int = 1,
        degree: int = 2,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        taps = _checks.integer("input_size", input_size) * _checks.integer("delays", delays)
        monomials = math.comb(taps + _checks.integer("degree", degree), degree) - 1
        _checks.fits_in_memory(
            f"{monomials:,} monomials", 64 * degree * monomials, "lower the degree"
        )
        memory = (delays - 1) * _checks.integer("stride", stride)
        super().__init__(input_size, monomials, monomials + memory * input_size)
        self.delays = delays
        self.stride = stride
        self.degree = degree
        self._memory = memory
        # Factor 0 is the constant 1, which pads the lower degrees.
        factors = list(itertools.combinations_with_replacement(range(taps + 1), degree))[1:]
        self.register_buffer("factors", torch.tensor(factors, device=device))
        self._register(device, dtype, one=[1.0])

    def settings(self) -> Settings:
        return {name: getattr(self, name) for name in ("input_size", "delays", "stride", "degree")}

    def _example(self) -> Tensor:
        return self.one

    def _run(self, inputs: Tensor, state: Tensor) -> Tensor:
        recent = state[:, self.hidden_size :].unflatten(1, (self._memory, self.input_size))
        windows = torch.cat([recent, inputs], 1).unfold(1, self._memory + 1, 1).mT
        taps = windows[:, :, :: self.stride].flip(2).flatten(2)  # the newest input first
        taps = torch.cat([self.one.expand(*taps.shape[:2], 1), taps], -1)
        return torch.cat([taps[..., self.factors].prod(-1), windows[:, :, 1:].flatten(2)], -1)

    def _step(self, input_t: Tensor, state: Tensor) -> Tensor:
        inputs = input_t.reshape(-1, 1, self.input_size)
        return self._run(inputs, state.reshape(-1, self.state_size)).reshape(state.shape)
