"""A reservoir as an ordinary layer of a network."""

import functools
import math
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres._modules import Device, child_seed, generator, overwrite, placed
from diagres._types import Settings
from diagres.ops import _elapsed
from diagres.ops.lengths import Lengths, checked_lengths, flip_valid, valid_steps
from diagres.reservoirs import DiagonalReservoir, spectra


class ReservoirLayer(nn.Module):
    """Mix a sequence over time: a diagonal reservoir, then a learned projection to ``d_model``.

    Like `nn.Linear` it is linear, so put an activation after it.

    Args:
        d_model: features at each step, of the input and of the output.
        hidden_size: reservoir units in each direction.
        trainable: also learn the spectrum and the input weights. The projection always learns.
        bidirectional: add a second reservoir that reads the sequence backwards.
        spectrum: a name or a callable, as in `DiagonalReservoir`.
        spectral_radius: scales the spectrum.
        backend: "auto", "cpu", "triton" or "torch".
        seed: of the weights; None follows `torch.manual_seed`.
        device: of the parameters.
        dtype: of the parameters. The spectrum and the scan keep at least float32.

    Examples:
        >>> network = nn.Sequential(nn.Linear(3, 8), ReservoirLayer(8, 32), nn.GELU())
        >>> network(torch.ones(2, 100, 3)).shape
        torch.Size([2, 100, 8])
    """

    _modes: tuple[np.ndarray, ...] = ()  # each reservoir's first spectrum; old pickles have none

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

        def draw(size: int, rng: np.random.Generator) -> np.ndarray:
            modes = spectra.draw(spectrum, size, rng)
            self._modes += (float(spectral_radius) * modes,)  # a callable might not pickle
            return modes

        build = functools.partial(
            DiagonalReservoir,
            d_model,
            hidden_size,
            draw,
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

    @overload
    def forward(
        self,
        x: Tensor,
        lengths: Lengths | None = ...,
        *,
        state: Tensor | None = ...,
        elapsed: Tensor | None = ...,
        return_state: Literal[False] = ...,
    ) -> Tensor: ...
    @overload
    def forward(
        self,
        x: Tensor,
        lengths: Lengths | None = ...,
        *,
        state: Tensor | None = ...,
        elapsed: Tensor | None = ...,
        return_state: Literal[True],
    ) -> tuple[Tensor, Tensor]: ...
    def forward(
        self,
        x: Tensor,
        lengths: Lengths | None = None,
        *,
        state: Tensor | None = None,
        elapsed: Tensor | None = None,
        return_state: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Mix a sequence over time.

        Args:
            x: (batch, time, d_model) or (time, d_model).
            lengths: (batch,). Padding is ignored, and gives zeros.
            state: (batch, hidden_size) or (hidden_size,) to start from; zero by default. A
                bidirectional layer's is twice as wide: forwards, then backwards.
            elapsed: (batch, time) or (time,), for samples at uneven times: the steps since the
                sample before, for which each input is held. They may be fractional, or zero.
            return_state: also return the final state, to continue from.

        Returns:
            A tensor shaped like ``x``; with ``return_state``, also one shaped like ``state``.
        """
        _checks.tensor("x", x)
        if x.ndim not in (2, 3) or x.shape[-1] != self.d_model:
            expected = f"(batch, time, {self.d_model}) or (time, {self.d_model})"
            raise ValueError(f"x must have shape {expected}, got {tuple(x.shape)}")
        batch = x if x.ndim == 3 else x[None]
        if lengths is not None:
            lengths = checked_lengths(lengths, batch.shape[0], batch.shape[1], x.device)
        if elapsed is not None:
            _elapsed.check_form(elapsed, x)
            elapsed = elapsed if x.ndim == 3 else elapsed[None]
        states, final = self._states(batch, state, lengths, elapsed)
        y = self.projection(states)
        if lengths is not None:
            y = y.masked_fill(~valid_steps(lengths, y.shape[1])[..., None], 0)
        y, final = (y, final) if x.ndim == 3 else (y[0], final[0])
        return (y, final) if return_state else y

    def step(
        self, x_t: Tensor, state: Tensor | None = None, *, elapsed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Stream one step.

        Args:
            x_t: (batch, d_model) or (d_model,).
            state: (batch, hidden_size) or (hidden_size,); zero by default.
            elapsed: (batch,) or (), the steps since the sample before; one by default.

        Returns:
            The output, shaped like ``x_t``, and the new state.
        """
        if self.reverse_reservoir is not None:
            raise ValueError("step needs a causal layer, got bidirectional=True")
        if elapsed is None:
            state = self.reservoir.step(x_t, state)
        else:
            _elapsed.check_form(elapsed, x_t)
            _, state = self.reservoir(x_t.unsqueeze(-2), state, elapsed=elapsed.unsqueeze(-1))
        return self.projection(state), state

    def reset_parameters(self) -> None:
        """Return to the first spectrum and draw the weights again, as after ``to_empty``."""
        modes = iter(self._modes)
        first = {"spectrum": lambda *_: next(modes), "spectral_radius": 1.0} if self._modes else {}
        fresh = ReservoirLayer(**self.settings(), **first, device="cpu", dtype=torch.float64)  # type: ignore[arg-type]
        current = self.state_dict()
        for name, values in fresh.state_dict().items():
            overwrite(current[name], values)

    def _states(
        self, x: Tensor, state: Tensor | None, lengths: Tensor | None, elapsed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        # The unions are quoted because torch 2.9 cannot compile their evaluation.
        def run(
            reservoir: nn.Module, x: Tensor, start: "Tensor | None", gaps: "Tensor | None"
        ) -> Any:
            """A reservoir of the user's own need not know of ``elapsed``."""
            return reservoir(x, start, lengths, **({} if gaps is None else {"elapsed": gaps}))

        if self.reverse_reservoir is None:
            return run(self.reservoir, x, state, elapsed)
        size = self.reservoir.hidden_size
        if state is not None and state.shape[-1] != 2 * size:
            raise ValueError(
                f"state must be {2 * size} wide, for both directions; got {tuple(state.shape)}"
            )
        starts = (None, None) if state is None else state.split(size, -1)
        forwards, last = run(self.reservoir, x, starts[0], elapsed)
        # Each input is held for its own gap, whichever way it is read.
        gaps = None if elapsed is None else flip_valid(elapsed[..., None], lengths)[..., 0]
        backwards, first = run(self.reverse_reservoir, flip_valid(x, lengths), starts[1], gaps)
        return (
            torch.cat([forwards, flip_valid(backwards, lengths)], -1),
            torch.cat([last, first], -1),
        )

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The first spectra travel in the metadata, so that a loaded layer can return to them."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        parts = [[modes.real.tolist(), modes.imag.tolist()] for modes in self._modes]
        metadata = getattr(destination, "_metadata", {})
        metadata.setdefault(prefix[:-1], {})["notes"] = {"first_spectra": parts}

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        saved = metadata.get("notes", {}).get("first_spectra", [])
        modes = tuple(np.array(real) + 1j * np.array(imag) for real, imag in saved)
        sizes = [self.reservoir.hidden_size] * (1 if self.reverse_reservoir is None else 2)
        if [spectra.units(part) for part in modes] == sizes:
            self._modes = modes

    def settings(self) -> Settings:
        return {
            "d_model": self.d_model,
            "hidden_size": self.reservoir.hidden_size,
            "trainable": self.reservoir.trainable,
            "bidirectional": self.reverse_reservoir is not None,
            "backend": self.reservoir.backend,
        }
