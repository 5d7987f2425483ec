"""Free runs from many starts in the data, for many readouts at once, to see which of them hold."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from diagres._engine.blocks import fold_blocks
from diagres._engine.scaling import Scaling
from diagres._engine.sequences import Block, Sequences, block_rows
from diagres._engine.training import TrainingData
from diagres._engine.wiring import Wiring

_VALID_ERROR = 0.4  # the usual limit: a run is valid until its RMS error is so many deviations
# A run that is still valid at the end would have gone on. For each decade by which its error is
# below the limit, it is credited with this share of its length.
_CREDIT_PER_DECADE = 0.25
# A run has blown up when it leaves the targets' range by this share of the range. The margin is
# narrow, since a run that strays this far in a short trial is apt to be lost in a long one.
_MARGIN = 0.25
_STEPS_BETWEEN_LOOKS = 10  # a look at which runs are lost waits for the device

_CPU = torch.device("cpu")


class Readouts(NamedTuple):
    weights: Tensor  # (readouts, features, outputs)
    biases: Tensor  # (readouts, outputs)

    def select(self, chosen: Tensor | slice) -> "Readouts":
        return Readouts(self.weights[chosen], self.biases[chosen])


class Starts(NamedTuple):
    """Places in the data to run from, and what follows each, in the user's units."""

    states: Tensor  # (starts, state_size), before the first step
    inputs: Tensor  # (starts, steps, input_size)
    targets: Tensor  # (starts, steps, output_size)


