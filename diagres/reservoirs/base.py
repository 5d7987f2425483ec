"""The calling convention that all reservoirs share."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from diagres import _checks
from diagres._modules import Device, KeepsPrecision, must_call_forward, placed, to_float64
from diagres._types import Array, Settings
from diagres.ops import _elapsed
from diagres.ops.lengths import Lengths, checked_lengths, valid_steps
from diagres.ops.stepping import over_time
from diagres_kernels.layout import last_valid

Scaling = float | Sequence[float]


class Reservoir(KeepsPrecision):
    """A recurrence from ``input_size`` inputs to ``hidden_size`` states.

    What is carried between calls is ``state_size`` wide: the states, then any internal variables.
    A subclass implements `_step`, and `_run` too if it can do better than a loop.

    Examples:
        >>> class Running(Reservoir):
        ...     def __init__(self):
        ...         super().__init__(1, 1)
        ...         self.input_weight = torch.ones(1, 1)
        ...     def _step(self, input_t, state):
        ...         return state + input_t @ self.input_weight
        >>> Running()(torch.ones(3, 1))[1]
        tensor([3.])
    """

    def __init__(self, input_size: int, hidden_size: int, state_size: int | None = None) -> None:
        super().__init__()
        self.input_size = _checks.integer("input_size", input_size)
        self.hidden_size = _checks.integer("hidden_size", hidden_size)
        self.state_size = self.hidden_size if state_size is None else state_size

    @property
    def dtype(self) -> torch.dtype:
        return self._example().dtype

    @property
    def device(self) -> torch.device:
        return self._example().device

    def forward(
        self,
        inputs: Tensor,
        state: Tensor | None = None,
        lengths: Lengths | None = None,
        *,
        elapsed: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Run over a sequence.

        Args:
            inputs: (batch, time, input_size) or (time, input_size).
            state: (batch, state_size) or (state_size,); zero by default.
            lengths: (batch,). Padding is ignored, and its states are zero.
            elapsed: (batch, time) or (time,), for a `DiagonalReservoir` alone: the steps since the
                sample before, for which each input is held. They may be fractional, or zero.

        Returns:
            The states, (batch, time, hidden_size), and the state after each sequence's last step.
        """
        self._check_sequence("inputs", inputs, self.input_size)
        state = self._starting_state(state, (*inputs.shape[:-2], self.state_size))
        if elapsed is not None:
            _elapsed.check_form(elapsed, inputs)
        if inputs.ndim == 2:
            gaps = None if elapsed is None else elapsed[None]
            states, final = self._forward(inputs[None], state[None], lengths, gaps)
            return states[0], final[0]
        return self._forward(inputs, state, lengths, elapsed)

    def step(self, input_t: Tensor, state: Tensor | None = None) -> Tensor:
        """Advance by one input, (batch, input_size) or (input_size,); return the new state.

        It is the final state of a call with one step, so hooks and a subclass's `forward` apply.

        Args:
            input_t: (batch, input_size) or (input_size,).
            state: (batch, state_size) or (state_size,) to start from; zero by default.
        """
        self._check_step("input_t", input_t, self.input_size)
        shape = (*input_t.shape[:-1], self.state_size)
        state = self._starting_state(state, shape)
        if must_call_forward(self, Reservoir, "step"):
            return self._step_by_calling(input_t, state)[1]
        return self._step(input_t, state)

    def settings(self) -> Settings:
        """Constructor arguments for a reservoir that this one's ``state_dict`` loads into."""
        return {"input_size": self.input_size, "hidden_size": self.hidden_size}

    def extra_repr(self) -> str:
        return f"{self.input_size}, {self.hidden_size}"

    def _step(self, input_t: Tensor, state: Tensor) -> Tensor:
        raise NotImplementedError

    def _step_by_calling(self, input_t: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Call the module on a batch of one step; return that step's states and the new state."""
        inputs = input_t.reshape(-1, 1, self.input_size)
        states, final = self(inputs, state.reshape(-1, self.state_size), None)
        return states.reshape(*state.shape[:-1], self.hidden_size), final.reshape(state.shape)

    def _run(self, inputs: Tensor, state: Tensor) -> Tensor:
        """Return (batch, time, state_size), for at least one step."""

        def step(state: Tensor, input_t: Tensor) -> tuple[Tensor, Tensor]:
            state = self._step(input_t, state)
            return state, state

        return over_time(step, state, inputs)[0]

    def _run_held(self, inputs: Tensor, state: Tensor, elapsed: Tensor) -> Tensor:
        """`_run`, with each input held for its ``elapsed`` steps."""
        raise TypeError(f"{type(self).__name__} takes no elapsed; only a DiagonalReservoir does")

    def _register(self, device: Device, dtype: torch.dtype | None, **arrays: Array | None) -> None:
        """Keep drawn weights as buffers."""
        dtype = _checks.real_dtype(dtype)
        for name, values in arrays.items():
            self.register_buffer(name, None if values is None else placed(values, device, dtype))

    def _example(self) -> Tensor:
        """A tensor with the reservoir's dtype and device."""
        return self.input_weight  # type: ignore[return-value]

    def _forward(
        self, inputs: Tensor, state: Tensor, lengths: Lengths | None, elapsed: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        batch, steps, _ = inputs.shape
        if lengths is not None:
            lengths = checked_lengths(lengths, batch, steps, inputs.device)
        if steps == 0:
            return state.new_zeros(batch, 0, self.hidden_size), state.clone()
        padding = None if lengths is None else ~valid_steps(lengths, steps)[..., None]
        if padding is not None:
            inputs = inputs.masked_fill(padding, 0)
        if elapsed is None:
            states, final = self._states_and_final(inputs, state, lengths)
        else:
            gaps = elapsed if padding is None else elapsed.masked_fill(padding[..., 0], 0)
            states = self._run_held(inputs, state, gaps)
            final = last_valid(states, state, lengths)
        if padding is None:
            return states, final
        fill = Tensor.masked_fill if states.requires_grad else Tensor.masked_fill_
        return fill(states, padding, 0), final

    def _states_and_final(
        self, inputs: Tensor, state: Tensor, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Override this instead of `_run` to avoid keeping internal variables for every step."""
        states = self._run(inputs, state)
        final = last_valid(states, state, lengths)
        if self.state_size > self.hidden_size:
            states = states[..., : self.hidden_size]
        return states, final

    def _tanh_units(self, inputs: Tensor) -> list[Tensor]:
        """The outputs of the tanh units that ``inputs`` drive, to see whether they saturate."""
        return []

    def _check_step(self, name: str, input_t: Tensor, width: int, hint: str = "") -> None:
        self._check_kind(name, input_t)
        if input_t.ndim not in (1, 2) or input_t.shape[-1] != width:
            expected = f"(batch, {width}) or ({width},)"
            raise ValueError(f"{name} must have shape {expected}, got {tuple(input_t.shape)}{hint}")

    def _check_sequence(self, name: str, inputs: Tensor, width: int, hint: str = "") -> None:
        self._check_kind(name, inputs)
        if inputs.ndim not in (2, 3) or inputs.shape[-1] != width:
            expected = f"(batch, time, {width}) or (time, {width})"
            raise ValueError(f"{name} must have shape {expected}, got {tuple(inputs.shape)}{hint}")

    def _check_kind(self, name: str, tensor: Tensor) -> None:
        _checks.tensor(name, tensor)
        weight = self._example()
        if not (tensor.is_cpu and weight.is_cpu) and tensor.device != weight.device:
            raise ValueError(
                f"{name} must be on {weight.device} like the model, got {tensor.device}"
            )
        if tensor.dtype != weight.dtype and not (
            tensor.dtype in _checks.HALF_DTYPES and weight.dtype == torch.float32  # as in autocast
        ):
            raise TypeError(
                f"{name} must be {weight.dtype} like the model, got {tensor.dtype}; "
                "convert one of them with .to()"
            )

    def _starting_state(self, state: Tensor | None, shape: tuple[int, ...]) -> Tensor:
        if state is None:
            return self._example().new_zeros(shape)
        self._check_kind("state", state)
        if state.shape == shape:
            return state
        if state.shape != shape[-1:]:
            raise ValueError(f"state must have shape {shape}, got {tuple(state.shape)}")
        return state.expand(shape)


def draw_input_weight(
    rng: np.random.Generator, input_size: int, hidden_size: int, scaling: Scaling
) -> np.ndarray:
    """Uniform in ±scaling, which is one number, or one for each input."""
    _checks.fits_in_memory("the input weights", 8 * input_size * hidden_size, "use fewer units")
    scales = to_float64("input_scaling", scaling).numpy()
    if scales.shape not in ((), (input_size,)):
        raise ValueError(f"input_scaling must be 1 or {input_size} numbers, got {scales.shape}")
    return rng.uniform(-1, 1, (input_size, hidden_size)) * scales.reshape(-1, 1)


def draw_bias(rng: np.random.Generator, hidden_size: int, bias: bool | float) -> np.ndarray | None:
    """Uniform in ±1 for True, or in ±bias. It is always drawn, so later draws do not shift."""
    scale = _checks.number("bias", float(bias) if isinstance(bias, bool) else bias)
    values = rng.uniform(-1, 1, hidden_size)
    return scale * values if scale else None
