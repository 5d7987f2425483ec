"""The one loop over blocks of data, which carries each sequence's state from block to block."""

import sys
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor
from tqdm import tqdm

from diagres._engine.sequences import Block, Sequences

PROGRESS_DELAY = 3.0  # seconds before a bar appears

Total = TypeVar("Total")


def fold_blocks(
    advance: Callable[[Total, Block, Tensor], tuple[Total, Tensor]],
    total: Total,
    inputs: Sequences,
    initial: Tensor,
    *,
    rows: int,
    cut: int = 0,
    sequences: int | None = None,
    progress: bool = False,
) -> tuple[Total, Tensor]:
    """Fold ``advance(total, block, states)`` over the data; return the total and the final states.

    ``rows``, ``cut`` and ``sequences`` bound the blocks, as in `Sequences.blocks`.
    """
    states = initial.clone()
    with tqdm(
        desc="fit",
        total=inputs.total_steps,
        unit="step",
        unit_scale=True,
        delay=PROGRESS_DELAY,
        disable=not progress or sys.stderr is None,  # which it is under pythonw
    ) as bar:
        for block in inputs.blocks(rows, cut, sequences):
            chosen = block.on(states.device)
            total, after = advance(total, block, states[chosen].clone())
            states[chosen] = after.to(states.dtype)
            bar.update(int(block.lengths.sum()))
    return total, states
