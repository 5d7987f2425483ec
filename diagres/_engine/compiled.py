"""Describe a model to the CPU's compiled loop, if it is made only of parts that the loop knows."""

import functools
import weakref
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from diagres import features as feature_maps
from diagres._cache import Cache, Watch
from diagres._engine.wiring import Wiring
from diagres._modules import is_customised
from diagres.ops import backends
from diagres.ops.packed import is_untracked
from diagres.readouts.ridge import Ridge
from diagres.reservoirs import CascadeReservoir, DiagonalReservoir, Reservoir

if TYPE_CHECKING:
    from diagres_kernels.cpu.loop import Model

_RESERVOIRS = (DiagonalReservoir, CascadeReservoir)
_FEATURES = (type(None), feature_maps.Square, feature_maps.Tanh, feature_maps.Mixed)
# Multiply-adds in a step of the whole batch, or for each unit, up to which plain loops beat torch.
_MAX_WORK, _MAX_TERMS = 1 << 22, 64
_MODELS: Cache["Model"] = Cache()
_LAST_STEPS: weakref.WeakKeyDictionary[nn.Module, tuple[object, Watch, "Model"]]
_LAST_STEPS = weakref.WeakKeyDictionary()
_CPU = torch.device("cpu")


def find_model(wiring: Wiring, readout: Ridge, state: Tensor, inputs: Tensor) -> "Model | None":
    """Describe the model for a batch on any device; return None if torch must take the steps."""
    reservoir, features = wiring.reservoir, wiring.features
    if (sources := _sources(wiring, readout)) is None:
        return None
    assert isinstance(reservoir, _RESERVOIRS)
    terms, gain = reservoir.input_size + wiring.output_size, getattr(features, "gain", 1.0)
    terms += features.size if type(features) is feature_maps.Mixed else 0
    dtype = state.dtype
    if not (
        ((terms <= _MAX_TERMS and state.is_cpu) or terms * state.numel() <= _MAX_WORK)
        and dtype == inputs.dtype == sources[-1].dtype == reservoir.dtype  # type: ignore[union-attr]
        and dtype in (torch.float32, torch.float64)
        and reservoir._allows_cpu_kernel()
        and readout.selected_alpha is not None
        and is_untracked(state, inputs, *sources)
    ):
        return None
    if not state.is_cpu:
        return None if state.is_meta else _describe(wiring, readout)
    own = vars(reservoir)
    settings = (wiring, gain, own.get("coupling"), own.get("leak_rate"))
    return _MODELS.get(readout, sources, lambda: _describe(wiring, readout), settings)


def _sources(wiring: Wiring, readout: Ridge) -> tuple[Tensor | None, ...] | None:
    """The tensors that `_describe` reads; None if the loop does not know some part."""
    reservoir, features = wiring.reservoir, wiring.features
    if type(reservoir) not in _RESERVOIRS or type(features) not in _FEATURES:
        return None
    assert isinstance(reservoir, _RESERVOIRS)
    sources = reservoir._plain_tensors()
    if sources is None or is_customised(readout, Ridge) or is_customised(reservoir, Reservoir):
        return None
    if features is None:
        return *sources, *readout._buffers.values()
    if is_customised(features, type(features)) or reservoir._buffers.get("basis") is not None:
        return None
    return *sources, *readout._buffers.values(), *features._buffers.values()


def remember_step(
    owner: nn.Module, wiring: Wiring, readout: Ridge, state: Tensor, input_t: Tensor
) -> None:
    """Let `repeat_step` take later steps of one series, which are checked as this one was."""
    if model := find_model(wiring, readout, state, input_t):
        watch = Watch(owner, _sources(wiring, readout) or ())
        _LAST_STEPS[owner] = (_kinds(state, input_t), watch, model)


