"""Follow a plan through the blocks of the data."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from diagres._engine import direct
from diagres._engine.blocks import fold_blocks
from diagres._engine.halving import strides
from diagres._engine.halving.memory import Lags, Memory, State
from diagres._engine.halving.planning import Plan
from diagres._engine.sequences import Block, block_rows
from diagres.readouts import passes
from diagres.readouts._triangular import triangular_factor
from diagres.readouts.statistics import Factor, Statistics, merge
from diagres_kernels.layout import sent


def summarise(plan: Plan) -> tuple[Statistics | None, Tensor]:
    """Return the factor of the readout's columns and its goal, and the final states."""
    factor, final = _after_the_head(plan)
    if not plan.head:
        return factor, final
    data = plan.data
    heads = replace(
        data, inputs=data.inputs.first(plan.head), targets=data.targets.first(plan.head)
    )
    width = plan.wiring.reservoir.hidden_size + plan.wiring.direct_size
    read = functools.partial(direct.fold_rows, plan.wiring, heads, width)
    head, early_final = passes.summarise(read, Factor)
    ends_in_head = sent(data.inputs.lengths <= plan.head, final.device)[:, None]
    return merge(head, factor), torch.where(ends_in_head, early_final, final)


def _after_the_head(plan: Plan) -> tuple[Statistics | None, Tensor]:
    wiring = plan.wiring
    data = plan.data
    memory = State(plan.system, plan.stride) if plan.lags is None else Lags(plan.system, plan.lags)
    first_step = max(data.washout, plan.head)
    # From block to block a sequence carries its memory, and then any previous output.
    state, previous = data.initial.tensor_split([wiring.reservoir.state_size], 1)
    remembered = memory.from_state(state)
    size = remembered.shape[1]

    def add_block(
        total: Statistics | None, block: Block, carried: Tensor
    ) -> tuple[Statistics | None, Tensor]:
        inputs, targets = data.read(block)
        start, before = carried.tensor_split([size], 1)
        previous, last = wiring.outputs_before(targets, before, sent(block.lengths, inputs.device))
        drive = wiring.drive(inputs, previous)
        others = [*wiring.parts(None, inputs, previous).used(), wiring.goal(inputs, targets)]
        by_length, end = strides.cut(
            memory, start, drive, torch.cat(others, -1), block.lengths, plan.stride
        )
        if block.start >= first_step:
            rows = strides.halve(memory, by_length)
            total = merge(total, _centred(int(block.lengths.sum()), *rows))
        return total, torch.cat([end, last], 1)

    factor, carried = fold_blocks(
        add_block,
        None,
        data.inputs,
        torch.cat([remembered, previous], 1),
        rows=data.narrow_rows,
        cut=first_step,
        sequences=block_rows(4 * size, data.initial.device),
        progress=data.progress,
    )
    remembered, previous = carried.tensor_split([size], 1)
    final = torch.cat([memory.to_state(remembered, remembered.new_ones(1)), previous], 1)
    if factor is None:
        return None, final
    return _of_states(memory, factor.as_factor(), size), final


def _centred(count: int, ones: Tensor, remembered: Tensor, others: Tensor) -> Factor:
    """Eliminating the constant column leaves the mean in the first row, and the rest centred."""
    upper = triangular_factor(torch.cat([ones, remembered, others], 1))
    return Factor(count, upper[0, 1:] / upper[0, 0], upper[1:, 1:])


def _of_states(memory: Memory, factor: Factor, size: int) -> Factor:
    """Turn the leading columns from memories into states. A constant moves only the mean."""

    def converted(rows: Tensor, constant: float) -> Tensor:
        states = memory.to_state(rows[..., :size], rows.new_full((1,), constant))
        return torch.cat([states, rows[..., size:]], -1)

    return Factor(factor.count, converted(factor.mean, 1.0), converted(factor.root, 0.0))
