"""The echo state network: a reservoir, optional features, and a ridge readout."""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from diagres import _checks
from diagres import features as feature_maps
from diagres.models import closed_loop, fitting, streaming
from diagres.models.sequences import Sequences
from diagres.ops.lengths import Lengths, checked_lengths, valid_steps
from diagres.readouts.distributed import Group
from diagres.readouts.policy import Alpha
from diagres.readouts.ridge import Ridge
from diagres.reservoirs import DiagonalReservoir, Reservoir
from diagres_kernels.layout import last_valid


class ESN(nn.Module):
    """``outputs = readout([features(states), inputs, previous outputs])``; the last two optional.

    Args:
        features: None, "square", "tanh", "mixed", or a module that maps states to features.
        alpha, solver: as in `Ridge`.
        gain: scales the states that named features see.
        feedback: feed the previous output to the reservoir's last ``output_size`` inputs.
        readout_input: let the readout see the input.
        readout_previous: let the readout see the previous output.
        increment: predict the change from the input, ``outputs = inputs + readout(...)``.

    With ``feedback`` or ``readout_previous`` the state ends with the previous output.

    Example:
        >>> wave = torch.sin(0.2 * torch.arange(500))
        >>> model = ESN(DiagonalReservoir(1, 50, seed=0), 1).fit(wave[:-1], wave[1:], washout=200)
        >>> bool((model.generate(wave[:400], 100)[:, 0] - wave[400:]).abs().max() < 0.01)
        True
    """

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
    ) -> None:
        super().__init__()
        self.reservoir = reservoir
        self.features, width = feature_maps.resolve(features, reservoir, gain)
        self.output_size = _checks.integer("output_size", output_size)
        self.input_size = reservoir.input_size - (output_size if feedback else 0)
        if self.input_size < 0:
            raise ValueError(
                f"with feedback, the reservoir's input_size must include the {output_size} "
                f"outputs, got {reservoir.input_size}"
            )
        if increment and self.input_size != output_size:
            raise ValueError(f"increment needs {output_size} inputs, got {self.input_size}")
        self.feedback, self.increment = bool(feedback), bool(increment)
        self.readout_input, self.readout_previous = bool(readout_input), bool(readout_previous)
        self.uses_previous = self.feedback or self.readout_previous
        self.state_size = reservoir.state_size + self.uses_previous * output_size
        width += self.readout_input * self.input_size + self.readout_previous * output_size
        self.readout = Ridge(
            width, output_size, alpha, solver, device=reservoir.device, dtype=reservoir.dtype
        )

    def fit(
        self,
        inputs: Any,
        targets: Any,
        washout: int = 0,
        lengths: Lengths | None = None,
        validation: tuple[Any, Any] | None = None,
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
            validation: (inputs, targets) that choose alpha, run from zero with the same washout.
            progress: show a bar if the fit takes more than a few seconds.
            group: a process group whose processes each pass their share of the data.
            split: the shares are "sequences", or consecutive pieces in "time" in rank order.
        """
        fitting.fit(self, inputs, targets, washout, lengths, validation, progress, group, split)
        return self

    def partial_fit(
        self,
        inputs: Any,
        targets: Any,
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
        """
        return fitting.partial_fit(
            self, inputs, targets, state, washout, lengths, solve, progress, group
        )

    def solve(
        self, validation: tuple[Any, Any] | None = None, washout: int = 0, *, group: Group = None
    ) -> Self:
        """Solve from all that `partial_fit` has seen; with ``group``, on any of its processes."""
        fitting.solve(self, validation, washout, group)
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
        """
        self.readout.check_fitted()
        state = self._checked_state(inputs, state, teacher)
        if inputs.ndim == 2:
            teacher = None if teacher is None else teacher[None]
            outputs, final = self.forward(inputs[None], state[None], lengths, teacher)
            return outputs[0], final[0]
        batch, steps, _ = inputs.shape
        if lengths is not None:
            lengths = checked_lengths(lengths, batch, steps, inputs.device)
            padding = ~valid_steps(lengths, steps)[..., None]
            inputs = inputs.masked_fill(padding, 0)
        if steps == 0:
            return inputs.new_zeros(batch, 0, self.output_size), state.clone()
        if self.uses_previous and teacher is None:
            outputs, final = closed_loop.run_freely(self, inputs, state, lengths)
        else:
            terms, final = self.readout_terms(inputs, state, lengths, teacher)
            outputs = self._output(terms, inputs)
        return outputs if lengths is None else outputs.masked_fill(padding, 0), final

    def step(self, input_t: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Advance by one input, (batch, input_size) or (input_size,); return output and state."""
        state = self._checked_state(input_t[..., None, :], state, None)
        size = self.reservoir.state_size
        previous = state[..., size:]
        state = self.reservoir.step(self.drive(input_t, previous), state[..., :size])
        terms = self._terms(state[..., : self.reservoir.hidden_size], input_t, previous)
        output = self._output(terms, input_t)
        return output, torch.cat([state, output], -1) if self.uses_previous else state

    @torch.no_grad()
    def predict(
        self, inputs: Any, state: Tensor | None = None, lengths: Lengths | None = None
    ) -> Any:
        """Return (..., time, output_size), or a list for a list; no autograd, bounded memory."""
        self.readout.check_fitted()
        sequences = Sequences("inputs", inputs, self.input_size, lengths)
        return streaming.predict(self, sequences, state)[0].unwrap()

    @torch.no_grad()
    def generate(self, prefix: Any, steps: int) -> Tensor:
        """Continue a series, (..., steps, output_size), feeding each output back as the next input.

        The model must predict the next step, or have feedback and no other input.
        """
        self.readout.check_fitted()
        return closed_loop.generate(self, prefix, _checks.integer("steps", steps, 0))

    def diagonalize(self, *, max_condition: float | None = None) -> "ESN":
        """Return a copy with its dense linear reservoir diagonalised, and no refitting."""
        reservoir: Any = self.reservoir
        if isinstance(reservoir, DiagonalReservoir):
            return copy.deepcopy(self)
        diagonal = DiagonalReservoir.from_dense(reservoir, max_condition=max_condition)
        model = copy.deepcopy(self, {id(reservoir): diagonal})
        if model.penalty_basis is not None:
            weight, size = model.readout.weight, diagonal.hidden_size
            weight[:size] = torch.linalg.solve(model.penalty_basis, weight[:size].double())
        return model

    def settings(self) -> dict[str, Any]:
        names = ["reservoir", "output_size", "features", "feedback", "increment"]
        names += ["readout_input", "readout_previous"]
        return {name: getattr(self, name) for name in names} | self.readout.solver_settings()

    # The pieces below are shared with the streaming and state-free paths.

    @property
    def penalty_basis(self) -> Tensor | None:
        """Q when the readout sees eigenbasis states but is penalised as a dense one would be."""
        has_basis = isinstance(self.reservoir, DiagonalReservoir) and self.features is None
        return self.reservoir.basis if has_basis else None  # type: ignore[return-value]

    def drive(self, inputs: Tensor, previous: Tensor) -> Tensor:
        return torch.cat([inputs, previous], -1) if self.feedback else inputs

    def direct_terms(self, inputs: Tensor, previous: Tensor) -> list[Tensor]:
        return [inputs] * self.readout_input + [previous] * self.readout_previous

    def shift_outputs(
        self, teacher: Tensor | None, state: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return each step's previous output, and the last output; zero-width if unused."""
        before = state[:, self.reservoir.state_size :]
        if teacher is None or not self.uses_previous:
            return before, before
        previous = torch.cat([before[:, None], teacher[:, :-1]], 1)
        return previous, last_valid(teacher, before, lengths)

    def readout_terms(
        self, inputs: Tensor, state: Tensor, lengths: Tensor | None, teacher: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return what the readout sees, (batch, time, in_features), and the final state."""
        previous, last = self.shift_outputs(teacher, state, lengths)
        state = state[:, : self.reservoir.state_size]
        states, final = self.reservoir(self.drive(inputs, previous), state, lengths)
        return self._terms(states, inputs, previous), torch.cat([final, last.to(final.dtype)], -1)

    def _terms(self, states: Tensor, inputs: Tensor, previous: Tensor) -> Tensor:
        features = feature_maps.apply(self.features, self.reservoir, states)
        direct = self.direct_terms(inputs, previous)
        return torch.cat([features, *direct], -1) if direct else features

    def _output(self, terms: Tensor, inputs: Tensor) -> Tensor:
        return inputs + self.readout(terms) if self.increment else self.readout(terms)

    def _checked_state(
        self, inputs: Tensor, state: Tensor | None, teacher: Tensor | None
    ) -> Tensor:
        self.reservoir.check_sequence("inputs", inputs, self.input_size)
        if teacher is not None and teacher.shape != (
            shape := (*inputs.shape[:-1], self.output_size)
        ):
            raise ValueError(f"teacher must have shape {shape}, got {tuple(teacher.shape)}")
        return self.reservoir.starting_state(state, (*inputs.shape[:-2], self.state_size))