def repeat_step(
    owner: nn.Module, state: Tensor | None, input_t: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Take a step like the last, if nothing has changed. Checks are most of a step's time."""
    if type(state) is not Tensor or type(input_t) is not Tensor or owner not in _LAST_STEPS:
        return None
    kinds, watch, model = _LAST_STEPS[owner]
    if not is_untracked(state, input_t, *watch.tensors) or _kinds(state, input_t) != kinds:
        return None
    if not watch.is_unchanged():
        _LAST_STEPS.pop(owner, None)  # it holds on to the parts that were replaced
        return None
    return _loop().step(model, state, input_t)


def _kinds(state: Tensor, input_t: Tensor) -> tuple[object, ...]:
    return state.shape, state.dtype, state.is_cpu, input_t.shape, input_t.dtype, input_t.is_cpu


def free_run(
    model: "Model",
    state: Tensor,
    outside: Tensor,
    lengths: Tensor | None = None,
    fed_back: tuple[Tensor, ...] | None = None,
) -> tuple[Tensor, Tensor]:
    """Always on the CPU, where a step of a small batch takes less time than a GPU's one launch."""
    lengths = None if lengths is None else lengths.cpu()
    fed_back = fed_back and tuple(part.cpu() for part in fed_back)
    outputs, final = _loop().free_run(model, state.cpu(), outside.cpu(), lengths, fed_back)
    return outputs.to(state.device), final.to(state.device)


def step(model: "Model", state: Tensor, input_t: Tensor) -> tuple[Tensor, Tensor]:
    return _loop().step(model, state, input_t)


@functools.cache
def _loop() -> ModuleType:
    return backends.load("cpu", _CPU).loop


def _describe(wiring: Wiring, readout: Ridge) -> "Model":
    reservoir, features = wiring.reservoir, wiring.features
    dtype, inputs, outputs = reservoir.dtype, wiring.input_size, wiring.output_size
    gains = [0.0, 1.0, getattr(features, "gain", 1.0)]
    if isinstance(reservoir, CascadeReservoir):
        stack = reservoir._stack()
        eigenvalues, weights, pairs = (
            stack.eigenvalues.flip(0),
            stack.weights.flip(0),
            stack.pairs[::-1],
        )
        gains[:2] = reservoir.coupling, reservoir.leak_rate
    else:
        assert isinstance(reservoir, DiagonalReservoir)
        system = reservoir._system()
        eigenvalues, weights, pairs = system.eigenvalues[None], system.weight[None], [system.pairs]

    # The wiring, applied to the signal's positions and to its unit vectors, gives it as numbers.
    given, previous, one = torch.arange(inputs + outputs + 1, device=_CPU).split(
        [inputs, outputs, 1]
    )
    drives = torch.cat([wiring.drive(given, previous), one])[: weights.shape[1]]
    signal = torch.eye(inputs + outputs + 1, dtype=dtype, device=_CPU)
    weight = readout.weight.to(_CPU, dtype)
    from_features = wiring.split_weight(weight)[0]
    bypass = [*wiring.parts(None, signal[:, given], signal[:, previous]).used(), signal[:, one]]
    rest = torch.cat([weight[len(from_features) :], readout.bias[None].to(_CPU, dtype)])
    direct = wiring.outputs(signal[:, given], torch.cat(bypass, 1) @ rest)

    zeros = signal.new_zeros(reservoir.hidden_size)
    offset = getattr(features, "offset", zeros)
    width = len(offset) * (2 if isinstance(features, feature_maps.Square) else 1)
    # The loop checks no bounds, and a user may have swapped one part for another.
    if len(offset) != len(zeros) or from_features.shape != (width, outputs):
        raise ValueError("the model's reservoir, features and readout differ in size")

    def array(values: Tensor) -> np.ndarray:
        return values.detach().to(_CPU, memory_format=torch.contiguous_format, copy=True).numpy()

    return _loop().Model(
        eigenvalues=array(eigenvalues),
        paired=array(2 * torch.tensor(pairs, device=_CPU)),
        weights=array(weights),
        drives=array(drives),
        is_cascade=isinstance(reservoir, CascadeReservoir),
        features=_FEATURES.index(type(features)),
        gains=array(signal.new_tensor([gains])),
        offset=array(offset[None]),
        circulant=array(getattr(features, "kernel", zeros).repeat(1, 2)),
        readout=array(from_features.T),
        direct=array(direct.T),
        sizes=(inputs, wiring.state_size),
    )
