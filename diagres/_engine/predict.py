"""Predict on data of any length, in bounded memory."""

from typing import NamedTuple

import torch
from torch import Tensor

from diagres._engine import health
from diagres._engine.blocks import fold_blocks
from diagres._engine.network import Network
from diagres._engine.scaling import Units
from diagres._engine.sequences import Block, Sequences, block_rows, starting_states
from diagres._engine.training import TrainingData
from diagres._precision import exact
from diagres._types import Data
from diagres._warnings import DataWarning, warn
from diagres.ops.lengths import Lengths, valid_steps
from diagres.ops.reductions import reduction
from diagres.reservoirs import DiagonalReservoir
from diagres_kernels.layout import sent


class Run(NamedTuple):
    outputs: Sequences
    final: Tensor
    inputs_are_finite: Tensor  # still on the device, so that no block waits for it


def predict(
    network: Network,
    inputs: Data,
    state: Tensor | None,
    lengths: Lengths | None,
    prefix: Data | None,
) -> tuple[Tensor | list[Tensor], Tensor]:
    """Return the outputs, in the form of the inputs, and the final state."""
    wiring = network.wiring
    names = network.readout._notes.input_names
    parts = [wiring.input_sequences("inputs", inputs, lengths, names)]
    if prefix is not None:
        parts.insert(0, wiring.input_sequences("prefix", prefix, None, names))
        if len(parts[0]) not in (1, len(parts[1])):
            raise ValueError(
                f"prefix must hold one sequence, or {len(parts[1])} like the inputs; "
                f"got {len(parts[0])}"
            )
    if state is None:
        parts[0].warn_if_single_steps()
    inner, scaling = network.in_standard_units()
    steps = sum(part.total_steps for part in parts)
    given_state = state
    for part in parts:
        with exact(wiring.reservoir.device), wiring.job(steps, given_state):
            result = run(inner, part.scaled(scaling.inputs), state, units=scaling.targets)
        state = result.final[0] if len(part) == 1 else result.final
        if not (result.final.is_meta or result.inputs_are_finite):
            warn(
                DataWarning,
                f"{part.name} is not finite everywhere, which spoils every later output of that "
                "sequence; fill the gaps, or cut the sequence at them",
            )
        elif wiring.uses_previous and part is parts[-1] and len(part):
            outputs = result.outputs
            whole = outputs.padded(wiring.reservoir.dtype, wiring.reservoir.device)
            valid = valid_steps(part.lengths, whole.shape[1])[..., None].to(whole.device)
            health.warn_if_diverging(whole.where(valid, whole[:, :1]), network.readout._notes)
    return result.outputs.unwrap(), result.final[0] if parts[-1].is_single else result.final


def run(
    network: Network,
    inputs: Sequences,
    state: Tensor | None,
    teacher: Sequences | None = None,
    units: Units | None = None,
) -> Run:
    """Run block by block, and store the outputs in ``units``."""
    wiring = network.wiring
    units = units or Units()
    dtype = wiring.reservoir.dtype
    device = wiring.reservoir.device
    initial = starting_states(wiring.reservoir, (len(inputs), wiring.state_size), state)
    linear = wiring.linear_reservoir if network.is_plain and not wiring.uses_previous else None
    forward = network.custom_forward or network.forward
    outputs = inputs.like(wiring.output_size, dtype, device)

    def advance(is_finite: Tensor, block: Block, state: Tensor) -> tuple[Tensor, Tensor]:
        x = inputs.read(block, dtype, device)
        if linear is None:
            forced = None if teacher is None else teacher.read(block, dtype, device)
            y, final = forward(x, state, block.ragged_lengths, forced)
        else:
            y, final = _without_states(network, linear, x, state, sent(block.lengths, device))
        outputs.write(block, units.to_user(y))
        return is_finite & x.isfinite().all(), final

    # A GPU keeps the outputs apart for each block of columns.
    partial = 1 if device.type == "cpu" else 1 + wiring.state_size // 32
    width = wiring.input_size + partial * wiring.output_size
    if linear is None:
        width = wiring.block_width(network.readout.in_features)
    is_finite, final = fold_blocks(
        advance,
        torch.ones((), dtype=torch.bool, device=device),
        inputs,
        initial,
        rows=block_rows(width, device),
        sequences=block_rows(wiring.state_size, device),
    )
    return Run(outputs, final, is_finite)


def free_running_squares(network: Network, data: TrainingData) -> float:
    """The sum of the squared errors after the washout, with the model's own previous outputs."""

    def advance(total: Tensor, block: Block, state: Tensor) -> tuple[Tensor, Tensor]:
        inputs, targets = data.read(block)
        is_scored = block.start >= data.washout
        # A model with no input can only learn where it is from the true outputs.
        teacher = None if is_scored or inputs.shape[-1] else targets.to(inputs.dtype)
        outputs, final = network.forward(inputs, state, block.ragged_lengths, teacher)
        return total + (outputs - targets).square().sum() if is_scored else total, final

    total = data.initial.new_zeros((), dtype=torch.float64)
    rows = block_rows(network.wiring.block_width(network.readout.in_features), total.device)
    return float(
        fold_blocks(advance, total, data.inputs, data.initial, rows=rows, cut=data.washout)[0]
    )


def _without_states(
    network: Network, reservoir: DiagonalReservoir, inputs: Tensor, state: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Projection, scan and readout in one pass."""
    wiring = network.wiring
    system = reservoir._system()
    columns = reservoir.hidden_size + wiring.direct_size
    readout, bias = network.readout._check_weights(columns, wiring.output_size)
    eigenvalues, weight, pairs, _ = system
    inputs = inputs.to(weight.dtype)
    state = state.to(weight.dtype)
    from_states, from_inputs, _ = wiring.split_weight(readout.to(weight.dtype))
    read_out = reduction(
        "read_out", reservoir.backend, state.device, len(weight) + wiring.output_size
    )
    outputs, final = read_out(
        eigenvalues, system.extend(inputs), weight, state, pairs, lengths, from_states
    )
    outputs += bias
    if wiring.readout_input:
        outputs += inputs @ from_inputs
    return wiring.outputs(inputs, outputs), final
