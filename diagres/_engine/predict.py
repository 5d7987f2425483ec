"""Predict on data of any length, in bounded memory."""

import torch
from torch import Tensor

from diagres._engine.blocks import fold_blocks
from diagres._engine.network import Network
from diagres._engine.sequences import Block, Sequences, block_rows, starting_states
from diagres.ops.reductions import reduction
from diagres.reservoirs import DiagonalReservoir


@torch.no_grad()
def predict(
    network: Network, inputs: Sequences, state: Tensor | None, teacher: Sequences | None = None
) -> tuple[Sequences, Tensor]:
    """Return the outputs, and the final states."""
    wiring = network.wiring
    dtype, device = wiring.reservoir.dtype, wiring.reservoir.device
    initial = starting_states(wiring.reservoir, (len(inputs), wiring.state_size), state)
    linear = None if wiring.uses_previous else wiring.linear_reservoir
    forward = network.custom_forward or network.forward

    def advance(outputs: Sequences, block: Block, state: Tensor) -> tuple[Sequences, Tensor]:
        x = inputs.read(block, dtype, device)
        if linear is None:
            forced = None if teacher is None else teacher.read(block, dtype, device)
            y, final = forward(x, state, block.ragged_lengths, forced)
        else:
            y, final = _without_states(network, linear, x, state, block.lengths.to(device))
        outputs.write(block, y)
        return outputs, final

    width = wiring.input_size + wiring.output_size
    if linear is None:
        width = max(network.readout.in_features, wiring.state_size)
    return fold_blocks(
        advance,
        inputs.like(wiring.output_size, dtype, device),
        inputs,
        initial,
        rows=block_rows(width),
        sequences=block_rows(wiring.state_size),
    )


def _without_states(
    network: Network, reservoir: DiagonalReservoir, inputs: Tensor, state: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Projection, scan and readout in one pass."""
    wiring, system = network.wiring, reservoir._system()
    eigenvalues, weight, pairs, _ = system
    inputs, state = inputs.to(weight.dtype), state.to(weight.dtype)
    from_states, from_inputs, _ = wiring.split_weight(network.readout.weight.to(weight.dtype))
    read_out = reduction(
        "read_out", reservoir.backend, state.device, len(weight) + wiring.output_size
    )
    outputs, final = read_out(
        eigenvalues, system.extend(inputs), weight, state, pairs, lengths, from_states
    )
    outputs += network.readout.bias
    if wiring.readout_input:
        outputs += inputs @ from_inputs
    return wiring.outputs(inputs, outputs), final
