"""What a fit learns about its data besides the weights, so that later calls can be checked."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from diagres._warnings import PrecisionWarning, warn
from diagres.readouts.statistics import Moments, Statistics

_CANCELLING = 10.0  # terms this many times the targets' deviation must cancel in their sum
_NEGLIGIBLE = 1e-4  # an error of this share of the targets' deviation


@dataclass(frozen=True, kw_only=True)
class Notes:
    """Plain values, which travel in a ``state_dict``'s metadata. None is unknown."""

    coarsest_rounding: float | None = None  # the largest machine epsilon that the weights bear
    source: str | None = None  # a digest of what made the features in the statistics
    input_names: list[str] | None = None
    target_names: list[str] | None = None
    steps: int = 0
    lowest: list[float] | None = None  # of each target
    highest: list[float] | None = None
    predicts_next_input: bool | None = None

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        return cls(**{f.name: values[f.name] for f in fields(cls) if f.name in values})

    def after(self, earlier: "Notes") -> "Notes":
        """Describe the earlier data and this together."""
        if not (earlier.lowest and earlier.highest):
            return self
        if not (self.lowest and self.highest):
            return earlier
        return replace(
            earlier,
            steps=earlier.steps + self.steps,
            lowest=list(map(min, earlier.lowest, self.lowest)),
            highest=list(map(max, earlier.highest, self.highest)),
        )


def coarsest_rounding(statistics: Statistics, weight: Tensor) -> float:
    """The machine epsilon at which rounding the terms of ``features @ weight`` starts to matter."""
    size = len(weight)
    count = statistics.count
    variance = statistics.squares().clamp(min=0) / count
    terms = ((variance + statistics.mean.square())[:size] @ weight.square()).sqrt()
    errors = torch.cat([weight, -torch.ones_like(weight[0]).diag()])
    if isinstance(statistics, Moments):
        residual = (errors * (statistics.gram @ errors)).sum(0).clamp(min=0)
    else:
        residual = (statistics.root @ errors).square().sum(0)
    deviation = variance[size:].sqrt()
    bearable = torch.maximum((residual / count).sqrt(), _NEGLIGIBLE * deviation) / terms
    cancels = (terms > _CANCELLING * deviation) & (deviation > 0)
    return float(torch.where(cancels, bearable, 1.0).min())


def warn_if_cancelling(notes: Notes, weight: Tensor, alpha: float, dtype: torch.dtype) -> None:
    """Warn if weights that were fitted in a finer dtype will not survive in ``dtype``."""
    if weight.is_meta or not (weight.is_floating_point() and dtype.is_floating_point):
        return
    rounding = torch.finfo(dtype).eps
    coarsest = notes.coarsest_rounding
    if rounding <= torch.finfo(weight.dtype).eps:
        return
    if coarsest is None:  # assume data of unit scale, if the penalty was small enough to allow it
        coarsest = (
            1e-3 / max(float(weight.double().norm()), 1e-3) if alpha < 1e7 * rounding**2 else 1.0
        )
    if rounding > coarsest:
        warn(
            PrecisionWarning,
            f"the readout was fitted in {weight.dtype}, and its weights (up to "
            f"{float(weight.abs().max()):.1e}) cancel too finely for {dtype}, so predictions will "
            f"lose accuracy; keep {weight.dtype}, or fit again after the conversion",
        )
