"""Nonlinear maps between a reservoir and its readout. Each acts on the last dimension."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._modules import Device, KeepsPrecision, generator, placed
from diagres._types import Settings
from diagres.ops import backends
from diagres.ops.mixing import mixed_tanh
from diagres.reservoirs import DiagonalReservoir, Reservoir


class FeatureMap(KeepsPrecision):
    """A fixed random map of ``gain * states``.

    The seed has a fixed default, so that a seeded reservoir is enough to fix a whole model.
    """

    default_gain = 1.0

    def __init__(
        self,
        size: int,
        gain: float | None = None,
        *,
        seed: int | None = 0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.size = _checks.integer("size", size)
        self.gain = _checks.number("gain", self.default_gain if gain is None else gain, above=True)
        # A stream of its own: a reservoir with the same seed must not share these numbers.
        for name, values in self._draw(generator(seed).spawn(1)[0]).items():
            self.register_buffer(name, placed(values, device, _checks.real_dtype(dtype)))

    def settings(self) -> Settings:
        return {"size": self.size, "gain": self.gain}

    def extra_repr(self) -> str:
        return f"{self.size}, gain={self.gain}"

    def _draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {}


class Square(FeatureMap):
    """The states and their squares: twice as many features.

    Args:
        size: the width of the states.
        gain: scales the states.
        seed: of the random offsets and mixing.
        device: of the weights.
        dtype: of the weights.

    Examples:
        >>> Square(1)(torch.tensor([3.0]))
        tensor([3., 9.])
    """

    def forward(self, states: Tensor) -> Tensor:
        """Return (..., 2 × size).

        Args:
            states: (..., size).
        """
        scaled = self.gain * states
        return torch.cat([scaled, scaled.square()], -1)


class Tanh(FeatureMap):
    """``tanh(gain·h + offset)``. The random offset brings in the even powers.

    Args:
        size: the width of the states.
        gain: scales the states.
        seed: of the random offsets and mixing.
        device: of the weights.
        dtype: of the weights.

    Examples:
        >>> Tanh(5)(torch.ones(2, 5)).shape
        torch.Size([2, 5])
    """

    default_gain = 0.5
    offset: Tensor

    def forward(self, states: Tensor) -> Tensor:
        """Return features shaped like the states.

        Args:
            states: (..., size).
        """
        return torch.add(self.offset, states, alpha=self.gain).tanh_()

    def _draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"offset": rng.uniform(-1, 1, self.size)}


class Mixed(Tanh):
    """`Tanh` after a random orthogonal circulant matrix, which costs O(N log N) by FFT.

    Every feature then sees every mode, as with a dense random matrix.

    Args:
        size: the width of the states.
        gain: scales the states.
        seed: of the random offsets and mixing.
        device: of the weights.
        dtype: of the weights.

    Examples:
        >>> Mixed(5)(torch.ones(2, 5)).shape
        torch.Size([2, 5])
    """

    kernel: Tensor

    def forward(self, states: Tensor) -> Tensor:
        """Return features shaped like the states.

        Args:
            states: (..., size).
        """
        return mixed_tanh(states, self.kernel, self.offset, self.gain)

    def _draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        spectrum = np.fft.rfft(rng.standard_normal(self.size))
        return super()._draw(rng) | {"kernel": np.fft.irfft(spectrum / abs(spectrum), self.size)}


FEATURES: dict[str, type[FeatureMap]] = {"square": Square, "tanh": Tanh, "mixed": Mixed}


def resolve(
    features: str | nn.Module | None, reservoir: Reservoir, gain: float | None
) -> tuple[nn.Module | None, int]:
    """Return the module that a model's ``features`` argument stands for, and its output width."""
    if not all(hasattr(reservoir, name) for name in ("hidden_size", "state_size")):
        raise TypeError(f"reservoir must be a diagres reservoir, got {type(reservoir).__name__}")
    size = reservoir.hidden_size
    device = reservoir.device
    dtype = reservoir.dtype
    if gain is not None and not isinstance(features, str):
        raise ValueError(f"gain applies to named features only, got features={features!r}")
    if not isinstance(features, nn.Module):
        if _checks.choice("features", features, [None, *FEATURES]) is None:
            return None, size
        features = FEATURES[str(features)](size, gain, device=device, dtype=dtype)
    modes = {module: module.training for module in features.modules()}
    try:
        with torch.no_grad():  # in evaluation mode, so that the trial leaves no trace
            trial = torch.zeros(1, 1, size, device=device, dtype=dtype)
            shape = features.to(device, dtype).eval()(trial).shape
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"features must accept states of shape (..., {size}): {error}") from error
    finally:
        for module, training in modes.items():
            module.training = training
    if shape[:-1] != (1, 1):
        raise ValueError(f"features must change only the last dimension, got {tuple(shape)}")
    return features, math.prod(shape)


def apply(features: nn.Module | None, reservoir: Reservoir, states: Tensor) -> Tensor:
    """Features see dense coordinates if there is a basis, so diagonalising changes no model."""
    if features is None:
        return states
    if isinstance(reservoir, DiagonalReservoir) and reservoir.basis is not None:
        states = reservoir.to_dense_states(states)
    if not isinstance(features, Mixed) or torch.compiler.is_compiling():
        return features(states)
    with backends.job(math.inf, backends.named_in(reservoir)):  # the mixing has a kernel too
        return features(states)
