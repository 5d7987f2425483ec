"""A wiring with its fitted readout: the differentiable arithmetic of an ESN."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from diagres._engine import compiled
from diagres._engine.identity import Part, source_digest
from diagres._engine.scaling import Scaling, Standardizer
from diagres._engine.wiring import Wiring
from diagres._modules import is_customised
from diagres._precision import full_precision
from diagres.ops.lengths import Lengths, checked_lengths, valid_steps
from diagres.ops.stepping import over_time
from diagres.readouts.ridge import Ridge

if TYPE_CHECKING:
    from diagres_kernels.cpu.loop import Loop

Forward = Callable[[Tensor, Tensor, Tensor | None, Tensor | None], tuple[Tensor, Tensor]]
Step = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_NO_SCALING = Scaling()


class Network(NamedTuple):
    """``custom_forward`` and ``custom_step`` are a user's own, which every loop must then call.

    `forward` and `step` are the model's arithmetic without them, which they may build on.
    """

    wiring: Wiring
    readout: Ridge
    standardizer: Standardizer | None = None
    custom_forward: Forward | None = None
    custom_step: Step | None = None

    @property
    def scaling(self) -> Scaling:
        return self.standardizer.scaling if self.standardizer else _NO_SCALING

    @property
    def is_plain(self) -> bool:
        """Whether a kernel may stand in for `forward`, `step` and the readout."""
        is_custom = self.custom_forward or self.custom_step or self.standardizer
        return not (is_custom or is_customised(self.readout, Ridge))

    def in_standard_units(self) -> tuple["Network", Scaling]:
        """Take the scaling out, for the caller to apply once. A user's own code needs it inside."""
        if self.standardizer is None or self.custom_forward or self.custom_step:
            return self, Scaling()
        return self._replace(standardizer=None), self.scaling

    def identity(self, scaling: Scaling) -> list[Part]:
        """All that shapes the readout's columns and its goal."""
        return [*self.wiring, self.standardizer is not None, *scaling.inputs, *scaling.targets]

    def source_digest(self) -> str:
        return source_digest(self.identity(self.scaling))

    def forward(
        self, inputs: Tensor, state: Tensor, lengths: Lengths | None, teacher: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Run a batch, (batch, time, input_size); return the outputs and the final states."""
        wiring = self.wiring
        batch, steps, _ = inputs.shape
        if lengths is not None:
            lengths = checked_lengths(lengths, batch, steps, inputs.device)
            padding = ~valid_steps(lengths, steps)[..., None]
            inputs = inputs.masked_fill(padding, 0)
        if steps == 0:
            return inputs.new_zeros(batch, 0, wiring.output_size), state.clone()
        is_free = wiring.uses_previous and teacher is None
        free_run = self.free_run_in_one_call(state, inputs) if is_free else None
        if is_free and free_run is None:
            outputs, final = self.run_freely(inputs, state, lengths)
        else:
            scaling = self.scaling
            dtype = wiring.reservoir.dtype
            inputs = scaling.inputs.to_standard(inputs, dtype)
            if free_run is not None:
                outputs, final = free_run(state, inputs, lengths)
            else:
                teacher = None if teacher is None else scaling.targets.to_standard(teacher, dtype)
                columns, final = wiring.run_forced(inputs, state, lengths, teacher)
                outputs = wiring.outputs(inputs, self.readout(columns))
            outputs = scaling.targets.to_user(outputs)
        return outputs if lengths is None else outputs.masked_fill(padding, 0), final

    def free_run_in_one_call(self, state: Tensor, inputs: Tensor) -> compiled.FreeRun | None:
        """A loop outside torch for this network, which works in standard units."""
        if self.custom_step or torch.compiler.is_compiling():
            return None
        return compiled.find_free_run(self.wiring, self.readout, state, inputs)

    def compiled_model(self, state: Tensor, inputs: Tensor) -> "Loop | None":
        """This network for the compiled loop, which works in standard units."""
        if self.custom_step or torch.compiler.is_compiling():
            return None
        return compiled.find_model(self.wiring, self.readout, state, inputs)

    def step(self, input_t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        if self.standardizer is not None:
            inner = self._replace(standardizer=None)
            scaling = self.scaling
            output, state = inner.step(scaling.inputs.to_standard(input_t, state.dtype), state)
            return scaling.targets.to_user(output), state
        if state.is_cpu and (model := self.compiled_model(state, input_t)):
            return compiled.step(model, state, input_t)
        with full_precision(state.device):
            return self._step_in_torch(input_t, state)

    def step_by_calling(self, input_t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Take a step as the user's ``forward`` takes it, on a batch of one step."""
        assert self.custom_forward is not None
        inputs, states = torch.atleast_2d(input_t, state)
        outputs, final = self.custom_forward(inputs[:, None], states, None, None)
        return (outputs[:, 0], final) if state.ndim == 2 else (outputs[0, 0], final[0])

    def _step_in_torch(self, input_t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        wiring = self.wiring
        columns, carried = wiring.step(input_t, state)
        output = wiring.outputs(input_t, self.readout(columns))
        return output, torch.cat([carried, output], -1) if wiring.uses_previous else carried

    def run_freely(
        self, inputs: Tensor, state: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Follow given inputs, with the model's own previous outputs as feedback."""
        step = self.custom_step or self.step

        def advance(state: Tensor, input_t: Tensor, *is_real: Tensor) -> tuple[Tensor, Tensor]:
            output, after = step(input_t, state)
            return torch.where(is_real[0], after, state) if is_real else after, output

        valid = [] if lengths is None else [valid_steps(lengths, inputs.shape[1])[..., None]]
        return over_time(advance, state, inputs, *valid)
