"""Every step of a model that runs on its own outputs, in one call.

`diagres_kernels.free_run` describes the model, and takes the same steps with no compiler.
"""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres_kernels.checks import expect
from diagres_kernels.cpu import bounds, denormals, jit, resources, simd, threads
from diagres_kernels.cpu.resources import as_array, plain_address
from diagres_kernels.cpu.simd import fma, lanes_of, load, splat, store, swap_pairs, zeros
from diagres_kernels.cpu.tanh import tanh
from diagres_kernels.cpu.threads import ALONE, Team, delegated, share_of
from diagres_kernels.free_run import MIXED, SQUARE, STATES, Model

UPDATES_PER_THREAD = 1 << 18  # below this, waking a thread costs more than it saves
_UPDATES_PER_CALL = 1 << 28  # so that Ctrl-C is heard


class Loop:
    """A model whose arrays are checked once, so that each step has only its arguments to check."""

    def __init__(self, model: Model) -> None:
        self.dtype = _check_model(model)
        self.model = model
        self.fields = tuple(model)


def free_run(
    loop: Loop,
    state: Tensor,
    outside: Tensor,
    lengths: Tensor | None = None,
    fed_back: tuple[Tensor, Tensor, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the outputs, (batch, steps, outputs) and zero beyond ``lengths``, and the final state.

    ``state`` holds the layers, then the previous outputs if the model uses them. ``outside`` is
    (batch, steps, inputs). ``fed_back`` puts more inputs before those: their first values (batch,
    fed), and the gain and offset (fed,) that make the later ones from the outputs.
    """
    _check_arguments(loop, state, outside, fed_back)
    model = loop.model
    batch, steps, _ = outside.shape
    outputs, signals = model.direct.shape
    counts = None if lengths is None else bounds.step_counts(lengths, batch, steps)

    final = as_array(state).copy()
    out = np.zeros((batch, steps, outputs), final.dtype)
    signal = np.zeros((batch, signals), final.dtype)
    rescaling = signal[:0]
    if fed_back is not None:
        first, gain, offset = map(as_array, fed_back)
        signal[:, : len(gain)] = first
        rescaling = np.stack([gain, offset], 1)
    arrays = loop.fields, final, signal, rescaling, as_array(outside), counts, out

    per_step = batch * (model.eigenvalues.size + model.readout.size)
    if model.features == MIXED:
        per_step += batch * model.offset.size**2 // 8
    shares = max(1, min(torch.get_num_threads(), batch, steps * per_step // UPDATES_PER_THREAD))
    stride = max(1, _UPDATES_PER_CALL // max(1, per_step))
    features = resources.per_thread(shares, 1, model.readout.shape[1], final.dtype)
    for start in range(0, steps, stride):
        threads.run(_run, shares, *arrays, features, (start, min(steps, start + stride)))
    return torch.from_numpy(out), torch.from_numpy(final)


def step(loop: Loop, state: Tensor, input_t: Tensor) -> tuple[Tensor, Tensor]:
    """One step of `free_run`, with or without a batch, and with none of its planning."""
    model = loop.model
    is_batched = state.ndim == 2
    # Making arrays of the arguments would take longer than the step, so it takes their addresses.
    before = plain_address(state)
    given = plain_address(input_t)
    is_one_series = (input_t.numel(), state.numel()) == model.sizes
    if not (before and given and is_one_series and state.dtype is input_t.dtype is loop.dtype):
        states, inputs = torch.atleast_2d(state, input_t)
        outputs, final = free_run(loop, states, inputs[:, None])
        return (outputs[:, 0], final) if is_batched else (outputs[0, 0], final[0])
    dtype = model.direct.dtype
    width, signals = model.direct.shape
    output = np.empty((1, 1, width), dtype)
    after = np.empty((1, model.sizes[1]), dtype)
    scratch = np.zeros((2, 1, max(signals, model.readout.shape[1])), dtype)
    _step(loop.fields, before, given, output, after, scratch)
    if is_batched:
        return torch.from_numpy(output[0]), torch.from_numpy(after)
    return torch.from_numpy(output[0, 0]), torch.from_numpy(after[0])


def advance(loop: Loop, state: ndarray, input_t: ndarray) -> ndarray:
    """Take one step of one series, in place; return the features that the readout saw."""
    model = loop.model
    dtype = model.direct.dtype
    if (*input_t.shape, *state.shape) != model.sizes or not dtype == state.dtype == input_t.dtype:
        raise ValueError(f"input_t and state must be {dtype} vectors of sizes {model.sizes}")
    outputs, signals = model.direct.shape
    width = model.readout.shape[1]
    signal = np.zeros((1, signals), dtype)
    features = np.empty((1, 1, width), dtype)
    out = np.empty((1, 1, outputs), dtype)
    given = input_t[None, None]
    _run(ALONE, loop.fields, state[None], signal, signal[:0], given, None, out, features, (0, 1))
    return state[:width] if model.features == STATES else features[0, 0]


def _check_model(model: Model) -> torch.dtype:
    """Check that the arrays agree with each other; return the dtype that they share."""
    eigenvalues = torch.from_numpy(model.eigenvalues)
    expect("eigenvalues", eigenvalues, (None, None))
    dtype = bounds.working_dtype("eigenvalues", eigenvalues)
    depth, width = eigenvalues.shape
    inputs, state_size = model.sizes
    outputs = len(model.readout)
    signals = inputs + outputs + 1

    expect("paired", torch.from_numpy(model.paired), (depth,), torch.int64)
    expect("drives", torch.from_numpy(model.drives), (None,), torch.int64)
    for name, shape in [
        ("weights", (depth, len(model.drives), width)),
        ("gains", (1, 3)),
        ("offset", (1, width)),
        ("circulant", (1, 2 * width)),
        ("readout", (outputs, 2 * width if model.features == SQUARE else width)),
        ("direct", (outputs, signals)),
    ]:
        expect(name, torch.from_numpy(getattr(model, name)), shape, dtype)

    bounds.check_pairs((model.paired // 2).tolist(), depth, width)
    if not all(0 <= position < signals for position in model.drives.tolist()):
        raise ValueError(f"drives must lie between 0 and {signals - 1}, got {model.drives}")
    if state_size - depth * width not in (0, outputs):
        raise ValueError(f"eigenvalues of shape {(depth, width)} do not fill {state_size} states")
    return dtype


def _check_arguments(
    loop: Loop, state: Tensor, outside: Tensor, fed_back: tuple[Tensor, Tensor, Tensor] | None
) -> None:
    inputs, state_size = loop.model.sizes
    expect("state", state, (None, state_size), loop.dtype)
    batch = len(state)
    fed = 0
    if fed_back is not None:
        first, gain, offset = fed_back
        expect("fed_back", first, (batch, None), loop.dtype)
        fed = first.shape[1]
        if fed > (most := min(inputs, len(loop.model.readout))):
            raise ValueError(f"fed_back must have at most {most} columns, got {fed}")
        expect("fed_back's gain", gain, (fed,), loop.dtype)
        expect("fed_back's offset", offset, (fed,), loop.dtype)
    expect("inputs", outside, (batch, None, inputs - fed), loop.dtype)


@jit.inline
def _advance(model: Model, state: ndarray, signal: ndarray, row: int) -> None:
    """A layer reads the old value of the one before, which lies after it and so is not yet new."""
    lanes, (depth, width) = lanes_of(state), model.eigenvalues.shape
    whole = width - width % lanes
    for layer in range(depth):
        for column in range(0, whole, lanes):  # with a constant size, there are no masks
            _advance_vector(model, state, signal, row, layer, column, lanes)
        if whole < width:
            _advance_vector(model, state, signal, row, layer, whole, width - whole)


@jit.inline
def _advance_vector(
    model: Model, state: ndarray, signal: ndarray, row: int, layer: int, column: int, size: int
) -> None:
    (depth, width), weights = model.eigenvalues.shape, model.weights[layer]
    place, drive = layer * width + column, zeros(state)
    if layer + 1 < depth:
        drive = fma(splat(model.gains, 0, 0), load(state, row, place + width, size), drive)
    for k in range(len(model.drives)):
        weight = load(weights, simd.opaque(k), column, size)
        drive = fma(splat(signal, row, model.drives[k]), weight, drive)
    if model.is_cascade:
        drive = fma(splat(model.gains, 0, 1), tanh(drive), zeros(state))
    paired, old = model.paired[layer] - column, load(state, row, place, size)
    straight, crossed = simd.factors(load(model.eigenvalues, layer, column, size), paired)
    new = fma(crossed, swap_pairs(old, paired), fma(straight, old, drive))
    store(state, row, place, size, new)


@jit.inline
def _mix(model: Model, state: ndarray, row: int, column: int, size: int) -> simd.Vector:
    """One vector of the circular convolution. Four sums hide the latency, and round less."""
    width, kernel = model.offset.shape[1], model.circulant
    a = b = c = d = zeros(state)
    origin = width + column
    for j in range(0, width - 3, 4):
        a = fma(splat(state, row, j), load(kernel, 0, origin - j, size), a)
        b = fma(splat(state, row, j + 1), load(kernel, 0, origin - j - 1, size), b)
        c = fma(splat(state, row, j + 2), load(kernel, 0, origin - j - 2, size), c)
        d = fma(splat(state, row, j + 3), load(kernel, 0, origin - j - 3, size), d)
    for j in range(width - width % 4, width):
        a = fma(splat(state, row, j), load(kernel, 0, origin - j, size), a)
    return (a + b) + (c + d)


@jit.inline
def _map(model: Model, state: ndarray, row: int, features: ndarray) -> None:
    lanes, width, gain = lanes_of(state), model.offset.shape[1], splat(model.gains, 0, 2)
    for column in range(0, width, lanes):
        size = min(lanes, width - column)
        value = load(state, row, column, size)
        if model.features == MIXED:
            value = _mix(model, state, row, column, size)
        value = fma(gain, value, load(model.offset, 0, column, size))
        if model.features == SQUARE:
            store(features, 0, width + column, size, fma(value, value, zeros(state)))
        else:
            value = tanh(value)
        store(features, 0, column, size, value)


@jit.kernel
def _run(
    team: Team,
    fields: tuple[ndarray, ...],  # a plain tuple, whose type Numba finds ten times as fast
    state: ndarray,
    signal: ndarray,
    rescaling: ndarray,  # (fed, 2): the gain and offset of each output that is fed back
    outside: ndarray,
    lengths: ndarray | None,
    out: ndarray,
    scratch: ndarray,
    steps: tuple[int, int],
) -> None:
    if delegated(team):
        return
    features = scratch[team[0]]
    rows = share_of(team, len(state))
    mode = denormals.flush()
    model = Model(*fields)  # type: ignore[arg-type]
    lanes = lanes_of(state)
    outputs, width = model.readout.shape
    layers = model.eigenvalues.size
    fed = len(rescaling)
    carried = state.shape[1] - layers  # the previous outputs, if the state holds them
    inputs = fed + outside.shape[2]
    for row in range(rows[0], rows[1]):
        signal[row, inputs + outputs] = 1
        seen = state[row : row + 1] if model.features == STATES else features
        for t in range(steps[0], steps[1] if lengths is None else min(steps[1], lengths[row])):
            for k in range(fed, inputs):
                signal[row, k] = outside[row, t, k - fed]
            for k in range(carried):
                signal[row, inputs + k] = state[row, layers + k]
            _advance(model, state, signal, row)
            if model.features != STATES:
                _map(model, state, row, features)
            for k in range(outputs):
                sums = zeros(state)
                for column in range(0, width, lanes):
                    size = min(lanes, width - column)
                    sums = fma(
                        load(model.readout, k, column, size), load(seen, 0, column, size), sums
                    )
                total = simd.total(sums)
                for j in range(model.direct.shape[1]):
                    total += model.direct[k, j] * signal[row, j]
                out[row, t, k] = total
            for k in range(carried):
                state[row, layers + k] = out[row, t, k]
            for k in range(fed):
                signal[row, k] = rescaling[k, 0] * out[row, t, k] + rescaling[k, 1]
    denormals.restore(mode)


@jit.kernel
def _step(
    fields: tuple[ndarray, ...],
    before: int,
    given: int,
    out: ndarray,
    state: ndarray,
    scratch: ndarray,
) -> None:
    """``before`` and ``given`` are the addresses of the old state and of the inputs."""
    inputs, _ = Model(*fields).sizes  # type: ignore[arg-type]
    old = simd.array_at(state, before, state.shape)
    outside = simd.array_at(state, given, (1, 1, inputs))
    for k in range(state.shape[1]):
        state[0, k] = old[0, k]
    signal, features = scratch[0], scratch[1:]
    _run(ALONE, fields, state, signal, signal[:0], outside, None, out, features, (0, 1))
