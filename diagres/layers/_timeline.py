"""What a cell's equations may ask of time: a scan, and the states one step earlier."""

from typing import NamedTuple

import torch
from torch import Tensor

from diagres.ops._per_step import mixed_scan
from diagres.ops.packed import packed_scan
from diagres_kernels.layout import multiply, previous_states

# A step's source is the row of the initial states that it starts from, or one of these. Sequences 0
# and 1 in one line, with a reset at the last step, have [0, CONTINUES, 1, CONTINUES, FROM_ZERO].
CONTINUES = -2
FROM_ZERO = -1


class Timeline(NamedTuple):
    """Runs forwards along (lines, time, features). A line may hold several sequences."""

    # (lines, time): the state that each step starts from. None if each line is one whole sequence.
    sources: Tensor | None
    backend: str

    def previous(self, states: Tensor, initial: Tensor) -> Tensor:
        """The state before each step."""
        if self.sources is None:
            return previous_states(states, initial, False)
        restarts, starts = _restarts(self.sources, initial)
        return torch.where(restarts, starts, previous_states(states, None, False))

    def scan(self, eigenvalues: Tensor, drive: Tensor, initial: Tensor, pairs: int = 0) -> Tensor:
        """``h[t] = λ·h[t-1] + drive[t]``. λ is packed, and fixed or shaped like the drive."""
        if self.sources is None and eigenvalues.ndim == 1:
            return packed_scan(eigenvalues, drive, None, initial, pairs, False, self.backend)
        if self.sources is None:
            return mixed_scan(eigenvalues, drive, initial, pairs, self.backend)
        # A restart is a zero eigenvalue, with the new start added to the drive.
        restarts, starts = _restarts(self.sources, initial)
        drive = drive + multiply(eigenvalues, starts, pairs)
        eigenvalues = torch.where(restarts, 0.0, eigenvalues)
        return mixed_scan(eigenvalues, drive, None, pairs, self.backend, restarts=True)


def _restarts(sources: Tensor, initial: Tensor) -> tuple[Tensor, Tensor]:
    """Which steps do not continue, and the states that they start from; zero at the others."""
    after_zeros = torch.cat([initial.new_zeros(1, initial.shape[1]), initial])
    return (sources != CONTINUES)[..., None], after_zeros[(sources + 1).clamp(min=0)]
