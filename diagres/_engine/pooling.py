"""Features pooled over time, one row for each sequence."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from diagres import _checks
from diagres import features as feature_maps
from diagres._engine import health
from diagres._engine.blocks import fold_blocks
from diagres._engine.identity import Part
from diagres._engine.sequences import Block, Sequences, block_rows, starting_states
from diagres._engine.wiring import job_of
from diagres._precision import widest_dtype
from diagres.ops.lengths import valid_steps
from diagres.reservoirs import Reservoir
from diagres_kernels.layout import last_valid, sent

POOLINGS = ("mean", "max", "last")


@dataclass(frozen=True)
class Pooling:
    reservoir: Reservoir
    features: nn.Module | None
    width: int  # of the features
    names: Sequence[str]

    def of_batch(self, inputs: Tensor, lengths: Tensor) -> Tensor:
        """Pool a padded batch with no empty sequence, differentiably."""
        total, peak, last, _ = self._of_block(inputs, None, lengths)
        return self._join(total / lengths[:, None], peak, last)

    def of_sequences(self, data: Sequences) -> Tensor:
        """Pool data of any length, in bounded memory."""
        reservoir = self.reservoir
        data.check_not_empty()
        size = 8 * len(data) * (6 * self.width + reservoir.state_size)
        _checks.fits_in_memory("the pooled features", size, "use fewer sequences", reservoir.device)
        initial = starting_states(reservoir, (len(data), reservoir.state_size), None)

        is_finite = torch.ones((), dtype=torch.bool, device=reservoir.device)

        def advance(pooled: Tensor, block: Block, state: Tensor) -> tuple[Tensor, Tensor]:
            inputs = data.read(block, reservoir.dtype, reservoir.device)
            rows = block.on(state.device)
            is_finite.logical_and_(inputs.isfinite().all())
            total, peak, last, final = self._of_block(inputs, state, block.lengths)
            totals, peaks, lasts = pooled
            totals[rows] += total
            peaks[rows] = peaks[rows].maximum(peak)
            lasts[rows] = last.to(lasts.dtype)
            return pooled, final

        empty = initial.new_zeros(3, len(data), self.width, dtype=widest_dtype(reservoir.device))
        empty[1] = -torch.inf
        rows = block_rows(max(self.width, reservoir.state_size), reservoir.device)
        with job_of(reservoir, data.total_steps):
            totals, peaks, lasts = fold_blocks(advance, empty, data, initial, rows=rows)[0]
        if not is_finite:
            raise ValueError("sequences must be finite, got NaN or infinity")
        pooled = self._join(totals / data.lengths.to(totals)[:, None], peaks, lasts)
        _checks.finite("the pooled features", pooled)
        return pooled

    def identity(self) -> list[Part]:
        return [self.reservoir, self.features, *self.names]

    def warn_if_saturated(self, data: Sequences) -> None:
        reservoir = self.reservoir
        sample = data.read(health.sample_block(data), reservoir.dtype, reservoir.device)
        health.warn_if_saturated(reservoir, self.features, sample, "scale the data")

    def _of_block(
        self, inputs: Tensor, state: Tensor | None, lengths: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the features' sum, maximum and last value, and the final state."""
        states, final = self.reservoir(inputs, state, lengths)
        values = feature_maps.apply(self.features, self.reservoir, states)
        lengths = sent(lengths, values.device)
        padding = ~valid_steps(lengths, inputs.shape[1])[..., None]
        total = values.masked_fill(padding, 0).sum(1, dtype=widest_dtype(values.device))
        peak = values.masked_fill(padding, -torch.inf).amax(1)
        return total, peak, last_valid(values, values[:, 0], lengths), final

    def _join(self, *pooled: Tensor) -> Tensor:
        chosen = [pooled[POOLINGS.index(name)].to(self.reservoir.dtype) for name in self.names]
        return torch.cat(chosen, -1)
