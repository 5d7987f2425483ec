"""Describe a model to the CPU's loops, if it is made only of parts that they know."""

import functools
import weakref
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from diagres import features as feature_maps
from diagres._cache import Cache, Watch
from diagres._engine.wiring import Wiring
from diagres._modules import is_customised
from diagres._precision import full_precision
from diagres.ops import backends
from diagres.ops.packed import is_untracked
from diagres.readouts.ridge import Ridge
from diagres.reservoirs import CascadeReservoir, DiagonalReservoir, Reservoir
from diagres.reservoirs.cascade import Stack
from diagres_kernels import free_run as uncompiled
from diagres_kernels.checks import expect

if TYPE_CHECKING:
    from diagres_kernels.cpu.loop import Loop

# (state, outside, lengths, fed_back) -> (outputs, final), as in `diagres_kernels.cpu.loop`
FreeRun = Callable[..., tuple[Tensor, Tensor]]

_RESERVOIRS = (DiagonalReservoir, CascadeReservoir)
_FEATURES = (type(None), feature_maps.Square, feature_maps.Tanh, feature_maps.Mixed)
# Multiply-adds in a step of the whole batch, or for each unit, up to which plain loops beat torch.
_MAX_WORK = 1 << 22
_MAX_TERMS = 64
_MODELS: Cache["Loop"] = Cache()
_LAST_STEPS: weakref.WeakKeyDictionary[nn.Module, tuple[object, Watch, "Loop"]]
_LAST_STEPS = weakref.WeakKeyDictionary()
_CPU = torch.device("cpu")


def find_model(wiring: Wiring, readout: Ridge, state: Tensor, inputs: Tensor) -> "Loop | None":
    """Describe the model for a batch on any device; return None if the kernel cannot serve."""
    reservoir = wiring.reservoir
    features = wiring.features
    sources = _sources(wiring, readout)
    if sources is None or not _suits_a_loop(wiring, readout, state, inputs, sources):
        return None
    assert isinstance(reservoir, _RESERVOIRS)
    if not reservoir._allows_cpu_kernel():
        return None
    if not state.is_cpu:
        return _describe(wiring, readout)
    gain = getattr(features, "gain", 1.0)
    attributes = vars(reservoir)
    settings = (wiring, gain, attributes.get("coupling"), attributes.get("leak_rate"))
    return _MODELS.get(readout, sources, lambda: _describe(wiring, readout), settings)


def find_free_run(wiring: Wiring, readout: Ridge, state: Tensor, inputs: Tensor) -> FreeRun | None:
    """The compiled loop, or NumPy's where "auto" does not compile; None if torch must step."""
    if (loop := find_model(wiring, readout, state, inputs)) is not None:
        return functools.partial(_on_the_cpu, functools.partial(loop_module().free_run, loop))
    sources = _sources(wiring, readout)
    if sources is None or not _suits_a_loop(wiring, readout, state, inputs, sources):
        return None
    if backends.named_in(wiring.reservoir) != "auto":
        return None
    run = functools.partial(uncompiled.free_run, _as_arrays(wiring, readout))
    return functools.partial(_on_the_cpu, run)


def has_known_parts(wiring: Wiring, readout: Ridge) -> bool:
    """Whether no hook or subclass would notice if the model's parts were not called."""
    return _sources(wiring, readout) is not None


def _suits_a_loop(
    wiring: Wiring,
    readout: Ridge,
    state: Tensor,
    inputs: Tensor,
    sources: tuple[Tensor | None, ...],
) -> bool:
    reservoir = wiring.reservoir
    features = wiring.features
    terms = reservoir.input_size + wiring.output_size
    terms += features.size if type(features) is feature_maps.Mixed else 0
    dtype = state.dtype
    return (
        ((terms <= _MAX_TERMS and state.is_cpu) or terms * state.numel() <= _MAX_WORK)
        and dtype == inputs.dtype == sources[-1].dtype == reservoir.dtype  # type: ignore[union-attr]
        and dtype in (torch.float32, torch.float64)
        and not state.is_meta
        and readout.selected_alpha is not None
        and is_untracked(state, inputs, *sources)
    )


def _sources(wiring: Wiring, readout: Ridge) -> tuple[Tensor | None, ...] | None:
    """The tensors that `_describe` reads; None if the loop does not know some part."""
    reservoir = wiring.reservoir
    features = wiring.features
    if type(reservoir) not in _RESERVOIRS or type(features) not in _FEATURES:
        return None
    assert isinstance(reservoir, _RESERVOIRS)
    sources = reservoir._plain_tensors()
    if sources is None or is_customised(reservoir, Reservoir):
        return None
    # A parametrisation is a submodule, which computes the weight from tensors of its own.
    if is_customised(readout, Ridge) or readout._modules:
        return None
    if features is None:
        return *sources, *tensors_of(readout)
    if is_customised(features, type(features)) or reservoir._buffers.get("basis") is not None:
        return None
    return *sources, *tensors_of(readout), *tensors_of(features)


