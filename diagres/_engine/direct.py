"""Statistics from the states themselves, which serves any reservoir and any features."""

import torch
from torch import Tensor

from diagres._engine.blocks import fold_blocks
from diagres._engine.sequences import Block, block_rows
from diagres._engine.training import TrainingData
from diagres._engine.wiring import Wiring
from diagres.readouts.passes import AddRows
from diagres.readouts.statistics import Statistics


def fold_rows(
    wiring: Wiring, data: TrainingData, width: int, add: AddRows
) -> tuple[Statistics | None, Tensor]:
    """Add up the rows [readout's ``width`` columns, goal]; return them and the final states."""

    def advance(
        statistics: Statistics | None, block: Block, state: Tensor
    ) -> tuple[Statistics | None, Tensor]:
        inputs, targets = data.read(block)
        teacher = targets.to(inputs.dtype)
        columns, final = wiring.run_forced(inputs, state, block.ragged_lengths, teacher)
        if block.start < data.washout:
            return statistics, final
        rows = targets.new_empty(*columns.shape[:2], width + wiring.output_size)
        rows[..., :width], rows[..., width:] = columns, wiring.goal(inputs, targets)
        keep = block.valid(inputs.device) & ~torch.isnan(targets).any(-1)
        if keep.any():
            statistics = add(statistics, rows.flatten(0, 1) if keep.all() else rows[keep])
        return statistics, final

    # Blocks much shorter than they are wide would spend their time merging.
    rows = max(block_rows(max(width, wiring.state_size)), min(4 * width, 8192))
    return fold_blocks(
        advance,
        None,
        data.inputs,
        data.initial,
        rows=rows,
        cut=data.washout,
        progress=data.progress,
    )
