"""Go on with `fit_online` for a few steps, without the checks that would be most of their time.

A call that follows another on an unchanged model has only its few numbers left to check. Whatever
is unusual about them is left to the general path, which also gives every error.
"""

import itertools
import math
import weakref
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from diagres._cache import Watch
from diagres._engine import compiled, online
from diagres._engine.network import Network
from diagres._engine.scaling import Units
from diagres.ops.packed import is_untracked
from diagres.readouts._online import Learner
from diagres.readouts.notes import Notes

if TYPE_CHECKING:
    from diagres_kernels.cpu.loop import Loop

MAX_STEPS = 32  # beyond about so many, a scan repays the general path's checks

_SHORTCUTS: weakref.WeakKeyDictionary[nn.Module, "_Shortcut"] = weakref.WeakKeyDictionary()


def remember(owner: nn.Module, network: Network, state: Tensor) -> None:
    """Prepare `try_continue` for the call after this one, if the loop knows the model."""
    _SHORTCUTS.pop(owner, None)
    readout = network.readout
    has_learned = readout._online is not None and readout._online.has_learned
    has_fixed_alpha = isinstance(readout.alpha, float | int | str)  # a list may be edited
    # A hook may refer to its model, which the shortcut would then keep alive for good.
    if not (has_learned and has_fixed_alpha and state.is_cpu) or network.custom_forward:
        return
    with torch.no_grad():
        loop = compiled.find_model(network.wiring, readout, state, state)
    if loop is not None:
        _SHORTCUTS[owner] = _Shortcut(owner, network, loop)


def try_continue(
    owner: nn.Module, inputs: object, targets: object, forgetting: object, state: object
) -> tuple[Tensor, Tensor] | None:
    """Return what `online.fit_online` would, or None if it has to be asked."""
    shortcut = _SHORTCUTS.get(owner)
    if shortcut is None or type(forgetting) not in (float, int) or type(state) is not Tensor:
        return None
    assert isinstance(forgetting, float | int)
    if not (0 < forgetting <= 1 and shortcut.suits(state)):
        return None
    wiring = shortcut.wiring
    x = _few_steps(inputs, wiring.input_size, allows_nan=False)
    y = _few_steps(targets, wiring.output_size, allows_nan=not wiring.uses_previous)
    if x is None or y is None or len(x) != len(y):
        return None
    return shortcut.learn(x, y, float(forgetting), state)


