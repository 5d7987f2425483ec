"""Training data, checked once so that the costly passes can trust it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diagres import _checks
from diagres._engine.sequences import Block, Sequences, block_rows, starting_states
from diagres._engine.wiring import Wiring
from diagres._types import Data
from diagres.ops.lengths import Lengths

_MAX_NARROW_ROWS = 1 << 18


@dataclass(frozen=True, kw_only=True)
class TrainingData:
    inputs: Sequences
    targets: Sequences
    washout: int
    initial: Tensor  # (sequences, state_size), with the model's dtype and device
    last_gap: int = -1  # the latest step at which a target is missing
    progress: bool = False

    @property
    def count(self) -> int:
        return int((self.inputs.lengths - self.washout).clamp(min=0).sum())

    @property
    def has_gaps(self) -> bool:
        return self.last_gap >= self.washout

    @property
    def narrow_rows(self) -> int:
        """Steps in a block that holds only the data, and no states."""
        return min(_MAX_NARROW_ROWS, block_rows(2 * (self.inputs.width + self.targets.width)))

    def read(self, block: Block) -> tuple[Tensor, Tensor]:
        """Return the inputs in the model's dtype, and the targets in float64."""
        dtype, device = self.initial.dtype, self.initial.device
        inputs = self.inputs.read(block, dtype, device)
        return inputs, self.targets.read(block, torch.float64, device)


def training_data(
    wiring: Wiring,
    inputs: Data,
    targets: Data,
    *,
    washout: int,
    lengths: Lengths | None = None,
    state: Tensor | None = None,
    progress: bool = False,
    prefix: str = "",
) -> TrainingData:
    """``prefix`` goes before the arguments' names in errors."""
    x = Sequences(prefix + "inputs", inputs, wiring.input_size, lengths)
    y = Sequences(prefix + "targets", targets, wiring.output_size, lengths)
    x.check_aligned(y)
    data = TrainingData(
        inputs=x,
        targets=y,
        washout=_checks.integer("washout", washout, 0),
        initial=starting_states(wiring.reservoir, (len(x), wiring.state_size), state),
        progress=progress,
    )
    return checked(wiring, data)


def checked(wiring: Wiring, data: TrainingData) -> TrainingData:
    """Read everything once, so that bad values are found before the costly work."""
    last_gap = -1
    for block in data.inputs.blocks(data.narrow_rows):
        block_inputs, block_targets = data.read(block)
        _checks.finite(data.inputs.name, block_inputs)
        _checks.finite(data.targets.name, block_targets, allow_nan=True)
        if len(gaps := block_targets.isnan().nonzero()):
            last_gap = max(last_gap, block.start + int(gaps[:, 1].max()))
    if last_gap >= 0 and wiring.uses_previous:
        raise ValueError("targets must have no NaN when they are fed back, got nan")
    return replace(data, last_gap=last_gap)