def tensors_of(module: nn.Module) -> tuple[Tensor | None, ...]:
    """The weights are buffers, unless a user has put parameters in their place to train them."""
    return *module._parameters.values(), *module._buffers.values()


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
    return loop_module().step(model, state, input_t)


def _kinds(state: Tensor, input_t: Tensor) -> tuple[object, ...]:
    return state.shape, state.dtype, state.is_cpu, input_t.shape, input_t.dtype, input_t.is_cpu


def _on_the_cpu(
    run: FreeRun,
    state: Tensor,
    outside: Tensor,
    lengths: Tensor | None = None,
    fed_back: tuple[Tensor, ...] | None = None,
) -> tuple[Tensor, Tensor]:
    """On the CPU, a step of a small batch takes less time than a GPU's one launch."""
    lengths = None if lengths is None else lengths.cpu()
    fed_back = fed_back and tuple(part.cpu() for part in fed_back)
    outputs, final = run(state.cpu(), outside.cpu(), lengths, fed_back)
    return outputs.to(state.device), final.to(state.device)


def step(model: "Loop", state: Tensor, input_t: Tensor) -> tuple[Tensor, Tensor]:
    return loop_module().step(model, state, input_t)


@functools.cache
def loop_module() -> ModuleType:
    return backends.load("cpu", _CPU).loop


def _describe(wiring: Wiring, readout: Ridge) -> "Loop":
    return loop_module().Loop(_as_arrays(wiring, readout))


def _as_arrays(wiring: Wiring, readout: Ridge) -> uncompiled.Model:
    reservoir = wiring.reservoir
    features = wiring.features
    dtype = reservoir.dtype
    size = reservoir.hidden_size

    # A user may have swapped one part for another, and should hear which one does not fit.
    zeros = torch.zeros(size, dtype=dtype, device=_CPU)
    offset = getattr(features, "offset", zeros)
    kernel = getattr(features, "kernel", zeros)
    expect("features.offset", offset, (size,))
    expect("features.kernel", kernel, (size,))
    width = 2 * size if isinstance(features, feature_maps.Square) else size
    readout._check_weights(width + wiring.direct_size, wiring.output_size)

    layers = _layers(reservoir)
    weight = readout.weight.to(_CPU, dtype)
    bias = readout.bias.to(_CPU, dtype)
    with full_precision(_CPU):
        drives, direct = _signal_paths(wiring, torch.cat([weight[width:], bias[None]]))
    is_cascade = isinstance(reservoir, CascadeReservoir)
    coupling, leak = (reservoir.coupling, reservoir.leak_rate) if is_cascade else (0.0, 1.0)
    return uncompiled.Model(
        eigenvalues=_array(layers.eigenvalues),
        paired=_array(2 * torch.tensor(layers.pairs, device=_CPU)),
        weights=_array(layers.weights),
        drives=_array(drives if layers.has_bias else drives[:-1]),
        is_cascade=is_cascade,
        features=_FEATURES.index(type(features)),
        gains=_array(zeros.new_tensor([[coupling, leak, getattr(features, "gain", 1.0)]])),
        offset=_array(offset[None].to(dtype)),
        circulant=_array(kernel.repeat(1, 2).to(dtype)),
        readout=_array(weight[:width].T),
        direct=_array(direct.T),
        sizes=(wiring.input_size, wiring.state_size),
    )


def _layers(reservoir: Reservoir) -> Stack:
    """The reservoir's layers in the order of its state, which is last to first."""
    if isinstance(reservoir, CascadeReservoir):
        eigenvalues, weights, pairs, has_bias = reservoir._stack()
        return Stack(eigenvalues.flip(0), weights.flip(0), pairs[::-1], has_bias)
    assert isinstance(reservoir, DiagonalReservoir)
    system = reservoir._system()
    return Stack(system.eigenvalues[None], system.weight[None], [system.pairs], system.has_bias)


def _signal_paths(wiring: Wiring, bypass_weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return the positions in the signal that drive the reservoir, and its weights in the outputs.

    The signal is [inputs, previous outputs, 1]. The wiring, applied to its positions and to its
    unit vectors, gives both as numbers. ``bypass_weight`` has the bias as its last row.
    """
    sizes = [wiring.input_size, wiring.output_size, 1]
    positions = torch.arange(sum(sizes), device=_CPU).split(sizes)
    drives = torch.cat([wiring.drive(positions[0], positions[1]), positions[2]])

    unit_vectors = torch.eye(sum(sizes), dtype=bypass_weight.dtype, device=_CPU)
    inputs, previous, one = unit_vectors.split(sizes, 1)
    bypass = torch.cat([*wiring.parts(None, inputs, previous).used(), one], 1)
    return drives, wiring.outputs(inputs, bypass @ bypass_weight)


def _array(values: Tensor) -> np.ndarray:
    return values.detach().to(_CPU, memory_format=torch.contiguous_format, copy=True).numpy()
