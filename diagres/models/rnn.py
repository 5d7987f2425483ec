"""A recurrent network with the interface of `nn.GRU`, made of scans."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, overload

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import dropout, linear
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from diagres import _checks
from diagres._modules import Device, KeepsPrecision, at_least_single, generator, learned, overwrite
from diagres._types import Settings
from diagres.ops.backends import BACKENDS
from diagres.ops.lengths import flip_valid, valid_steps
from diagres.ops.packed import packed_scan
from diagres.reservoirs import polar
from diagres_kernels import layout


class _Bank(NamedTuple):
    """Modes ``λ = exp((-1 + i·turn) / τ)`` as they start."""

    shortest: float  # τ, in steps
    longest: float
    skew: float  # above 1, most modes are near the short end of the logarithmic range
    turn: float  # the most radians in τ steps
    paired: float  # the share of the units that oscillate
    is_compressed: bool  # slow modes can grow a hundredfold, which would drown the others

    def pairs(self, units: int) -> int:
        return int(units * self.paired) // 2

    def origin(self, units: int) -> np.ndarray:
        """``log(1 / τ)`` of each mode, then the turn of each pair."""
        pairs = self.pairs(units)
        counts = (pairs, units - 2 * pairs)
        decays = np.concatenate([np.linspace(1, 0, n) for n in counts]) ** self.skew
        decays = -math.log(self.shortest) - decays * math.log(self.longest / self.shortest)
        golden = (np.arange(1, pairs + 1) * (math.sqrt(5) - 1) / 2) % 1
        turns = golden * np.minimum(self.turn, math.pi * np.exp(-decays[:pairs]))
        return np.concatenate([decays, turns])


_ENOUGH_UNITS = 64  # from here on the mixture, which is most of the cost, may be half as wide
_FILTERS, _MEMORY = _Bank(1, 8, 1, 6, 1.0, False), _Bank(0.5, 10_000, 1.5, 3, 0.5, True)


class _Weights(NamedTuple):
    """One direction of one layer, named as in `nn.GRU` and `nn.LSTM`."""

    weight_ih: Tensor  # from the input to the filters, the mixture's values, and its gates
    weight_hh: Tensor  # from the filters to the values and gates
    weight_hr: Tensor  # from the mixture to the memory
    spectrum: Tensor  # how far each number of `origin` has moved; weight decay pulls it back
    gain: Tensor  # of each unit of the mixture, as a logarithm
    bias_ih: Tensor | None
    bias_hh: Tensor | None  # of the memory


class ReservoirRNN(KeepsPrecision):
    """A stand-in for `nn.GRU` that runs in parallel over time.

    Each layer's state has two halves. Short linear filters read the input. A gated mixture of the
    input and those filters drives a memory, with time constants of up to 10,000 steps:

        filters[t] = λ·filters[t-1] + A x[t]
        value, gate = B x[t] + C filters[t]
        memory[t] = μ·memory[t-1] + D (value · relu(gate))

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

    mode, proj_size = "GRU", 0  # so that code which asks does not expect an LSTM's pair of states
    origin: Tensor

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        backend: str = "auto",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.input_size = _checks.integer("input_size", input_size)
        self.hidden_size = size = _checks.integer("hidden_size", hidden_size)
        self.num_layers = _checks.integer("num_layers", num_layers)
        self.bias, self.batch_first = bool(bias), bool(batch_first)
        self.dropout = _checks.number("dropout", dropout, 0, 1)
        self.bidirectional = bool(bidirectional)
        self.backend = _checks.choice("backend", backend, BACKENDS)
        if dropout and num_layers == 1:
            warnings.warn("dropout acts between layers, so it needs num_layers > 1", stacklevel=2)

        dtype, half = _checks.real_dtype(dtype), size // 2
        wide = at_least_single(dtype)
        mixed = max(half, min(size, _ENOUGH_UNITS))
        self.register_buffer("origin", torch.empty(size, device=device, dtype=wide))
        for layer, suffix in self._cells():
            inputs = self._directions * size if layer else input_size
            shapes: list[tuple[int, ...]]
            shapes = [(half + 2 * mixed, inputs), (2 * mixed, half), (size - half, mixed)]
            shapes += [(size,), (mixed,)]
            shapes += [(half + 2 * mixed,), (size - half,)] if bias else []
            for name, shape in zip(_Weights._fields, shapes, strict=False):
                values = torch.empty(
                    shape, device=device, dtype=wide if name == "spectrum" else dtype
                )
                self.register_parameter(name + suffix, learned(values))
        self._draw(generator(seed))

    @overload
    def forward(self, input: Tensor, hx: Tensor | None = ...) -> tuple[Tensor, Tensor]: ...
    @overload
    def forward(
        self, input: PackedSequence, hx: Tensor | None = ...
    ) -> tuple[PackedSequence, Tensor]: ...
    def forward(
        self, input: Tensor | PackedSequence, hx: Tensor | None = None
    ) -> tuple[Tensor | PackedSequence, Tensor]:
        """Run over a batch of sequences.

        Args:
            input: (time, batch, input_size), batch first if so built; (time, input_size); or a
                `PackedSequence`.
            hx: the initial states, (num_layers × directions, batch, hidden_size), without the batch
                for unbatched input; zero by default.

        Returns:
            The last layer's states, in the form of the input and directions × hidden_size wide;
            and ``h_n``, the final states, shaped like ``hx``.
        """
        if isinstance(input, PackedSequence):
            return self._run_packed(input, hx)
        self._check_input(input, (2, 3))
        if input.ndim == 2:
            self._check_state(hx)
            output, h_n = self._run(input[None], None if hx is None else hx[:, None], None)
            return output[0], h_n[:, 0]
        x = input if self.batch_first else input.transpose(0, 1)
        self._check_state(hx, x.shape[0])
        output, h_n = self._run(x.contiguous(), hx, None)
        return output if self.batch_first else output.transpose(0, 1).contiguous(), h_n

    def reset_parameters(self) -> None:
        """Draw all the weights again, following `torch.manual_seed`."""
        self._draw(generator(None))

    def flatten_parameters(self) -> None:
        """Do nothing: only cuDNN needs its weights in one block."""

    @property
    def all_weights(self) -> list[list[Tensor]]:
        """The parameters of each layer and direction."""
        return [[w for w in self._weights(suffix) if w is not None] for _, suffix in self._cells()]

    def settings(self) -> Settings:
        names = ["input_size", "hidden_size", "num_layers", "bias", "batch_first", "bidirectional"]
        between_layers = self.dropout if self.num_layers > 1 else 0.0
        return {n: getattr(self, n) for n in [*names, "backend"]} | {"dropout": between_layers}

    def extra_repr(self) -> str:
        usual = {"num_layers": 1, "bias": True, "batch_first": 0, "dropout": 0, "bidirectional": 0}
        changed = [f"{n}={getattr(self, n)}" for n in usual if getattr(self, n) != usual[n]]
        return ", ".join([str(self.input_size), str(self.hidden_size), *changed])

    @property
    def _directions(self) -> int:
        return 2 if self.bidirectional else 1

    @property
    def _never_below(self) -> dict[str, torch.dtype]:
        return dict.fromkeys(["origin", *(f"spectrum{s}" for _, s in self._cells())], torch.float32)

    def _cells(self) -> Iterator[tuple[int, str]]:
        """Each layer's number and each direction's suffix, in the order of ``hx``."""
        for layer in range(self.num_layers):
            for direction in ("", "_reverse")[: self._directions]:
                yield layer, f"_l{layer}{direction}"

    def _weights(self, suffix: str) -> _Weights:
        return _Weights(*[getattr(self, name + suffix, None) for name in _Weights._fields])  # type: ignore[arg-type]

    def _draw(self, rng: np.random.Generator) -> None:
        half = self.hidden_size // 2
        origins = [_FILTERS.origin(half), _MEMORY.origin(self.hidden_size - half)]
        overwrite(self.origin, np.concatenate(origins))
        for _, suffix in self._cells():
            own = self._weights(suffix)
            inputs, mixed = own.weight_ih.shape[1], len(own.gain)
            overwrite(own.weight_ih, rng.normal(size=own.weight_ih.shape) / math.sqrt(inputs))
            overwrite(own.weight_hh, rng.normal(size=(2 * mixed, half)) / math.sqrt(half or 1))
            overwrite(own.weight_hr, rng.uniform(-1, 1, own.weight_hr.shape) / math.sqrt(mixed))
            overwrite(own.spectrum, np.zeros(self.hidden_size))
            overwrite(own.gain, np.zeros(mixed))
            if own.bias_ih is not None and own.bias_hh is not None:
                # The gates start mostly shut, so that the memory is not swamped.
                biases = [np.zeros(half), rng.uniform(-0.5, 0.5, mixed), -rng.random(mixed)]
                overwrite(own.bias_ih, np.concatenate(biases))
                overwrite(own.bias_hh, np.zeros(len(own.bias_hh)))

    def _run_packed(
        self, packed: PackedSequence, hx: Tensor | None
    ) -> tuple[PackedSequence, Tensor]:
        data, batch_sizes, order, inverse = packed
        self._check_input(data, (2,))
        self._check_state(hx, int(batch_sizes[0]))
        x, lengths = pad_packed_sequence(PackedSequence(data, batch_sizes), batch_first=True)
        hx = hx if hx is None or order is None else hx[:, order]
        output, h_n = self._run(x.contiguous(), hx, lengths.to(x.device))
        times, rows = valid_steps(lengths, x.shape[1]).T.nonzero().to(x.device).T
        result = PackedSequence(output[rows, times], batch_sizes, order, inverse)
        return result, h_n if inverse is None else h_n[:, inverse]

    def _run(self, x: Tensor, hx: Tensor | None, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """Batch first. Padding comes last in either direction, so it reaches no real step."""
        if x.shape[1] == 0:
            raise ValueError("input must have at least one step, got none")
        outputs: list[Tensor] = []
        finals = []
        for index, (layer, suffix) in enumerate(self._cells()):
            is_reverse = suffix.endswith("_reverse")
            if layer and not is_reverse:
                x, outputs = dropout(_joined(outputs), self.dropout, self.training), []
            start = None if hx is None else hx[index]
            states = self._cell(suffix, flip_valid(x, lengths) if is_reverse else x, start)
            finals.append(layout.last_valid(states, states[:, 0], lengths))
            outputs.append(flip_valid(states, lengths) if is_reverse else states)
        return _joined(outputs), torch.stack(finals)

    def _cell(self, suffix: str, x: Tensor, state: Tensor | None) -> Tensor:
        own, half = self._weights(suffix), self.hidden_size // 2
        spectrum = self.origin.to(at_least_single(self.origin.dtype)) + own.spectrum

        def scan(
            bank: _Bank, part: slice, x: Tensor, weight: Tensor, bias: Tensor | None
        ) -> Tensor:
            pairs = bank.pairs(len(weight))
            eigenvalues, gain = _modes(spectrum[part], pairs)
            gain = gain.to(weight.dtype)
            drive = linear(x, weight * gain[:, None], None if bias is None else bias * gain)
            start = None if state is None else state[:, part].to(eigenvalues.dtype)
            if bank.is_compressed and start is not None:
                start = _symmetric(torch.expm1, start)
            states = packed_scan(eigenvalues, drive, None, start, pairs, False, self.backend)
            return (_symmetric(torch.log1p, states) if bank.is_compressed else states).to(
                weight.dtype
            )

        sizes = [half, len(own.gain), len(own.gain)]
        biases = [None] * 3 if own.bias_ih is None else own.bias_ih.split(sizes)
        to_filters, *to_mixture = zip(own.weight_ih.split(sizes), biases, strict=True)
        values, gates = (linear(x, *pair) for pair in to_mixture)
        parts = [scan(_FILTERS, slice(half), x, *to_filters)] if half else []
        if half:
            to_values, to_gates = own.weight_hh.chunk(2)
            values = linear(parts[0], to_values).add_(values)
            gates = linear(parts[0], to_gates).add_(gates)
        # A rare event must be amplified a hundredfold, which Adam does far sooner in an exponent.
        weight = own.weight_hr * torch.exp(2 * own.gain)
        parts.append(scan(_MEMORY, slice(half, None), values * gates.relu_(), weight, own.bias_hh))
        return _joined(parts)

    def _check_input(self, x: Tensor, ranks: tuple[int, ...]) -> None:
        self._check_kind("input", x)
        if x.ndim not in ranks or x.shape[-1] != self.input_size:
            axes = "batch, time" if self.batch_first else "time, batch"
            raise ValueError(
                f"input must have shape ({axes}, {self.input_size}) or (time, {self.input_size}), "
                f"got {tuple(x.shape)}"
            )

    def _check_state(self, hx: Tensor | None, *batch: int) -> None:
        if hx is None:
            return
        if isinstance(hx, tuple | list):
            raise TypeError("hx must be one tensor, as in nn.GRU; there is no cell state")
        self._check_kind("hx", hx)
        shape = (self.num_layers * self._directions, *batch, self.hidden_size)
        if hx.shape != shape:
            raise ValueError(f"hx must have shape {shape}, got {tuple(hx.shape)}")

    def _check_kind(self, name: str, tensor: Tensor) -> None:
        _checks.tensor(name, tensor)
        own = self._weights("_l0").weight_ih
        if tensor.device != own.device:
            raise ValueError(f"{name} must be on {own.device} like the model, got {tensor.device}")
        is_autocast = not own.is_meta and torch.is_autocast_enabled(own.device.type)
        if tensor.dtype != own.dtype and not (is_autocast and tensor.dtype in _checks.HALF_DTYPES):
            raise TypeError(f"{name} must be {own.dtype} like the model, got {tensor.dtype}")


def _modes(spectrum: Tensor, pairs: int) -> tuple[Tensor, Tensor]:
    """The packed eigenvalues, and the gain that gives white noise the same variance in each."""
    log_decay, turn = spectrum[: len(spectrum) - pairs], spectrum[len(spectrum) - pairs :]
    decay = polar.decay(log_decay)
    eigenvalues = polar.to_packed(log_decay, turn * decay[:pairs], torch.ones_like(decay[pairs:]))
    return eigenvalues, layout.spread((1 - torch.exp(-2 * decay)).sqrt(), pairs)


def _symmetric(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Extend to negative values. With ``sign`` and ``abs`` there would be no gradient at zero."""
    sign = (x.detach().sign() + 0.5).sign_()
    return sign * function(sign * x)


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts, -1) if len(parts) > 1 else parts[0]
