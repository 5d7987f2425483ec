"""Run an ESN on its own outputs. This is sequential: each step needs the one before."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from diagres import _checks
from diagres.models import streaming
from diagres.models.sequences import Sequences

if TYPE_CHECKING:
    from diagres.models.esn import ESN


def run_freely(
    model: "ESN", inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Follow given inputs, with the model's own previous outputs as feedback."""
    outputs = []
    for t, input_t in enumerate(inputs.unbind(1)):
        output, advanced = model.step(input_t, state)
        state = advanced if lengths is None else torch.where(t < lengths[:, None], advanced, state)
        outputs.append(output)
    return torch.stack(outputs, 1), state


def generate(model: "ESN", prefix: Any, steps: int) -> Tensor:
    if model.input_size not in (0, model.output_size):
        raise ValueError(
            f"generate feeds outputs back as inputs, so it needs {model.output_size} inputs, "
            f"got {model.input_size}; use predict when inputs come from outside"
        )
    series = Sequences("prefix", prefix, model.output_size)
    if not len(series) or int(series.lengths.min()) < 1:
        raise ValueError("prefix must hold at least one step in every sequence, got none")
    dtype, device = model.reservoir.dtype, model.reservoir.device
    size = len(series) * steps * model.output_size * dtype.itemsize
    _checks.fits_in_memory("the forecast", size, "generate fewer steps", device)

    def part(rows: slice, columns: slice = slice(None)) -> Sequences:
        items = (
            [item[rows, columns] for item in series.items]
            if series.is_list
            else series.items[:, rows, columns]
        )
        return Sequences("prefix", items, len(range(model.output_size)[columns]))

    if model.input_size:  # the true output at each step is the next input
        _, state = streaming.predict(model, part(slice(-1)), None, part(slice(1, None)))
        last = part(slice(-1, None))
        output = state.new_empty(len(series), model.output_size)
        for block in last.blocks(len(series)):
            output[block.indices] = last.read(block, dtype, device)[:, 0]
    else:
        _, state = streaming.predict(model, part(slice(None), slice(0)), None, series)
        output = state[:, :0]
    _checks.finite("prefix", torch.cat([state, output], 1))

    future = state.new_empty(len(series), steps, model.output_size)
    for t in range(steps):
        output, state = model.step(output[:, : model.input_size], state)
        future[:, t] = output
    return future[0] if series.is_single else future