class Runner(NamedTuple):
    """Runs a wiring in closed loop on its training data, with any readouts."""

    wiring: Wiring
    data: TrainingData  # in the user's units
    scaling: Scaling
    fed: int  # how many leading inputs are the previous outputs

    @property
    def deviation(self) -> Tensor:
        """Of each target, or 1 for a constant one."""
        scale = self.data.surveys[1].units(self.wiring.reservoir.device).scale
        assert scale is not None
        return scale

    def starts(self, earliest: Tensor, count: int, max_steps: int) -> Starts:
        """Spread up to ``count`` starts evenly over each sequence's steps from ``earliest`` on."""
        room = self.data.inputs.lengths - earliest
        steps = max(1, min(max_steps, int(room.max()) // 2))  # the other half spreads the starts
        places = (room - steps + 1).clamp(min=0)
        ends = places.cumsum(0)
        picks = torch.linspace(0, int(ends[-1]) - 1, count, device=_CPU).long().unique()
        sequences = torch.searchsorted(ends, picks, right=True)
        times = earliest[sequences] + picks - (ends - places)[sequences]
        pairs = list(zip(sequences.tolist(), times.tolist(), strict=True))

        def windows(part: Sequences) -> Tensor:
            cut = [part.items[sequence][time : time + steps] for sequence, time in pairs]
            device = self.wiring.reservoir.device
            return Sequences(part.name, cut, part.width).padded(torch.float64, device)

        return Starts(self._states_at(pairs), windows(self.data.inputs), windows(self.data.targets))

    def valid_steps(self, readouts: Readouts, starts: Starts) -> Tensor:
        """For how long each readout follows the true targets, as a mean over the starts."""
        device = starts.states.device
        deviation = self.deviation
        count = len(readouts.weights)
        steps = starts.targets.shape[1]
        lasted = starts.targets.new_zeros(count, len(starts.states))
        running = torch.arange(count, device=device)
        is_valid = torch.ones_like(lasted, dtype=torch.bool)
        states = starts.states.expand(count, -1, -1)
        outputs = starts.inputs[:, 0].expand(count, -1, -1)
        for t in range(steps):
            outputs, states = self._step(readouts, states, outputs, starts.inputs[:, t])
            truth = starts.targets[:, t]
            misses = ((outputs - truth) / deviation).masked_fill(truth.isnan(), 0)
            errors = misses.square().mean(-1).sqrt()
            is_valid &= errors < _VALID_ERROR
            lasted[running] += is_valid
            if (t + 1) % _STEPS_BETWEEN_LOOKS == 0 and t + 1 < steps:  # drop the lost readouts
                kept = is_valid.any(1).nonzero()[:, 0]
                if not len(kept):
                    return lasted.mean(1)
                running = running[kept]
                is_valid = is_valid[kept]
                states = states[kept]
                outputs = outputs[kept]
                readouts = readouts.select(kept)
        least = torch.finfo(states.dtype).eps
        decades = math.log10(_VALID_ERROR) - errors.clamp(min=least).log10()
        is_credited = is_valid & ~truth.isnan().any(-1)
        lasted[running] += torch.where(is_credited, _CREDIT_PER_DECADE * steps * decades, 0)
        return lasted.mean(1)

    def stays_in_range(self, readout: Readouts, starts: Starts) -> bool:
        """Whether no run of one readout blows up."""
        device = starts.states.device
        survey = self.data.surveys[1]
        lowest = survey.lowest.to(device)
        highest = survey.highest.to(device)
        margin = _MARGIN * (highest - lowest).maximum(self.deviation)  # the range may be zero
        low = lowest - margin
        high = highest + margin
        is_inside = torch.ones((), dtype=torch.bool, device=device)
        states = starts.states[None]
        outputs = starts.inputs[None, :, 0]
        for t in range(starts.inputs.shape[1]):
            outputs, states = self._step(readout, states, outputs, starts.inputs[:, t])
            is_inside &= ((outputs >= low) & (outputs <= high)).all()
            if t % _STEPS_BETWEEN_LOOKS == 0 and not is_inside:
                return False
        return bool(is_inside)

    def _step(
        self, readouts: Readouts, states: Tensor, outputs: Tensor, given: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Advance (readouts, starts) runs from their last outputs; return outputs and states."""
        wiring = self.wiring
        dtype = states.dtype
        runs = states.shape[:2]
        outside = given[:, self.fed :].expand(*runs, -1)
        inputs = torch.cat([outputs[..., : self.fed], outside], -1)
        inputs = self.scaling.inputs.to_standard(inputs, dtype).to(dtype)
        columns, carried = wiring.step(inputs.flatten(0, 1), states.flatten(0, 1))
        read_out = torch.baddbmm(
            readouts.biases[:, None].to(dtype),
            columns.unflatten(0, runs),
            readouts.weights.to(dtype),
        )
        outputs = wiring.outputs(inputs, read_out)
        states = carried.unflatten(0, runs)
        if wiring.uses_previous:
            states = torch.cat([states, outputs], -1)
        return self.scaling.targets.to_user(outputs.double()), states

    def _states_at(self, places: list[tuple[int, int]]) -> Tensor:
        """The states before the steps (sequence, time), which are in order, with true feedback."""
        states: list[Tensor] = []
        reached = (-1, 0)
        for sequence, time in places:
            goes_on = sequence == reached[0]
            state = states[-1] if goes_on else self.data.initial[sequence]
            steps = slice(reached[1] if goes_on else 0, time)
            states.append(self._state_after(sequence, steps, state))
            reached = (sequence, time)
        return torch.stack(states)

    def _state_after(self, sequence: int, steps: slice, state: Tensor) -> Tensor:
        wiring = self.wiring._replace(features=None)  # which nobody would read
        inputs, targets = (
            Sequences(part.name, part.items[sequence][steps], part.width).scaled(units)
            for part, units in zip((self.data.inputs, self.data.targets), self.scaling, strict=True)
        )

        def advance(_: None, block: Block, state: Tensor) -> tuple[None, Tensor]:
            x, y = (part.read(block, state.dtype, state.device) for part in (inputs, targets))
            return None, wiring.run_forced(x, state, None, y)[1]

        rows = block_rows(wiring.state_size, state.device)
        return fold_blocks(advance, None, inputs, state[None], rows=rows)[1][0]
