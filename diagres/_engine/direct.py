"""Statistics from the states themselves, which serves any reservoir and any features."""

import torch
from torch import Tensor

from diagres._engine.blocks import fold_blocks
from diagres._engine.sequences import Block, block_rows
from diagres._engine.training import TrainingData
from diagres._engine.wiring import Wiring
from diagres.readouts.passes import AddRows
from diagres.readouts.statistics import Statistics
from diagres_kernels.layout import sent

_CPU = torch.device("cpu")


def fold_rows(
    wiring: Wiring, data: TrainingData, width: int, add: AddRows
) -> tuple[Statistics | None, Tensor]:
    """Add up the rows [readout's ``width`` columns, goal]; return them and the final states."""

    # Blocks much shorter than they are wide would spend their time merging.
    limit = max(block_rows(wiring.block_width(width), data.initial.device), min(4 * width, 8192))
    # The rows to keep are found on the host, so that no block waits for a device.
    watched = data.targets.on_host() if data.has_gaps else None

    def advance(
        statistics: Statistics | None, block: Block, state: Tensor
    ) -> tuple[Statistics | None, Tensor]:
        inputs, targets = data.read(block)
        teacher = targets.to(inputs.dtype)
        columns, final = wiring.run_forced(inputs, state, block.ragged_lengths, teacher)
        if block.start < data.washout:
            return statistics, final
        x = columns.flatten(0, 1)
        y = wiring.goal(inputs, targets).flatten(0, 1)
        if block.ragged_lengths is not None or block.start <= data.last_gap:
            keep = block.valid(_CPU)
            if watched is not None:
                keep &= ~watched.read(block, torch.float64, _CPU).isnan().any(-1)
            rows = sent(keep.flatten().nonzero()[:, 0], x.device)
            x = x[rows]
            y = y[rows]
        return add(statistics, x, y) if len(x) else statistics, final

    return fold_blocks(
        advance,
        None,
        data.inputs,
        data.initial,
        rows=limit,
        cut=data.washout,
        progress=data.progress,
    )
