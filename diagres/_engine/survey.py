"""A mergeable description of columns of data, in which NaN is a missing value."""

from typing import NamedTuple

import torch
from torch import Tensor

from diagres._engine.scaling import Units
from diagres.readouts.statistics import EPS


class Survey(NamedTuple):
    """One float64 number a column in each field."""

    present: Tensor
    mean: Tensor
    squares: Tensor  # about the mean
    lowest: Tensor
    highest: Tensor

    @classmethod
    def empty(cls, width: int, device: torch.device) -> "Survey":
        zeros = torch.zeros(width, dtype=torch.float64, device=device)
        return cls(zeros, zeros, zeros, zeros + torch.inf, zeros - torch.inf)

    @classmethod
    def from_columns(cls, columns: Tensor) -> "Survey":
        """Describe (width, rows), with at least one row."""
        present = (columns.shape[1] - torch.isnan(columns).sum(1)).double()
        mean = columns.nansum(1) / present.clamp(min=1)
        return cls(
            present,
            mean,
            (columns - mean[:, None]).square_().nansum(1),
            columns.nan_to_num(torch.inf, torch.inf, -torch.inf).amin(1),
            columns.nan_to_num(-torch.inf, torch.inf, -torch.inf).amax(1),
        )

    def merged(self, other: "Survey") -> "Survey":
        present = self.present + other.present
        gap = other.mean - self.mean
        shift = gap * other.present / present.clamp(min=1)
        return Survey(
            present,
            self.mean + shift,
            self.squares + other.squares + self.present * gap * shift,
            self.lowest.minimum(other.lowest),
            self.highest.maximum(other.highest),
        )

    def split(self, *widths: int) -> list["Survey"]:
        """Cut into groups of columns, on the CPU."""
        return [Survey(*part) for part in torch.stack(list(self)).cpu().split(list(widths), 1)]

    @property
    def deviation(self) -> Tensor:
        return (self.squares / self.present.clamp(min=1)).sqrt()

    def units(self, device: torch.device) -> Units:
        """A constant column is only centred."""
        varies = self.deviation > 4 * EPS * self.mean.abs()
        return Units(self.mean.to(device), torch.where(varies, self.deviation, 1).to(device))
