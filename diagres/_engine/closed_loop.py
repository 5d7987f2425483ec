"""Run a network on its own outputs. This is sequential: each step needs the one before."""

from typing import NamedTuple

import torch
from torch import Tensor

from diagres import _checks
from diagres._arrays import Names
from diagres._engine import compiled, health
from diagres._engine.network import Network
from diagres._engine.predict import run
from diagres._engine.scaling import Scaling
from diagres._engine.sequences import Sequences
from diagres._precision import exact, float64_home
from diagres._types import Data
from diagres._warnings import DataWarning, warn
from diagres.ops import backends
from diagres.reservoirs import DiagonalReservoir
from diagres_kernels import layout

_CPU = torch.device("cpu")
_RECENT_STEPS = 1000  # of the prefix, which with the fitted targets say what range is normal
_LEAST_STEP_COST = 350  # in states, for NumPy's calls; so a small job has up to 1000 free steps
_MAX_PADDED_STEPS = 1 << 20  # of a ragged prefix, which `_sum_of_echoes` holds all at once
_FADED = 1e-100  # a power below it counts as zero, since denormal numbers slow a product down


class _Plan(NamedTuple):
    """The prefix as the model meets it, in the user's units."""

    inputs: Sequences
    teacher: Sequences
    fed_back: Tensor  # (batch, width): the first free step's leading inputs
    outside: Tensor  # (batch, steps, width): the other inputs of each free step


def generate(network: Network, prefix: Data, steps: int, known: Data | None = None) -> Tensor:
    wiring = network.wiring
    notes = network.readout._notes
    dtype = wiring.reservoir.dtype
    device = wiring.reservoir.device
    width = wiring.output_size
    outside = _outside_inputs(network, known)
    fed = wiring.input_size - (outside.width if outside else 0)
    names = notes.input_names[:width] if fed and notes.input_names else notes.target_names
    series = Sequences("prefix", prefix, width, None, names)
    if not len(series) or int(series.lengths.min()) < 1:
        raise ValueError("prefix must hold at least one step in every sequence, got none")
    size = len(series) * steps * (width + wiring.input_size) * dtype.itemsize
    _checks.fits_in_memory("the forecast", size, "generate fewer steps", device)
    series.warn_if_single_steps()
    if fed and notes.predicts_next_input is False:
        warn(
            DataWarning,
            "generate feeds each output back as the next input, but the fitted targets were not "
            "the next inputs; use predict, or pass inputs that come from outside as known=",
        )

    plan = _plan(series, outside, fed, steps)
    free_steps = steps * max(len(series), _LEAST_STEP_COST / wiring.state_size)
    with exact(device), wiring.job(max(series.total_steps, free_steps)):
        inner, scaling = network.in_standard_units()
        inputs = plan.inputs.scaled(scaling.inputs)
        teacher = plan.teacher.scaled(scaling.targets)
        state = _state_after(inner, inputs, teacher)
        first, future_inputs = (
            scaling.inputs.columns(part)
            .to_standard(values.to(float64_home(device)), dtype)
            .to(device, dtype)
            for part, values in ((slice(fed), plan.fed_back), (slice(fed, None), plan.outside))
        )
        _checks.finite("prefix", torch.cat([state, first], 1))
        future = scaling.targets.to_user(_free_run(inner, scaling, state, first, future_inputs))
    recent = series.part(slice(-_RECENT_STEPS, None))
    health.warn_if_diverging(future, notes, recent.rows())
    return future[0] if series.is_single else future


def _state_after(network: Network, inputs: Sequences, teacher: Sequences) -> Tensor:
    """The state at the end of the prefix, whose outputs nobody reads."""
    wiring = network.wiring
    reservoir = wiring.reservoir
    if (
        type(reservoir) is DiagonalReservoir
        and reservoir.backend == "auto"
        and reservoir.device.type == "cpu"
        and reservoir.dtype in (torch.float32, torch.float64)
        and not wiring.uses_previous
        and network.is_plain
        and compiled.has_known_parts(wiring, network.readout)
        and backends.is_small_job()
        and len(inputs) * int(inputs.lengths.max()) <= _MAX_PADDED_STEPS
    ):
        return _sum_of_echoes(reservoir, inputs)
    return run(network, inputs, None, teacher).final


