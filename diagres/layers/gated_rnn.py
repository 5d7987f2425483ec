"""A recurrent network with the interface of `nn.GRU`, whose input decides what it forgets."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear, silu

from diagres.layers._recurrent import Recurrent
from diagres.layers._stack import Shapes
from diagres.layers._timeline import Timeline
from diagres_kernels.cells import FILTER_GATE, MEMORY_GATE, Gate, Weights
from diagres_kernels.checks import expect

# A unit's span is about the number of steps that it remembers while its gate rests. Spans are
# spread evenly in their logarithm. All were chosen on generated MNIST-1D, parity and adding.
_TURNING_SPANS = (2, 12)  # filters that turn pick out short shapes, as wavelets do
_STILL_SPANS = (1, 8)  # filters that do not turn can hold a symbol, or count
_MEMORY_SPANS = (1, 1000)
_STILL_SHARE = 0.5
_MAX_ANGLE = 2.0  # radians a step, so a period of three steps
# The mixture is most of a cell's cost. A quarter of the width learns about as well as a half, once
# it has this many units.
_ENOUGH_MIXED = 32
_QUIET_GATE = 0.2  # scales a gate's first weights; at full size, short runs diverge now and then
# These scale rows of the weights, and so how far a step of Adam moves them. A filter that turns has
# no counting to do, and a sharp gate would let it resonate. With both at 1, the loss of a small
# language model spikes at a learning rate of 0.02, and generated MNIST-1D is learnt no better.
_TURNING_GATE_GAIN = 0.25
_MEMORY_VALUE_GAIN = 0.5


class GatedRNN(Recurrent):
    """A stand-in for `nn.GRU` whose gates read the input, yet which runs in parallel over time.

    Each layer's state has two halves, and each half moves towards a new value by the share that its
    gate lets through. The filters read the input. The memory reads a mixture of the input and the
    filters, so its gates depend on the past too:

        z = 2·sigmoid(r + 2·G x[t])        filters[t] = (1 - z)·exp(iθ)·filters[t-1] + z·V x[t]
        value, gate = B x[t] + C filters[t-1]
        mixed = value · silu(gate)
        w = sigmoid(s + 5·H mixed)         memory[t] = (1 - w)·memory[t-1] + w·U mixed / 2

    No gate reads its own half, so each half is one scan. The constants r and s give each unit its
    own span at rest, of up to 1000 steps. The filters are complex, as pairs of units. Half of them
    turn by a fixed angle θ, and have a quarter of G's effect. The others can count, since ``1 - z``
    may be negative.

    The output is the state, the filters and then the memory, so ``h_n`` is the last output. It is
    not confined to ±1.

    Args:
        input_size: features at each step.
        hidden_size: the width of each layer's state and output.
        num_layers: layers, each of which reads the output of the one before.
        bias: add biases to the products of the input and of the mixture.
        batch_first: take and give (batch, time, features) in place of (time, batch, features).
        dropout: the probability of dropping an output of each layer but the last.
        bidirectional: also read each sequence backwards, which doubles the output's width.
        device: of the parameters.
        dtype: of the parameters. The gates and the scan keep at least float32.
        backend: "auto", "cpu", "triton" or "torch".
        seed: of the weights; None follows `torch.manual_seed`.

    Examples:
        >>> rnn = GatedRNN(3, 16, num_layers=2)
        >>> output, h_n = rnn(torch.randn(100, 4, 3))
        >>> output.shape, h_n.shape
        (torch.Size([100, 4, 16]), torch.Size([2, 4, 16]))
    """

    _is_gated = True
    input_gains: Tensor
    memory_gains: Tensor

    def _equations(
        self, x: Tensor, initial: Tensor, weights: Weights, timeline: Timeline
    ) -> Tensor:
        pairs, memory_size, mixed = self._sizes()
        filters_start, memory_start = initial.split([2 * pairs, memory_size], -1)
        filters_at_rest, angles, memory_at_rest = weights.spectrum.split(
            [pairs, pairs, memory_size]
        )

        projected = linear(x, weights.input, weights.input_bias)  # (lines, time, its three parts)
        values, gates, mixture = projected.split([2 * pairs, pairs, 2 * mixed], -1)
        share = _share(FILTER_GATE, filters_at_rest, gates).repeat_interleave(2, -1)
        turns = torch.stack([angles.cos(), angles.sin()], -1).flatten()
        filters = timeline.scan((1 - share) * turns, share * values, filters_start, pairs)

        earlier = timeline.previous(filters, filters_start).to(x.dtype)
        mixture = mixture + linear(earlier, weights.mixture)
        value, gate = mixture.chunk(2, -1)

        drive = linear(value * silu(gate), weights.memory, weights.memory_bias)
        values, gates = drive.chunk(2, -1)
        share = _share(MEMORY_GATE, memory_at_rest, gates)
        memory = timeline.scan(1 - share, share * values, memory_start)
        return torch.cat([filters, memory], -1)

    def _weights(self, suffix: str) -> Weights:
        def scaled(name: str, gains: Tensor) -> Tensor:
            parameter = getattr(self, name + suffix)
            if not torch.jit.is_tracing():  # a user may have replaced it
                expect(name + suffix, parameter, (gains.shape[0], None)[: gains.ndim])
            if (gains.dtype, gains.device) != (parameter.dtype, parameter.device):
                gains = gains.to(parameter)  # FSDP may cast only the parameter
            return parameter * gains

        return Weights(
            input=scaled("weight_input", self.input_gains[:, None]),
            mixture=getattr(self, "weight_mixture" + suffix),
            memory=scaled("weight_memory", self.memory_gains[:, None]),
            spectrum=self._precise_origin(),
            input_bias=scaled("bias_input", self.input_gains) if self.bias else None,
            memory_bias=scaled("bias_memory", self.memory_gains) if self.bias else None,
        )

    def _example(self) -> Tensor:
        return self.weight_input_l0  # type: ignore[return-value]

    def _sizes(self) -> tuple[int, int, int]:
        """The filters' pairs, the memory's units and the mixture's."""
        pairs = self.hidden_size // 4
        memory = self.hidden_size - 2 * pairs
        return pairs, memory, max(pairs, min(memory, _ENOUGH_MIXED))

    def _pairs(self) -> list[int]:
        return [self._sizes()[0], 0]

    def _shapes(self, inputs: int) -> Shapes:
        pairs, memory, mixed = self._sizes()
        projected = 2 * pairs + pairs + 2 * mixed  # V, G, then B
        shapes: Shapes = {
            "weight_input": (projected, inputs),
            "weight_mixture": (2 * mixed, 2 * pairs),  # C
            "weight_memory": (2 * memory, mixed),  # U, then H
        }
        if self.bias:
            shapes |= {"bias_input": (projected,), "bias_memory": (2 * memory,)}
        return shapes

    def _turning_and_still(self) -> tuple[int, int]:
        pairs = self._sizes()[0]
        still = math.ceil(_STILL_SHARE * pairs)
        return pairs - still, still

    def _constants(self) -> dict[str, np.ndarray]:
        pairs, memory, mixed = self._sizes()
        turning, still = self._turning_and_still()
        input_rows = [2 * pairs, turning, still + 2 * mixed]
        return super()._constants() | {
            "input_gains": np.repeat([1, _TURNING_GATE_GAIN, 1], input_rows),
            "memory_gains": np.repeat([_MEMORY_VALUE_GAIN, 1], memory),
        }

    def _origin(self) -> np.ndarray:
        """The constants r, θ and s."""
        _, memory, _ = self._sizes()
        turning, still = self._turning_and_still()
        spans = [np.geomspace(*_TURNING_SPANS, turning), np.geomspace(*_STILL_SPANS, still)]
        # Multiples of the golden ratio spread any number of angles evenly.
        angles = _MAX_ANGLE * (np.arange(1, turning + 1) * (math.sqrt(5) - 1) / 2 % 1)
        filters_at_rest = -np.log(np.concatenate(spans))
        memory_at_rest = -np.log(np.geomspace(*_MEMORY_SPANS, memory))
        return np.concatenate([filters_at_rest, angles, np.zeros(still), memory_at_rest])

    def _first_values(self, shapes: Shapes, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """As in `nn.Linear`: uniform in ±1 / sqrt(the number of terms in the sum).

        A gate's weights are smaller, so that it starts near its rest.
        """
        pairs, memory, mixed = self._sizes()
        inputs = shapes["weight_input"][1]
        of_filters = np.repeat([1, _QUIET_GATE], [2 * pairs, pairs]) / math.sqrt(inputs)
        of_mixture = np.full(2 * mixed, 1 / math.sqrt(inputs + 2 * pairs))
        row_bounds = {
            "input": np.concatenate([of_filters, of_mixture]),
            "mixture": of_mixture,
            "memory": np.repeat([1, _QUIET_GATE], memory) / math.sqrt(mixed),
        }
        values = {}
        for name, shape in shapes.items():
            _, part = name.split("_")
            values[name] = (rng.uniform(-1, 1, shape).T * row_bounds[part]).T
        return values


def _share(gate: Gate, at_rest: Tensor, gate_input: Tensor) -> Tensor:
    """How much of its new value a unit takes, in at least float32."""
    return gate.reach * torch.sigmoid(at_rest + gate.sharpness * gate_input.to(at_rest.dtype))
