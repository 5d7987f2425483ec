"""What drives an ESN's reservoir, and what its readout sees."""

import math
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diagres import features as feature_maps
from diagres._arrays import Names
from diagres._engine.sequences import Sequences
from diagres._modules import is_customised, must_call_forward
from diagres._types import Data
from diagres.ops import backends
from diagres.ops.lengths import Lengths
from diagres.reservoirs import CascadeReservoir, DeepReservoir, DiagonalReservoir, Reservoir
from diagres_kernels.layout import last_valid


def job_of(reservoir: Reservoir, steps: float) -> AbstractContextManager[None]:
    """The `backends.job` of running so many steps."""
    # In torch a stack takes a scan for each layer, which would double the time of a small fit.
    is_stack = isinstance(reservoir, CascadeReservoir | DeepReservoir)
    states = math.inf if is_stack else steps * reservoir.state_size
    return backends.job(states, backends.named_in(reservoir))


class ReadoutParts(NamedTuple):
    """The readout's columns, or the rows of its weight, in their order. None is a part not used."""

    features: Tensor | None
    inputs: Tensor | None
    previous: Tensor | None

    def used(self) -> list[Tensor]:
        return [part for part in self if part is not None]


class Wiring(NamedTuple):
    """An ESN less its readout. The state is the reservoir's, then the previous output if used."""

    reservoir: Reservoir
    features: nn.Module | None
    output_size: int
    feedback: bool = False
    readout_input: bool = False
    readout_previous: bool = False
    increment: bool = False

    @property
    def input_size(self) -> int:
        return self.reservoir.input_size - (self.output_size if self.feedback else 0)

    @property
    def uses_previous(self) -> bool:
        return self.feedback or self.readout_previous

    @property
    def state_size(self) -> int:
        return self.reservoir.state_size + (self.output_size if self.uses_previous else 0)

    @property
    def direct_size(self) -> int:
        """How many of the readout's columns bypass the reservoir."""
        inputs = self.input_size if self.readout_input else 0
        return inputs + (self.output_size if self.readout_previous else 0)

    @property
    def linear_reservoir(self) -> DiagonalReservoir | None:
        """The reservoir, if the readout sees its states and they obey the plain recurrence."""
        reservoir = self.reservoir
        if type(reservoir) is not DiagonalReservoir or is_customised(reservoir, Reservoir):
            return None
        return reservoir if self.features is None else None

    @property
    def penalty_basis(self) -> Tensor | None:
        """Q when the readout sees eigenbasis states but is penalised as a dense one would be."""
        if isinstance(self.reservoir, DiagonalReservoir) and self.features is None:
            return self.reservoir.basis
        return None

    def input_sequences(
        self, name: str, data: Data, lengths: Lengths | None, names: Names
    ) -> Sequences:
        return Sequences(name, data, self.input_size, lengths, names, self.width_hint)

    @property
    def width_hint(self) -> str:
        """Why fewer inputs are expected than the reservoir takes."""
        if not self.feedback:
            return ""
        return (
            f"; with feedback, {self.output_size} of the reservoir's {self.reservoir.input_size} "
            "inputs take the previous output, so its input_size must count both"
        )

    def job(self, steps: float, state: Tensor | None = None) -> AbstractContextManager[None]:
        """As `job_of`. A call that continues a ``state`` is a piece of a loop of unknown length."""
        return job_of(self.reservoir, steps if state is None else math.inf)

    def block_width(self, columns: int) -> int:
        """How many numbers each step of a block holds at once. A cascade keeps only one layer."""
        is_cascade = isinstance(self.reservoir, CascadeReservoir)
        return max(columns, self.reservoir.hidden_size if is_cascade else self.state_size)

    def drive(self, inputs: Tensor, previous: Tensor) -> Tensor:
        return torch.cat([inputs, previous], -1) if self.feedback else inputs

    def parts(self, features: Tensor | None, inputs: Tensor, previous: Tensor) -> ReadoutParts:
        return ReadoutParts(
            features,
            inputs if self.readout_input else None,
            previous if self.readout_previous else None,
        )

    def split_weight(self, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Cut a readout's weight into the `ReadoutParts`, with no rows for a part not used."""
        features = len(weight) - self.direct_size
        inputs = features + (self.input_size if self.readout_input else 0)
        return weight[:features], weight[features:inputs], weight[inputs:]

    def columns(self, states: Tensor, inputs: Tensor, previous: Tensor) -> Tensor:
        features = feature_maps.apply(self.features, self.reservoir, states)
        used = self.parts(features, inputs, previous).used()
        return torch.cat(used, -1) if len(used) > 1 else features

    def goal(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """What the readout must give, for the outputs to be the targets."""
        return targets - inputs if self.increment else targets

    def outputs(self, inputs: Tensor, read_out: Tensor) -> Tensor:
        return inputs + read_out if self.increment else read_out

    def previous_outputs(
        self, teacher: Tensor | None, state: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return each step's previous output, and the last output; zero-width if unused."""
        return self.outputs_before(teacher, state[:, self.reservoir.state_size :], lengths)

    def outputs_before(
        self, teacher: Tensor | None, before: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """As `previous_outputs`, given only the output ``before`` the first step."""
        if teacher is None or not self.uses_previous:
            return before, before
        previous = torch.cat([before[:, None], teacher[:, :-1]], 1)
        return previous, last_valid(teacher, before, lengths)

    def step(self, input_t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the readout's columns at one step, and the reservoir's part of the new state."""
        reservoir = self.reservoir
        carried = state[..., : reservoir.state_size]
        previous = state[..., reservoir.state_size :]
        drive = self.drive(input_t, previous)
        if must_call_forward(reservoir, Reservoir, "step"):
            states, carried = reservoir._step_by_calling(drive, carried)
        else:
            carried = reservoir.step(drive, carried)
            states = carried[..., : reservoir.hidden_size]
        return self.columns(states, input_t, previous), carried

    def run_forced(
        self, inputs: Tensor, state: Tensor, lengths: Tensor | None, teacher: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the readout's columns, (batch, time, in_features), and the final state."""
        previous, last = self.previous_outputs(teacher, state, lengths)
        state = state[:, : self.reservoir.state_size]
        states, final = self.reservoir(self.drive(inputs, previous), state, lengths)
        return self.columns(states, inputs, previous), torch.cat([final, last.to(final.dtype)], -1)
