"""A reservoir as an ordinary layer of a network."""

import functools
import math

import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._modules import Device, child_seed, generator, placed
from diagres._types import Settings
from diagres.ops.lengths import Lengths, checked_lengths, valid_steps
from diagres.reservoirs import DiagonalReservoir, spectra


class ReservoirLayer(nn.Module):
    """Mix a sequence over time: a diagonal reservoir, then a learned projection to ``d_model``.

    Like `nn.Linear` it is linear, so put an activation after it.

    Args:
        trainable: also learn the spectrum and the input weights. The projection always learns.
        bidirectional: add a second reservoir that reads the sequence backwards.
        spectrum, spectral_radius: as in `DiagonalReservoir`.

    Example:
        >>> network = nn.Sequential(nn.Linear(3, 8), ReservoirLayer(8, 32), nn.GELU())
        >>> network(torch.ones(2, 100, 3)).shape
        torch.Size([2, 100, 8])
    """

    def __init__(
        self,
        d_model: int,
        hidden_size: int,
        trainable: bool = True,
        bidirectional: bool = False,
        *,
        spectrum: str | spectra.Spectrum = "ring",
        spectral_radius: float = 0.999,
        backend: str = "auto",
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.d_model = _checks.integer("d_model", d_model)
        rng, dtype = generator(seed), _checks.real_dtype(dtype)
        build = functools.partial(
            DiagonalReservoir,
            d_model,
            hidden_size,
            spectrum,
            spectral_radius,
            input_scaling=math.sqrt(3 / d_model),  # unit variance in, unit variance in the states
            trainable=trainable,
            backend=backend,
            device=device,
            dtype=dtype,
            normalize=True,
        )
        self.reservoir = build(seed=child_seed(rng))
        self.reverse_reservoir = build(seed=child_seed(rng)) if bidirectional else None
        width = hidden_size * (2 if bidirectional else 1)
        # Built on the meta device, as its own initialisation would draw from the global generator.
        self.projection = nn.Linear(width, d_model, device="meta")
        weight = rng.uniform(-1, 1, (d_model, width)) / math.sqrt(width)
        self.projection.weight = nn.Parameter(placed(weight, device, dtype))
        self.projection.bias = nn.Parameter(torch.zeros(d_model, device=device, dtype=dtype))

    def forward(self, x: Tensor, lengths: Lengths | None = None) -> Tensor:
        """Map (batch, time, d_model) or (time, d_model) to the same shape; padding gives zeros."""
        self.reservoir._check_sequence("x", x, self.d_model)
        if x.ndim == 2:
            return self.forward(x[None], lengths)[0]
        if lengths is not None:
            lengths = checked_lengths(lengths, x.shape[0], x.shape[1], x.device)
            padding = ~valid_steps(lengths, x.shape[1])[..., None]
            x = x.masked_fill(padding, 0)  # the reverse scan then stays at zero through the padding
        states = self.reservoir._scan(x)
        if self.reverse_reservoir is not None:
            states = torch.cat([states, self.reverse_reservoir._scan(x, reverse=True)], -1)
        y = self.projection(states)
        return y if lengths is None else y.masked_fill(padding, 0)

    def step(self, x_t: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Stream one step, (batch, d_model) or (d_model,); return the output and the new state."""
        if self.reverse_reservoir is not None:
            raise ValueError("step needs a causal layer, got bidirectional=True")
        state = self.reservoir.step(x_t, state)
        return self.projection(state), state

    def settings(self) -> Settings:
        return {
            "d_model": self.d_model,
            "hidden_size": self.reservoir.hidden_size,
            "trainable": self.reservoir.trainable,
            "bidirectional": self.reverse_reservoir is not None,
            "backend": self.reservoir.backend,
        }
