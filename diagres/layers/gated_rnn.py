"""A recurrent network with the interface of `nn.GRU`, whose input decides what it forgets."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear, silu

from diagres.layers._recurrent import Recurrent, Shapes
from diagres.layers._timeline import Timeline
from diagres_kernels.cells import FILTER_GATE, MEMORY_GATE, Gate, Weights

# At the start, each bank's spans are spread evenly in their logarithm between these numbers of
# steps. The filters see what is near; a span below one makes a factor negative, and so a filter
# for edges. The memory sees a whole long sequence. Chosen on generated MNIST-1D digits and parity.
_FILTER_SPANS = (0.3, 16)
_MEMORY_SPANS = (1, 1000)
# The mixture is most of a cell's cost. A quarter of the width learns about as well as a half, once
# it has this many units.
_ENOUGH_MIXED = 32


class GatedRNN(Recurrent):
    """A stand-in for `nn.GRU` whose gates read the input, yet which runs in parallel over time.

    Each layer's state has two halves, and each half moves towards a new value by the share that its
    gate lets through. The filters read the input. The memory reads a mixture of the input and the
    filters, so its gates depend on the past too:

        z = 2·sigmoid(r + 2·G x[t])        filters[t] = (1 - z)·filters[t-1] + z·V x[t]
        value, gate = B x[t] + C filters[t-1]
        mixed = value · silu(gate)
        w = sigmoid(s + 5·H mixed)         memory[t] = (1 - w)·memory[t-1] + w·U mixed

    The constants r and s give each unit its own span at rest, of up to 1000 steps.
    No gate reads its own half, so each half is one scan. A filter's factor ``1 - z`` may be
    negative, which lets it count. The output is the state, the filters and then the memory, so
    ``h_n`` is the last output. It is not confined to ±1.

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

    def _equations(
        self, x: Tensor, initial: Tensor, weights: Weights, timeline: Timeline
    ) -> Tensor:
        half = self.hidden_size // 2
        sizes = [half, self.hidden_size - half]
        filters_start, memory_start = initial.split(sizes, -1)
        filters_at_rest, memory_at_rest = weights.spectrum.split(sizes)

        def bank(drive: Tensor, at_rest: Tensor, gate: Gate, start: Tensor) -> Tensor:
            value, logit = drive.to(start.dtype).tensor_split(2, -1)
            share = gate.reach * torch.sigmoid(at_rest + gate.sharpness * logit)
            return timeline.scan(1 - share, share * value, start)

        projected = linear(x, weights.input, weights.input_bias)  # (lines, time, 2·half + 2·mixed)
        filters = bank(projected[..., : 2 * half], filters_at_rest, FILTER_GATE, filters_start)

        earlier = timeline.previous(filters, filters_start).to(x.dtype)
        mixture = projected[..., 2 * half :] + linear(earlier, weights.mixture)
        value, gate = mixture.chunk(2, -1)

        drive = linear(value * silu(gate), weights.memory, weights.memory_bias)
        memory = bank(drive, memory_at_rest, MEMORY_GATE, memory_start)
        return torch.cat([filters, memory], -1)

    def _weights(self, suffix: str) -> Weights:
        return Weights(
            input=getattr(self, "weight_input" + suffix),
            mixture=getattr(self, "weight_mixture" + suffix),
            memory=getattr(self, "weight_memory" + suffix),
            spectrum=self._precise_origin(),
            input_bias=getattr(self, "bias_input" + suffix) if self.bias else None,
            memory_bias=getattr(self, "bias_memory" + suffix) if self.bias else None,
        )

    def _example(self) -> Tensor:
        return self.weight_input_l0  # type: ignore[return-value]

    def _shapes(self, inputs: int) -> Shapes:
        filters = self.hidden_size // 2
        memory = self.hidden_size - filters
        mixed = max(self.hidden_size // 4, min(memory, _ENOUGH_MIXED))
        shapes: Shapes = {
            "weight_input": (2 * filters + 2 * mixed, inputs),  # V, G, then B
            "weight_mixture": (2 * mixed, filters),  # C
            "weight_memory": (2 * memory, mixed),  # U, then H
        }
        if self.bias:
            shapes |= {"bias_input": (2 * filters + 2 * mixed,), "bias_memory": (2 * memory,)}
        return shapes

    def _origin(self) -> np.ndarray:
        """Each gate's logit at rest, at which it lets through about one part in its span."""
        filters = self.hidden_size // 2
        spans = [
            np.geomspace(*_FILTER_SPANS, filters),
            np.geomspace(*_MEMORY_SPANS, self.hidden_size - filters),
        ]
        return -np.log(np.concatenate(spans))

    def _first_values(self, shapes: Shapes, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """As in `nn.Linear`: uniform in ±1 / sqrt(the number of terms in the sum).

        A gate's weights are divided by its sharpness too, so that it starts near its rest.
        """
        inputs, filters, mixed = (shapes[f"weight_{n}"][1] for n in ("input", "mixture", "memory"))
        memory = self.hidden_size - filters
        of_mixture = np.full(2 * mixed, 1 / math.sqrt(inputs + filters))
        of_filters = np.repeat([1, 1 / FILTER_GATE.sharpness], filters) / math.sqrt(inputs)
        of_memory = np.repeat([1, 1 / MEMORY_GATE.sharpness], memory) / math.sqrt(mixed)
        bounds = {
            "input": np.concatenate([of_filters, of_mixture]),
            "mixture": of_mixture,
            "memory": of_memory,
        }
        values = {}
        for name, shape in shapes.items():
            of_each_row = bounds[name.partition("_")[2]]
            values[name] = (rng.uniform(-1, 1, shape).T * of_each_row).T
        return values
