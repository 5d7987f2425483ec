"""Two ways to hold what a linear reservoir remembers: its state, or the last lags of its input.

Each is a linear system, with rows (..., size). ``drive`` is the reservoir's input.
"""

import math

import torch
from einops import einsum
from torch import Tensor

from diagres.readouts.statistics import EPS
from diagres.reservoirs.diagonal import System
from diagres_kernels import layout, portable

_FORGOTTEN = EPS / 8  # a response that has decayed to this is lost in rounding, with a margin
_MIN_RADIUS = 1e-3  # keeps the logarithm finite for a reservoir with no memory


def lags_remembered(radius: float) -> float:
    """After how many steps an input is lost in the rounding of the states."""
    if radius >= 1:
        return math.inf
    return 1 + math.ceil(math.log(_FORGOTTEN) / math.log(max(radius, _MIN_RADIUS)))


class State:
    """The reservoir's own state. It serves any radius and any number of inputs."""

    def __init__(self, system: System, stride: int) -> None:
        self._pairs = system.pairs
        self._has_bias = system.has_bias
        self._powers, self._responses = _impulse_responses(system, stride + 1)

    def from_state(self, state: Tensor) -> Tensor:
        return state

    def to_state(self, memory: Tensor, ones: Tensor) -> Tensor:
        return memory

    def advance(self, memory: Tensor, drive: Tensor, ones: Tensor) -> Tensor:
        """Read ``drive``, (rows, steps, inputs). ``ones``, (rows, 1), is what scales the bias."""
        decayed = layout.multiply(memory, self._powers[drive.shape[1]], self._pairs)
        return decayed + self._response(drive, ones)

    def starts(self, memory: Tensor, drive: Tensor) -> Tensor:
        """The memory before each stride of ``drive``, (sequences, strides, steps, inputs)."""
        added = self._response(drive, drive.new_ones(1))
        decay = self._powers[drive.shape[2]]
        # The strides are so few that no kernel is worth compiling for them.
        ends = portable.scan(decay, added, None, memory, self._pairs, False)
        return layout.previous_states(ends, memory, reverse=False)

    def _response(self, drive: Tensor, ones: Tensor) -> Tensor:
        """The state after ``drive``, (..., steps, inputs), from a start at zero."""
        if self._has_bias:
            drive = torch.cat([drive, ones[..., None].expand(*drive.shape[:-1], 1)], -1)
        steps = drive.shape[-2]
        return _newest_first(drive) @ self._responses[:steps].flatten(0, 1)


class Lags:
    """The last inputs, newest first. A reservoir that forgets fast has fewer of them than units.

    They say nothing of the initial state, nor of how the bias's effect builds up. Unless both are
    zero, they give the state only once ``lags`` steps have passed.
    """

    def __init__(self, system: System, lags: int) -> None:
        _, responses = _impulse_responses(system, lags)
        inputs = responses.shape[1] - system.has_bias
        self._lags = lags
        self._responses = responses[:, :inputs].flatten(0, 1)
        self._fixed_point = responses[:, inputs:].sum((0, 1))

    def from_state(self, state: Tensor) -> Tensor:
        return state.new_zeros(len(state), len(self._responses))

    def to_state(self, memory: Tensor, ones: Tensor) -> Tensor:
        return memory @ self._responses + ones * self._fixed_point

    def advance(self, memory: Tensor, drive: Tensor, ones: Tensor) -> Tensor:
        return torch.cat([_newest_first(drive), memory], 1)[:, : memory.shape[1]]

    def starts(self, memory: Tensor, drive: Tensor) -> Tensor:
        sequences, _, steps, inputs = drive.shape
        past = memory.reshape(sequences, self._lags, inputs).flip(1)
        history = torch.cat([past, drive.flatten(1, 2)], 1)
        windows = history[:, :-1].unfold(1, self._lags, steps)  # (sequences, strides, inputs, lags)
        return _newest_first(windows.mT)


Memory = State | Lags


def _impulse_responses(system: System, lags: int) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues' powers, (lags, units), and the responses, (lags, inputs, units).

    The bias, if there is one, is the last input.
    """
    modes = layout.unpack(system.eigenvalues, system.pairs)
    gains = layout.unpack(system.weight, system.pairs)
    powers = torch.cat([torch.ones_like(modes)[None], modes.expand(lags - 1, -1)]).cumprod(0)
    responses = einsum(powers, gains, "lag mode, input mode -> lag input mode")
    return layout.pack(powers, system.pairs), layout.pack(responses, system.pairs)


def _newest_first(drive: Tensor) -> Tensor:
    return drive.flip(-2).flatten(-2)