class _Shortcut:
    def __init__(self, owner: nn.Module, network: Network, loop: "Loop") -> None:
        self.wiring = wiring = network.wiring
        self._readout = readout = network.readout
        self._loop = loop
        self._module = compiled.loop_module()
        self._kernels = online.kernels_for(wiring)
        self._basis = online.basis_of(wiring)
        self._dtype = loop.model.direct.dtype
        self._input_units, self._target_units = map(_as_arrays, network.scaling)
        self._largest = float(np.finfo(self._dtype).max)
        self._learner = weakref.ref(readout._online)  # so that dropping it frees its memory
        self._alpha = readout.alpha
        self._weight = readout.weight
        self._state_shape = (wiring.state_size,)
        others = [part for part in owner.modules() if part is not readout]
        tensors = [t for part in others for t in compiled.tensors_of(part)]
        self._watch = Watch(owner, tensors, ignored=readout)

    def suits(self, state: Tensor) -> bool:
        readout = self._readout
        return (
            readout._online is not None
            and readout._online is self._learner()
            and readout.alpha is self._alpha
            and readout._buffers.get("weight") is self._weight
            and state.shape == self._state_shape
            and state.is_cpu
            and state.dtype is self._loop.dtype
            and is_untracked(state)
            and self._watch.is_unchanged()
        )

    def learn(
        self, inputs: np.ndarray, targets: np.ndarray, forgetting: float, state: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        wiring = self.wiring
        seen = targets.tolist()
        if self._input_units is not None and self._target_units is not None:
            inputs = (inputs - self._input_units[0]) / self._input_units[1]
            targets = (targets - self._target_units[0]) / self._target_units[1]
        inputs = inputs.astype(self._dtype, copy=False)
        rows, final = self._rows(inputs, targets, state)

        assert self._readout._online is not None
        learner = self._readout._online.copy()
        outputs = learner.learn(self._kernels, rows, forgetting, self._basis)
        solution = learner.readout(self._kernels)
        outputs = inputs + outputs if wiring.increment else outputs
        if self._target_units is not None:
            outputs = outputs * self._target_units[1] + self._target_units[0]
        sizes = abs(np.concatenate([solution, outputs, final, learner.scales], axis=None))
        if not sizes[sizes.argmax()] < self._largest:  # as `max`, NaN included, but quicker
            return None

        self._adopt(learner, solution.astype(self._dtype, order="C"), seen)
        return torch.from_numpy(outputs.astype(self._dtype, copy=False)), torch.from_numpy(final)

    def _adopt(self, learner: Learner, solution: np.ndarray, targets: list[list[float]]) -> None:
        """`Ridge._adopt_online`, less its checks and those of `nn.Module`'s attributes."""
        if torch.is_inference_mode_enabled():  # whose tensors could not be used outside it
            with torch.inference_mode(False):
                return self._adopt(learner, solution, targets)
        readout = self._readout
        self._learner = weakref.ref(learner)
        self._weight = torch.from_numpy(solution[1:])
        readout._buffers.update(weight=self._weight, bias=torch.from_numpy(solution[0].copy()))
        vars(readout).update(_online=learner, _notes=_noted(readout._notes, targets))

    def _rows(
        self, inputs: np.ndarray, targets: np.ndarray, state: Tensor
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the learner's rows, ``[1, columns, goal]``, and the final state."""
        wiring = self.wiring
        outputs = wiring.output_size
        rows = np.empty((len(inputs), 1 + self._readout.in_features + outputs))
        rows[:, 0] = 1
        rows[:, -outputs:] = targets - inputs if wiring.increment else targets
        carried = self._module.as_array(state).copy()
        for step in range(len(rows)):
            direct = [inputs[step]] if wiring.readout_input else []
            if wiring.readout_previous:
                direct.append(carried[-outputs:].copy())
            features = self._module.advance(self._loop, carried, inputs[step])
            rows[step, 1:-outputs] = np.concatenate([features, *direct]) if direct else features
            if wiring.uses_previous:
                carried[-outputs:] = targets[step]
        return rows, carried


def _few_steps(data: object, width: int, *, allows_nan: bool) -> np.ndarray | None:
    """A float64 copy, (steps, width), of a short sequence of finite floats."""
    if type(data) is Tensor:
        is_float = data.is_floating_point()
    elif type(data) is np.ndarray:
        is_float = data.dtype.kind == "f"
    else:
        return None
    shape = data.shape
    is_sequence = shape[1:] == (width,) or (len(shape) == 1 and width == 1)
    if not (is_float and is_sequence and 0 < shape[0] <= MAX_STEPS):
        return None
    values = data.tolist()
    numbers = values if len(shape) == 1 else itertools.chain(*values)
    is_bad = any(map(math.isinf, numbers)) if allows_nan else not math.isfinite(sum(numbers))
    return None if is_bad else np.array(values).reshape(shape[0], width)


def _as_arrays(units: Units) -> tuple[np.ndarray, np.ndarray] | None:
    if units.mean is None or units.scale is None:
        return None
    return np.array(units.mean.tolist()), np.array(units.scale.tolist())


def _noted(notes: Notes, targets: list[list[float]]) -> Notes:
    known = [row for row in targets if not any(map(math.isnan, row))]
    if not known:
        return notes
    result = object.__new__(Notes)  # `dataclasses.replace` would take a tenth of the whole step
    vars(result).update(
        vars(notes),
        steps=notes.steps + len(known),
        lowest=list(map(min, notes.lowest or known[0], *known)),
        highest=list(map(max, notes.highest or known[0], *known)),
    )
    return result
