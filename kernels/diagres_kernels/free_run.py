"""A model that runs on its own outputs, as arrays, and its steps in NumPy.

At each step the *signal* is [inputs, previous outputs, 1]. It drives the layers, and reaches the
outputs directly. The leading inputs may themselves be the previous outputs, scaled.

`diagres_kernels.cpu.loop` compiles the same steps. These need no compiler, and take a tenth of the
time of the same steps in torch, whose calls cost more.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

STATES, SQUARE, TANH, MIXED = range(4)  # what the readout sees


class Model(NamedTuple):
    """Layers are in the order of the state: the last, which is read out, comes first."""

    eigenvalues: ndarray  # (depth, width), packed
    paired: ndarray  # (depth,): how many columns belong to conjugate pairs
    weights: ndarray  # (depth, drives, width)
    drives: ndarray  # the positions in the signal that the weights multiply
    is_cascade: bool  # the drive goes through a tanh, with the layer before
    features: int
    gains: ndarray  # [[coupling, leak, the features' gain]]
    offset: ndarray  # (1, width), inside the features' tanh
    circulant: ndarray  # (1, 2·width): the mixing kernel, twice
    readout: ndarray  # (outputs, features)
    direct: ndarray  # (outputs, signal)
    sizes: tuple[int, int]  # of the inputs and of the state


def free_run(
    model: Model,
    state: Tensor,
    outside: Tensor,
    lengths: Tensor | None = None,
    fed_back: tuple[Tensor, ...] | None = None,
) -> tuple[Tensor, Tensor]:
    """See `diagres_kernels.cpu.loop.free_run`."""
    batch, steps, _ = outside.shape
    inputs, state_size = model.sizes
    outputs, signals = model.direct.shape
    layers_size = model.eigenvalues.size
    carried = state_size - layers_size  # the previous outputs, if the state holds them
    given = outside.numpy(force=True)
    final = state.numpy(force=True).copy()
    out = np.zeros((batch, steps, outputs), final.dtype)
    signal = np.zeros((batch, signals), final.dtype)
    signal[:, -1] = 1
    fed = 0
    if fed_back is not None:
        first, gain, offset = (part.numpy(force=True) for part in fed_back)
        fed = len(gain)
        signal[:, :fed] = first

    advance = _stepper(model, final, signal)
    read_features = _feature_reader(model, final)
    with np.errstate(all="ignore"):  # a run may diverge, which the caller judges
        for t in range(steps):
            if lengths is not None:
                has_ended = (lengths <= t).numpy()
                ended_states = final[has_ended]
            signal[:, fed:inputs] = given[:, t]
            signal[:, inputs : inputs + carried] = final[:, layers_size:]
            advance()
            output = read_features() @ model.readout.T + signal @ model.direct.T
            out[:, t] = output
            final[:, layers_size:] = output[:, :carried]
            if fed:
                signal[:, :fed] = gain * output[:, :fed] + offset
            if lengths is not None:
                final[has_ended] = ended_states
                out[has_ended, t] = 0
    return torch.from_numpy(out), torch.from_numpy(final)


def _stepper(model: Model, state: ndarray, signal: ndarray) -> Callable[[], None]:
    """Return a function that advances the layers in ``state``, in place, by ``signal``."""
    depth, width = model.eigenvalues.shape
    coupling, leak, _ = model.gains[0]
    layers = [state[:, layer * width : (layer + 1) * width] for layer in range(depth)]
    modes = [
        list(zip(_modes(layer, paired), _modes(eigenvalues, paired), strict=True))
        for layer, eigenvalues, paired in zip(layers, model.eigenvalues, model.paired, strict=True)
    ]

    def advance() -> None:
        drives = signal.take(model.drives, 1)
        for layer in range(depth):
            drive = drives.dot(model.weights[layer])
            if layer + 1 < depth:  # the layer before lies after this one, and so is not yet new
                drive += coupling * layers[layer + 1]
            for values, eigenvalues in modes[layer]:
                values *= eigenvalues
            layers[layer] += leak * np.tanh(drive) if model.is_cascade else drive

    return advance


def _modes(columns: ndarray, paired: int) -> tuple[ndarray, ndarray]:
    """Views of the complex modes and of the real modes."""
    complex_dtype = np.result_type(columns.dtype, np.complex64)
    return columns[..., :paired].view(complex_dtype), columns[..., paired:]


def _feature_reader(model: Model, state: ndarray) -> Callable[[], ndarray]:
    """Return a function that gives what the readout sees of ``state`` as it then is."""
    width = model.offset.shape[1]
    last_layer = state[:, :width]
    if model.features == STATES:
        return lambda: last_layer
    gain = model.gains[0, 2]
    response = np.fft.rfft(model.circulant[0, :width])

    def read() -> ndarray:
        values = last_layer
        if model.features == MIXED:
            values = np.fft.irfft(np.fft.rfft(values) * response, width).astype(state.dtype)
        values = gain * values + model.offset
        return np.hstack([values, values * values]) if model.features == SQUARE else np.tanh(values)

    return read