def _sum_of_echoes(reservoir: DiagonalReservoir, inputs: Sequences) -> Tensor:
    """``Σ λ^lag · drive[-1 - lag]``: one product, where torch's scan would store every state."""
    system = reservoir._system()
    eigenvalues, weight, pairs, _ = system
    drive = system.extend(inputs.padded(weight.dtype, _CPU))  # (batch, time, inputs)
    batch, steps, _ = drive.shape
    times = inputs.lengths[:, None] - 1 - torch.arange(steps, device=_CPU)
    by_lag = drive[torch.arange(batch, device=_CPU)[:, None], times.clamp(min=0)]
    by_lag.masked_fill_(times[..., None] < 0, 0)
    # Repeated products lose digits, so the powers are made in float64.
    modes = layout.unpack(eigenvalues.double(), pairs)
    factors = modes.repeat(steps, 1)
    factors[:1] = 1
    powers = layout.pack(factors.cumprod(0), pairs)
    powers = torch.nn.functional.hardshrink(powers, _FADED)
    echoes = by_lag.mT.double() @ powers  # (batch, inputs, hidden_size)
    return layout.multiply(weight.double(), echoes, pairs).sum(1).to(weight.dtype)


def _free_run(
    network: Network, scaling: Scaling, state: Tensor, fed_back: Tensor, outside: Tensor
) -> Tensor:
    fed = fed_back.shape[1]
    gain, offset = _loop_units(scaling, fed_back)
    free_run = None if network.custom_forward else network.free_run_in_one_call(state, outside)
    if free_run is not None:
        return free_run(state, outside, None, (fed_back, gain, offset))[0]
    default_step = network.step_by_calling if network.custom_forward else network.step
    step = network.custom_step or default_step
    future = state.new_empty(*outside.shape[:2], network.wiring.output_size)
    for t, outside_t in enumerate(outside.unbind(1)):
        output, state = step(torch.cat([fed_back, outside_t], 1), state)
        future[:, t] = output
        fed_back = torch.addcmul(offset, gain, output[:, :fed])
    return future


def _loop_units(scaling: Scaling, like: Tensor) -> tuple[Tensor, Tensor]:
    """The gain and offset that turn a standard output into the same value as a standard input."""
    fed = like.shape[1]
    (mean, scale), (target_mean, target_scale) = (units.columns(slice(fed)) for units in scaling)
    if mean is None or scale is None or target_mean is None or target_scale is None:
        return like.new_ones(fed), like.new_zeros(fed)
    return (target_scale / scale).to(like), ((target_mean - mean) / scale).to(like)


def _outside_inputs(network: Network, known: Data | None) -> Sequences | None:
    """The model's input is [series, outside]; with feedback it may be [outside] alone."""
    wiring = network.wiring
    names = network.readout._notes.input_names
    outside_width = wiring.input_size - wiring.output_size
    if known is None:
        if wiring.input_size and outside_width:
            raise ValueError(
                f"generate feeds outputs back as inputs, so it needs {wiring.output_size} inputs, "
                f"got {wiring.input_size}; pass inputs that come from outside as known=, or use "
                "predict"
            )
        return None

    def read(width: int) -> Sequences:
        known_names: Names = names[-width:] if names else None
        return Sequences("known", known, width, None, known_names)

    if outside_width > 0:
        try:
            return read(outside_width)
        except ValueError:
            if not wiring.uses_previous:
                raise
    if not (wiring.uses_previous and wiring.input_size):
        raise ValueError(
            f"known needs a model whose input is [series, outside], but this one has "
            f"{wiring.input_size} inputs for {wiring.output_size} outputs"
        )
    return read(wiring.input_size)


def _plan(series: Sequences, outside: Sequences | None, fed: int, steps: int) -> _Plan:
    """If the series is an input, the true output at each step is its next value."""
    lag = 1 if fed else 0
    batch = len(series)
    last = series.part(slice(-1, None), slice(fed)).padded(torch.float64, _CPU)[:, 0]
    teacher = series.part(slice(lag, None))
    if outside is None:
        inputs = series.part(slice(-1 if fed else None), slice(fed))
        return _Plan(inputs, teacher, last, last.new_zeros(batch, steps, 0))

    # With a lag, the last value of `known` meets the last output, and is not read.
    surplus = outside.lengths - series.lengths - steps if len(outside) == batch else None
    if surplus is None or not ((surplus == 0) | (surplus == -lag)).all():
        raise ValueError(
            f"known must cover the prefix ({series.describe()}) and the {steps} steps after it, "
            f"got {outside.describe()}"
        )
    values = outside.padded(torch.float64, _CPU)
    lengths = series.lengths - lag
    past = series.padded(torch.float64, _CPU)[:, : int(lengths.max()), :fed]
    joined = torch.cat([past, values[:, : past.shape[1]]], -1)
    times = lengths[:, None] + torch.arange(steps, device=_CPU)
    future = values[torch.arange(batch, device=_CPU)[:, None], times]
    _checks.finite("known", torch.cat([values[:, : past.shape[1]], future], 1))
    return _Plan(Sequences("prefix", joined, joined.shape[-1], lengths), teacher, last, future)
