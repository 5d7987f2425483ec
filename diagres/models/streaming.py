"""Run an ESN over data of any length in bounded memory, to fit it or to predict."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from tqdm import tqdm

from diagres import _checks
from diagres.models.sequences import Block, Sequences, block_rows
from diagres.ops.lengths import Lengths
from diagres.ops.reductions import reduction
from diagres.readouts import stein
from diagres.readouts.passes import Passes
from diagres.readouts.policy import Kind
from diagres.readouts.statistics import Moments, Statistics, merge
from diagres.reservoirs import DiagonalReservoir

if TYPE_CHECKING:
    from diagres.models.esn import ESN

PROGRESS_DELAY = 3.0  # seconds before a bar appears
_STATE_FREE_ROWS = 1 << 18


@dataclass
class TrainingPass:
    """Checked training data, which `summarise` reads as often as the solver needs."""

    model: "ESN"
    inputs: Sequences
    targets: Sequences
    washout: int
    initial: Tensor
    progress: bool = False

    def __post_init__(self) -> None:
        self.final, self._passes = self.initial, Passes()
        self.check()

    def check(self) -> None:
        """Read everything once, so that bad values are found before the costly work."""
        self.has_gaps = False
        for block in self.inputs.blocks(self._narrow_rows(), self.washout):
            inputs, targets = self._read(block)
            _checks.finite(self.inputs.name, inputs)
            _checks.finite(self.targets.name, targets, allow_nan=True)
            if targets.isnan().any():
                if self.model.uses_previous:
                    raise ValueError("targets must have no NaN when they are fed back, got nan")
                self.has_gaps |= block.start >= self.washout

    @classmethod
    def of(
        cls,
        model: "ESN",
        inputs: Any,
        targets: Any,
        washout: int,
        lengths: Lengths | None = None,
        state: Tensor | None = None,
        progress: bool = False,
        prefix: str = "",
    ) -> "TrainingPass":
        x = Sequences(prefix + "inputs", inputs, model.input_size, lengths)
        y = Sequences(prefix + "targets", targets, model.output_size, lengths)
        x.check_aligned(y)
        washout = _checks.integer("washout", washout, 0)
        return cls(model, x, y, washout, starting_states(model, x, state), progress)

    @property
    def count(self) -> int:
        return int((self.inputs.lengths - self.washout).clamp(min=0).sum())

    def summarise(self, kind: Kind) -> Statistics | None:
        """Summarise [readout terms, targets], in the coordinates where the penalty is plain."""
        statistics = None
        if kind is Moments and self.is_state_free():
            for moments in self._state_free():
                statistics = merge(statistics, moments)
        else:
            statistics = self._passes.summarise(kind, self._samples)
        basis = self.model.penalty_basis
        if statistics is None or basis is None:
            return statistics
        return statistics.transformed(torch.linalg.inv(basis))

    def is_state_free(self) -> bool:
        reservoir = _linear_diagonal(self.model)
        return (
            reservoir is not None
            and not self.has_gaps
            and stein.is_suitable(reservoir.system(torch.float64), self.count, len(self.inputs))
        )

    def _samples(self) -> Iterator[Tensor]:
        model, self.final = self.model, self.initial.clone()
        features = model.readout.in_features
        # Blocks much shorter than they are wide would spend their time merging.
        rows = max(block_rows(max(features, model.state_size)), min(4 * features, 8192))
        for block in self._blocks(rows):
            inputs, targets = self._read(block)
            terms, final = model.readout_terms(
                inputs, self.final[block.indices], block.ragged_lengths, targets.to(inputs.dtype)
            )
            self.final[block.indices] = final.to(self.final.dtype)
            if block.start < self.washout:
                continue
            samples = terms.new_empty(
                *terms.shape[:2], features + model.output_size, dtype=torch.float64
            )
            samples[..., :features], samples[..., features:] = terms, self._goal(inputs, targets)
            keep = block.valid(inputs.device) & ~targets.isnan().any(-1)
            if keep.any():
                yield samples.flatten(0, 1) if keep.all() else samples[keep]

    def _state_free(self) -> Iterator[Statistics]:
        states = self.initial.to(torch.float64, copy=True)
        yield from self._scan_windows(states, self.washout)
        self.final = states.to(self.initial.dtype)

    def final_state(self) -> Tensor:
        """Only scan a diagonal reservoir, in float64 and without storing its states."""
        states = self.initial.to(torch.float64, copy=True)
        list(self._scan_windows(states, math.inf))
        return states

    def _scan_windows(self, states: Tensor, washout: float) -> Iterator[Moments]:
        """Advance ``states`` in place, and yield the moments of each block after the washout."""
        model, reservoir = self.model, self.model.reservoir
        assert isinstance(reservoir, DiagonalReservoir)
        system, size = reservoir.system(torch.float64), reservoir.state_size
        for block in self._blocks(self._narrow_rows(), block_rows(4 * size)):
            inputs, targets = (part.double() for part in self._read(block))
            state, lengths = states[block.indices], block.lengths.to(inputs.device)
            previous, last = model.shift_outputs(
                targets.to(reservoir.dtype).double(), state, lengths
            )
            window = (
                system,
                model.drive(inputs, previous),
                state[:, :size],
                lengths,
                reservoir.backend,
            )
            if block.start < washout:
                final = stein.advance(*window)
            else:
                columns = [*model.direct_terms(inputs, previous), self._goal(inputs, targets)]
                moments, final = stein.window_moments(*window, torch.cat(columns, -1))
                yield moments
            states[block.indices] = torch.cat([final, last], -1)

    def _goal(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return targets - inputs if self.model.increment else targets

    def _narrow_rows(self) -> int:
        return min(_STATE_FREE_ROWS, block_rows(2 * (self.inputs.width + self.targets.width)))

    def _read(self, block: Block) -> tuple[Tensor, Tensor]:
        dtype, device = self.initial.dtype, self.initial.device
        return self.inputs.read(block, dtype, device), self.targets.read(
            block, torch.float64, device
        )

    def _blocks(self, rows: int, sequences: int | None = None) -> Iterable[Block]:
        total = int(self.inputs.lengths.sum())
        options: dict[str, Any] = {"unit": "step", "unit_scale": True, "delay": PROGRESS_DELAY}
        with tqdm(desc="fit", total=total, disable=not self.progress, **options) as bar:
            for block in self.inputs.blocks(rows, self.washout, sequences):
                yield block
                bar.update(int(block.lengths.sum()))


def starting_states(model: "ESN", inputs: Sequences, state: Tensor | None) -> Tensor:
    reservoir, shape = model.reservoir, (len(inputs), model.state_size)
    if state is None:
        return torch.zeros(shape[1], dtype=reservoir.dtype, device=reservoir.device).expand(shape)
    state = torch.as_tensor(state).detach().to(reservoir.device, reservoir.dtype)
    if state.shape not in (shape, shape[1:]):
        raise ValueError(f"state must have shape {shape} or {shape[1:]}, got {tuple(state.shape)}")
    _checks.finite("state", state)
    return state.expand(shape)


def predict(
    model: "ESN", inputs: Sequences, state: Tensor | None, teacher: Sequences | None = None
) -> tuple[Sequences, Tensor]:
    """Return the outputs, and the final states."""
    dtype, device = model.reservoir.dtype, model.reservoir.device
    states = starting_states(model, inputs, state).clone()
    outputs = inputs.like(model.output_size, dtype, device)
    reservoir = None if model.uses_previous else _linear_diagonal(model)
    width = model.input_size + model.output_size
    rows = block_rows(width if reservoir else max(model.readout.in_features, model.state_size))
    for block in inputs.blocks(rows, sequences=block_rows(model.state_size)):
        x, before = inputs.read(block, dtype, device), states[block.indices]
        if reservoir is None:
            forced = None if teacher is None else teacher.read(block, dtype, device)
            y, after = model(x, before, block.ragged_lengths, forced)
        else:
            y, after = _fused_forward(model, reservoir, x, before, block.lengths.to(device))
        states[block.indices] = after.to(dtype)
        outputs.write(block, y)
    return outputs, states


def _fused_forward(
    model: "ESN", reservoir: DiagonalReservoir, inputs: Tensor, state: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    system = reservoir.system()
    eigenvalues, weight, pairs, _ = system
    inputs, state, readout = (t.to(weight.dtype) for t in (inputs, state, model.readout.weight))
    size = reservoir.hidden_size
    read_out = reduction(
        "read_out", reservoir.backend, state.device, len(weight) + model.output_size
    )
    outputs, final = read_out(
        eigenvalues, system.extend(inputs), weight, state, pairs, lengths, readout[:size]
    )
    outputs += model.readout.bias
    if model.readout_input:
        outputs += inputs @ readout[size:]
    return outputs + inputs if model.increment else outputs, final


def _linear_diagonal(model: "ESN") -> DiagonalReservoir | None:
    reservoir = model.reservoir  # of exactly this class: a subclass may change the recurrence
    return reservoir if type(reservoir) is DiagonalReservoir and model.features is None else None
