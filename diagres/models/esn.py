"""The echo state network: a reservoir, optional features, and a ridge readout."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Self, overload

import numpy as np
import torch
from torch import Tensor, nn

from diagres import _checks
from diagres import features as feature_maps
from diagres._engine import (
    closed_loop,
    compiled,
    fit,
    free_run_choice,
    online,
    online_steps,
    predict,
)
from diagres._engine.fit import Validation
from diagres._engine.network import Network
from diagres._engine.scaling import Standardizer
from diagres._engine.wiring import Wiring
from diagres._modules import child, is_customised, must_call_forward
from diagres._precision import converted, full_precision
from diagres._types import Data, Settings
from diagres.ops.lengths import Lengths
from diagres.readouts.distributed import Group
from diagres.readouts.policy import Alpha
from diagres.readouts.ridge import Ridge
from diagres.reservoirs import DiagonalReservoir, Reservoir

Outputs = Tensor | list[Tensor]


class ESN(nn.Module):
    """``outputs = readout([features(states), inputs, previous outputs])``; the last two optional.

    With ``feedback`` or ``readout_previous`` the state ends with the previous output.

    `predict`, `step` and `generate` give what calling the model gives. If a subclass or a hook
    changes `forward`, all three call it, on a block of steps or on one. A subclass that overrides
    `step` takes single steps into its own hands, in `generate` too. A fit does not call `forward`.

    Args:
        reservoir: any of diagres's reservoirs.
        output_size: targets at each step.
        features: None, "square", "tanh", "mixed", or a module that maps states to features. A
            module is moved, in place, to the reservoir's dtype and device.
        alpha: as in `Ridge`.
        solver: as in `Ridge`.
        gain: scales the states that named features see.
        feedback: feed the previous output to the reservoir's last ``output_size`` inputs.
        readout_input: let the readout see the input.
        readout_previous: let the readout see the previous output.
        increment: predict the change from the input, ``outputs = inputs + readout(...)``.
        standardize: scale inputs and targets to zero mean and unit deviation inside the model.
            `fit` learns the scaling, or else the first `partial_fit`. Data stays in your units.

    Examples:
        >>> wave = torch.sin(0.2 * torch.arange(500))
        >>> model = ESN(DiagonalReservoir(1, 50, seed=0), 1).fit(wave[:-1], wave[1:], washout=200)
        >>> bool((model.generate(wave[:400], 100)[:, 0] - wave[400:]).abs().max() < 0.01)
        True
    """

    standardize = False  # for pickles that were written before it existed

    def __init__(
        self,
        reservoir: Reservoir,
        output_size: int,
        features: str | nn.Module | None = None,
        alpha: Alpha = "auto",
        solver: str = "auto",
        *,
        gain: float | None = None,
        feedback: bool = False,
        readout_input: bool = False,
        readout_previous: bool = False,
        increment: bool = False,
        standardize: bool = False,
    ) -> None:
        super().__init__()
        self.reservoir = reservoir
        self.features, width = feature_maps.resolve(features, reservoir, gain)
        self.output_size = _checks.integer("output_size", output_size)
        self.feedback = bool(feedback)
        self.increment = bool(increment)
        self.readout_input = bool(readout_input)
        self.readout_previous = bool(readout_previous)
        wiring = self._wiring
        if wiring.input_size < 0:
            raise ValueError(
                f"with feedback, the reservoir's input_size must include the {output_size} "
                f"outputs, got {reservoir.input_size}"
            )
        if increment and wiring.input_size != output_size:
            raise ValueError(f"increment needs {output_size} inputs, got {wiring.input_size}")
        self.input_size = wiring.input_size
        self.state_size = wiring.state_size
        self.uses_previous = wiring.uses_previous
        self.standardize = bool(standardize)
        if standardize:
            self.standardizer = Standardizer(self.input_size, output_size, reservoir.device)
        width += wiring.direct_size
        self.readout = Ridge(
            width, output_size, alpha, solver, device=reservoir.device, dtype=reservoir.dtype
        )

    def fit(
        self,
        inputs: Data,
        targets: Data,
        washout: int = 0,
        lengths: Lengths | None = None,
        validation: Validation | None = None,
        *,
        progress: bool = True,
        group: Group = None,
        split: str = "sequences",
    ) -> Self:
        """Fit the readout, in memory that does not grow with the length of the data.

        Args:
            inputs: a tensor or array (time, features) or (batch, time, features), a 1-D series, or
                a list of sequences. Arrays may be memory-mapped.
            targets: aligned with the inputs. A step with a NaN has no target.
            washout: steps at the start of each sequence that only warm the reservoir up.
            lengths: of the sequences in a padded batch.
            validation: (inputs, targets) or (inputs, targets, lengths) that choose alpha, run from
                zero with the same washout.
            progress: show a bar if the fit takes more than a few seconds.
            group: a process group whose processes each pass their share of the data.
            split: the shares are "sequences", or consecutive pieces in "time" in rank order.
        """
        fit.fit(
            self._network,
            inputs,
            targets,
            washout=washout,
            lengths=lengths,
            validation=validation,
            progress=progress,
            group=group,
            split=split,
        )
        return self

    def fit_closed_loop(
        self,
        inputs: Data,
        targets: Data,
        washout: int = 0,
        lengths: Lengths | None = None,
        *,
        reservoirs: Sequence[Reservoir] = (),
    ) -> Self:
        """Fit for `generate`, with the alpha whose free runs last longest and do not blow up.

        ``inputs``, ``targets``, ``washout`` and ``lengths`` are as in `fit`. The targets must be
        the next inputs, or be fed back.

        Args:
            reservoirs: others of the same sizes to try, such as with other spectral radii. The
                best of these and the model's own becomes its ``reservoir``.
        """
        self.reservoir = free_run_choice.fit_closed_loop(
            self._network, inputs, targets, washout, lengths, reservoirs
        )
        return self

    def partial_fit(
        self,
        inputs: Data,
        targets: Data,
        state: Tensor | None = None,
        washout: int = 0,
        lengths: Lengths | None = None,
        *,
        solve: bool = True,
        progress: bool = True,
        group: Group = None,
    ) -> Tensor:
        """Add data to what was fitted so far; return the final state, for the next piece.

        ``solve=False`` saves the O(N³) solution until `solve` is called.

        Args:
            inputs: in any form that `fit` takes.
            targets: aligned with the inputs.
            state: what the call for the last piece returned; zero by default.
            washout: steps at the start that only warm the reservoir up.
            lengths: (batch,), of the sequences in a padded batch.
            progress: show a bar if it takes more than a few seconds.
            group: a process group whose processes each pass their share.
        """
        return fit.partial_fit(
            self._network,
            inputs,
            targets,
            state=state,
            washout=washout,
            lengths=lengths,
            solve=solve,
            progress=progress,
            group=group,
        )

    def fit_online(
        self,
        inputs: Data,
        targets: Data,
        *,
        forgetting: float = 1.0,
        state: Tensor | None = None,
        washout: int = 0,
        progress: bool = True,
    ) -> tuple[Outputs, Tensor]:
        """Predict each step's target and then learn it, by recursive least squares.

        It adds to what was fitted so far, and leaves the model fitted. Pieces of any length, down
        to one step, give what one call gives if the state is passed on. The exception is
        ``standardize=True``, which takes its scaling from the whole of the first piece.

        Args:
            inputs: one sequence, (time, input_size), or a 1-D series.
            targets: aligned with the inputs. A step with a NaN is predicted but not learned.
            forgetting: each step that is learned multiplies the weight of all earlier ones by
                this, so the readout remembers about ``1 / (1 - forgetting)`` steps.
            state: what the call for the last piece returned; zero by default.
            washout: steps at the start that are predicted but not learned.
            progress: show a bar if it takes more than a few seconds.

        Returns:
            The predictions, (time, output_size), each from earlier targets alone, and the state.
        """
        is_plain = type(washout) is int and washout == 0
        if is_plain and (
            result := online_steps.try_continue(self, inputs, targets, forgetting, state)
        ):
            return result
        network = self._network
        predictions, final = online.fit_online(
            network,
            inputs,
            targets,
            forgetting=forgetting,
            state=state,
            washout=washout,
            progress=progress,
        )
        online_steps.remember(self, network, final)
        return predictions, final

    def solve(
        self, validation: Validation | None = None, washout: int = 0, *, group: Group = None
    ) -> Self:
        """Solve from all that `partial_fit` has seen; with ``group``, on any of its processes.

        Args:
            validation: (inputs, targets) or (inputs, targets, lengths) that choose alpha.
            washout: of the validation data.
        """
        fit.solve(self._network, validation, washout, group)
        return self

    def forward(
        self,
        inputs: Tensor,
        state: Tensor | None = None,
        lengths: Lengths | None = None,
        teacher: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the outputs and the final state, differentiably. Shapes are as in `Reservoir`.

        A model that uses its previous output runs step by step, unless ``teacher`` gives the true
        outputs to use instead.

        Args:
            inputs: (batch, time, input_size) or (time, input_size).
            state: (batch, state_size) or (state_size,) to start from; zero by default.
            lengths: (batch,), of the sequences in a padded batch.

        Returns:
            The outputs, (..., time, output_size), and the final state.
        """
        self.readout._check_fitted()
        wiring = self._wiring
        self.reservoir._check_sequence("inputs", inputs, self.input_size, wiring.width_hint)
        shape = (*inputs.shape[:-1], self.output_size)
        if teacher is not None and teacher.shape != shape:
            raise ValueError(f"teacher must have shape {shape}, got {tuple(teacher.shape)}")
        state = self.reservoir._starting_state(state, (*inputs.shape[:-2], self.state_size))
        with full_precision(inputs.device):
            if inputs.ndim == 3:
                return self._network.forward(inputs, state, lengths, teacher)
            teacher = None if teacher is None else teacher[None]
            outputs, final = self._network.forward(inputs[None], state[None], lengths, teacher)
        return outputs[0], final[0]

    def step(self, input_t: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Advance by one input, (batch, input_size) or (input_size,); return output and state.

        It equals a call of the model with one step, so hooks and a subclass's `forward` apply.

        Args:
            input_t: (batch, input_size) or (input_size,).
            state: (batch, state_size) or (state_size,) to start from; zero by default.

        Returns:
            The output, (..., output_size), and the new state.
        """
        may_repeat = type(self) is ESN and not torch.compiler.is_compiling()
        if may_repeat and (result := compiled.repeat_step(self, state, input_t)):
            return result
        network = self._network
        reservoir = network.wiring.reservoir
        reservoir._check_step("input_t", input_t, self.input_size, network.wiring.width_hint)
        state = reservoir._starting_state(state, (*input_t.shape[:-1], self.state_size))
        if network.custom_forward and must_call_forward(self, ESN, "step"):
            return network.step_by_calling(input_t, state)
        if may_repeat and network.is_plain and state.is_cpu and state.numel() == self.state_size:
            compiled.remember_step(self, network.wiring, network.readout, state, input_t)
        return network.step(input_t, state)

    @overload
    def predict(
        self,
        inputs: Tensor | np.ndarray,
        state: Tensor | None = ...,
        lengths: Lengths | None = ...,
        *,
        prefix: Data | None = ...,
        return_state: Literal[False] = ...,
    ) -> Tensor: ...
    @overload
    def predict(
        self,
        inputs: Tensor | np.ndarray,
        state: Tensor | None = ...,
        lengths: Lengths | None = ...,
        *,
        prefix: Data | None = ...,
        return_state: Literal[True],
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def predict(
        self,
        inputs: Data,
        state: Tensor | None = ...,
        lengths: Lengths | None = ...,
        *,
        prefix: Data | None = ...,
        return_state: Literal[False] = ...,
    ) -> Outputs: ...
    @overload
    def predict(
        self,
        inputs: Data,
        state: Tensor | None = ...,
        lengths: Lengths | None = ...,
        *,
        prefix: Data | None = ...,
        return_state: Literal[True],
    ) -> tuple[Outputs, Tensor]: ...
    def predict(
        self,
        inputs: Data,
        state: Tensor | None = None,
        lengths: Lengths | None = None,
        *,
        prefix: Data | None = None,
        return_state: bool = False,
    ) -> Outputs | tuple[Outputs, Tensor]:
        """Give what calling the model gives, with no autograd and in bounded memory.

        Args:
            inputs: in any form that `fit` takes.
            state: (state_size,) or (batch, state_size) to start from; zero by default.
            lengths: of the sequences in a padded batch.
            prefix: earlier inputs to read first, for a warm start: one sequence, or one for each.
            return_state: also return the final state, to continue from.

        Returns:
            The outputs for ``inputs`` alone, (..., time, output_size), or a list for a list.
        """
        self.readout._check_fitted()
        outputs, final = predict.predict(self._network, inputs, state, lengths, prefix)
        return (outputs, final) if return_state else outputs

    def generate(self, prefix: Data, steps: int, *, known: Data | None = None) -> Tensor:
        """Continue a series, feeding each output back as the next input.

        The model must predict the next step, or have feedback. Each output is that of `step`, so
        hooks and a subclass's `forward` apply before it is fed back.

        Args:
            prefix: the series so far, (..., time, output_size), in any form that `fit` takes.
            steps: how many steps to add.
            known: inputs from outside, over the prefix and the future: (..., time + steps, width).
                The model's input is [series, known], or with feedback may be [known] alone.

        Returns:
            The steps after the prefix, (..., steps, output_size).
        """
        self.readout._check_fitted()
        return closed_loop.generate(
            self._network, prefix, _checks.integer("steps", steps, 0), known
        )

    def diagonalize(self, *, max_condition: float | None = None) -> "ESN":
        """Return a copy with its dense linear reservoir diagonalised, and no refitting.

        Args:
            max_condition: the largest condition number of the eigenvectors; 1e7 in float64, else
                1e4.
        """
        reservoir = self.reservoir
        if isinstance(reservoir, DiagonalReservoir):
            return copy.deepcopy(self)
        diagonal = DiagonalReservoir.from_dense(reservoir, max_condition=max_condition)
        model = copy.deepcopy(self, {id(reservoir): diagonal})
        if (basis := model._wiring.penalty_basis) is not None:
            from_states = model.readout.weight[: diagonal.hidden_size]
            dense_weight = converted(from_states, basis.device, torch.float64)
            from_states.copy_(torch.linalg.solve(basis, dense_weight).to(from_states.dtype))
        # The statistics are of dense coordinates either way, so `partial_fit` may go on.
        if self.readout._notes.source == self._network.source_digest():
            model.readout._notes = replace(
                model.readout._notes, source=model._network.source_digest()
            )
        return model

    def settings(self) -> Settings:
        names = ["reservoir", "output_size", "features", "feedback", "increment"]
        names += ["readout_input", "readout_previous"]
        if self.standardize:
            names.append("standardize")
        return {name: getattr(self, name) for name in names} | self.readout._solver_settings()

    @property
    def _wiring(self) -> Wiring:
        return Wiring(
            child(self, "reservoir"),
            child(self, "features"),
            self.output_size,
            self.feedback,
            self.readout_input,
            self.readout_previous,
            self.increment,
        )

    @property
    def _network(self) -> Network:
        return Network(
            self._wiring,
            child(self, "readout"),
            self.standardizer if self.standardize else None,
            self if is_customised(self, ESN, "forward") else None,
            self.step if is_customised(self, ESN, "step") else None,
        )
