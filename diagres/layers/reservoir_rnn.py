"""A recurrent network with the interface of `nn.GRU`, made of scans with fixed eigenvalues."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from diagres.layers._recurrent import Recurrent
from diagres.layers._stack import Shapes
from diagres.layers._timeline import Timeline
from diagres_kernels import layout
from diagres_kernels.cells import MAX_COMPRESSED, MAX_LOG_DECAY, MIN_DECAY, Weights


class _Bank(NamedTuple):
    """Modes ``λ = exp((-1 + i·turn) / τ)`` as they start."""

    shortest: float  # τ, in steps
    longest: float
    skew: float  # above 1, most modes are near the short end of the logarithmic range
    turn: float  # the most radians in τ steps
    paired: float  # the share of the units that oscillate

    def pairs(self, units: int) -> int:
        return int(units * self.paired) // 2

    def origin(self, units: int) -> np.ndarray:
        """``log(1 / τ)`` of each mode, then the turn of each pair."""
        pairs = self.pairs(units)
        places = np.concatenate([np.linspace(1, 0, pairs), np.linspace(1, 0, units - 2 * pairs)])
        log_range = math.log(self.longest / self.shortest)
        log_decays = -math.log(self.shortest) - places**self.skew * log_range
        # Multiples of the golden ratio spread any number of turns evenly. No step turns past π.
        shares = (np.arange(1, pairs + 1) * (math.sqrt(5) - 1) / 2) % 1
        turns = shares * np.minimum(self.turn, math.pi * np.exp(-log_decays[:pairs]))
        return np.concatenate([log_decays, turns])


# These were chosen on MNIST-1D and the adding problem, and saved models depend on them.
_FILTERS = _Bank(shortest=1, longest=8, skew=1, turn=6, paired=1.0)
_MEMORY = _Bank(shortest=0.5, longest=10_000, skew=1.5, turn=3, paired=0.5)
_ENOUGH_MIXED = 64  # from here on the mixture, which is most of the cost, may be half as wide
# A rare event must be amplified a hundredfold, which Adam does far sooner in a steep exponent.
_GAIN_STEEPNESS = 2.0


class ReservoirRNN(Recurrent):
    """A stand-in for `nn.GRU` that runs in parallel over time.

    Each layer's state has two halves. Short linear filters read the input. A gated mixture of the
    input and those filters drives a memory, with time constants of up to 10,000 steps:

        filters[t] = λ·filters[t-1] + sqrt(1 - |λ|²)·A x[t]
        value, gate = B x[t] + C filters[t]
        memory[t] = μ·memory[t-1] + sqrt(1 - |μ|²)·D (exp(2·gain) · value · relu(gate))

    The output is the filters, then ``±log(1 + |memory|)``. That can be undone, so as in a GRU the
    output is also the state, and ``h_n`` is the last output. It is not confined to ±1.

    Args:
        input_size: features at each step.
        hidden_size: the width of each layer's state and output.
        num_layers: layers, each of which reads the output of the one before.
        bias: add biases to the three sums above.
        batch_first: take and give (batch, time, features) in place of (time, batch, features).
        dropout: the probability of dropping an output of each layer but the last.
        bidirectional: also read each sequence backwards, which doubles the output's width.
        device: of the parameters.
        dtype: of the parameters. The spectrum and the scan keep at least float32.
        backend: "auto", "cpu", "triton" or "torch".
        seed: of the weights; None follows `torch.manual_seed`.

    Examples:
        >>> rnn = ReservoirRNN(3, 16, num_layers=2)
        >>> output, h_n = rnn(torch.randn(100, 4, 3))
        >>> output.shape, h_n.shape
        (torch.Size([100, 4, 16]), torch.Size([2, 4, 16]))
    """

    _is_gated = False
    _precise = ("spectrum",)

    def _equations(
        self, x: Tensor, initial: Tensor, weights: Weights, timeline: Timeline
    ) -> Tensor:
        half = self.hidden_size // 2
        sizes = [half, self.hidden_size - half]
        filters_start, memory_start = initial.split(sizes, -1)
        filters_spectrum, memory_spectrum = weights.spectrum.split(sizes)
        filters_pairs, memory_pairs = self._pairs()

        def bank(drive: Tensor, spectrum: Tensor, pairs: int, start: Tensor) -> Tensor:
            eigenvalues, gain = _modes(spectrum, pairs)
            return timeline.scan(eigenvalues, gain * drive, start, pairs)

        projected = linear(x, weights.input, weights.input_bias)  # (lines, time, half + 2·mixed)
        filters = bank(projected[..., :half], filters_spectrum, filters_pairs, filters_start)

        mixture = projected[..., half:] + linear(filters.to(x.dtype), weights.mixture)
        value, gate = mixture.chunk(2, -1)

        drive = linear(value * gate.relu(), weights.memory, weights.memory_bias)
        memory = bank(drive, memory_spectrum, memory_pairs, _expand(memory_start))
        return torch.cat([filters, _compress(memory)], -1)

    def _weights(self, suffix: str) -> Weights:
        gain = torch.exp(_GAIN_STEEPNESS * getattr(self, "gain" + suffix))
        return Weights(
            input=getattr(self, "weight_ih" + suffix),
            mixture=getattr(self, "weight_hh" + suffix),
            memory=getattr(self, "weight_hr" + suffix) * gain,
            spectrum=self._precise_origin() + getattr(self, "spectrum" + suffix),
            input_bias=getattr(self, "bias_ih" + suffix) if self.bias else None,
            memory_bias=getattr(self, "bias_hh" + suffix) if self.bias else None,
        )

    def _example(self) -> Tensor:
        return self.weight_ih_l0  # type: ignore[return-value]

    def _pairs(self) -> list[int]:
        half = self.hidden_size // 2
        return [_FILTERS.pairs(half), _MEMORY.pairs(self.hidden_size - half)]

    def _shapes(self, inputs: int) -> Shapes:
        """The names are those of `nn.GRU` and `nn.LSTM`, where they have one."""
        filters = self.hidden_size // 2
        memory = self.hidden_size - filters
        mixed = max(filters, min(self.hidden_size, _ENOUGH_MIXED))
        shapes: Shapes = {
            "weight_ih": (filters + 2 * mixed, inputs),  # A, then B
            "weight_hh": (2 * mixed, filters),  # C
            "weight_hr": (memory, mixed),  # D
            "spectrum": (
                self.hidden_size,
            ),  # added to `origin`, so weight decay pulls it back there
            "gain": (mixed,),  # of each unit of the mixture, as a logarithm
        }
        if self.bias:
            shapes |= {"bias_ih": (filters + 2 * mixed,), "bias_hh": (memory,)}
        return shapes

    def _origin(self) -> np.ndarray:
        half = self.hidden_size // 2
        return np.concatenate([_FILTERS.origin(half), _MEMORY.origin(self.hidden_size - half)])

    def _first_values(self, shapes: Shapes, rng: np.random.Generator) -> dict[str, np.ndarray]:
        inputs, filters, mixed = (shapes[f"weight_{name}"][1] for name in ("ih", "hh", "hr"))
        values = {name: np.zeros(shape) for name, shape in shapes.items()}
        values["weight_ih"] = rng.normal(size=shapes["weight_ih"]) / math.sqrt(inputs)
        values["weight_hh"] = rng.normal(size=shapes["weight_hh"]) / math.sqrt(filters or 1)
        values["weight_hr"] = rng.uniform(-1, 1, shapes["weight_hr"]) / math.sqrt(mixed)
        if self.bias:
            of_values = rng.uniform(-0.5, 0.5, mixed)
            of_gates = -rng.random(mixed)  # mostly shut, so that the memory is not swamped
            values["bias_ih"] = np.concatenate([np.zeros(filters), of_values, of_gates])
        return values


def _modes(spectrum: Tensor, pairs: int) -> tuple[Tensor, Tensor]:
    """The packed eigenvalues, and the gain that gives white noise the same variance in each."""
    log_decay, turn = spectrum.split([spectrum.shape[0] - pairs, pairs])
    decay = log_decay.clamp(max=MAX_LOG_DECAY).exp() + MIN_DECAY
    modulus = torch.exp(-decay)
    phase = turn * decay[:pairs]
    paired, real = modulus[:pairs], modulus[pairs:]
    eigenvalues = layout.join(paired * phase.cos(), paired * phase.sin(), real)
    gain = (1 - torch.exp(-2 * decay)).sqrt()
    return eigenvalues, layout.spread(gain, pairs)


def _compress(memory: Tensor) -> Tensor:
    """Slow modes can grow a hundredfold, which would drown the others."""
    return _symmetric(torch.log1p, memory)


def _expand(state: Tensor) -> Tensor:
    limit = MAX_COMPRESSED[state.dtype]
    return _symmetric(torch.expm1, state.clamp(-limit, limit))


def _symmetric(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Extend to negative values. With ``sign`` and ``abs`` there would be no gradient at zero."""
    sign = (x.detach().sign() + 0.5).sign_()
    return sign * function(sign * x)
