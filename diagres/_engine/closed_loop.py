"""Run a network on its own outputs. This is sequential: each step needs the one before."""

import torch
from torch import Tensor

from diagres import _checks
from diagres._engine.network import Network
from diagres._engine.predict import predict
from diagres._engine.sequences import Sequences
from diagres._types import Data


@torch.no_grad()
def generate(network: Network, prefix: Data, steps: int) -> Tensor:
    wiring = network.wiring
    if wiring.input_size not in (0, wiring.output_size):
        raise ValueError(
            f"generate feeds outputs back as inputs, so it needs {wiring.output_size} inputs, "
            f"got {wiring.input_size}; use predict when inputs come from outside"
        )
    series = Sequences("prefix", prefix, wiring.output_size)
    if not len(series) or int(series.lengths.min()) < 1:
        raise ValueError("prefix must hold at least one step in every sequence, got none")
    dtype, device = wiring.reservoir.dtype, wiring.reservoir.device
    size = len(series) * steps * wiring.output_size * dtype.itemsize
    _checks.fits_in_memory("the forecast", size, "generate fewer steps", device)

    if wiring.input_size:  # the true output at each step is the next input
        _, state = predict(network, series.part(slice(-1)), None, series.part(slice(1, None)))
        output = series.part(slice(-1, None)).padded(dtype, device)[:, 0]
    else:
        _, state = predict(network, series.part(slice(None), slice(0)), None, series)
        output = state[:, :0]
    _checks.finite("prefix", torch.cat([state, output], 1))

    step = network.custom_step or network.step
    future = state.new_empty(len(series), steps, wiring.output_size)
    for t in range(steps):
        output, state = step(output[:, : wiring.input_size], state)
        future[:, t] = output
    return future[0] if series.is_single else future
