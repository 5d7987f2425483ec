"""Mergeable float64 summaries of the rows ``[features, targets]``, centred on their mean.

`Moments` is the cheaper. `Factor` never squares the condition number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from diagres import _checks
from diagres.ops.gram import shifted_gram
from diagres.readouts._triangular import triangular_factor

EPS = torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Moments:
    """The Gram matrix of the centred rows."""

    count: int
    mean: Tensor
    gram: Tensor
    magnitude: Tensor  # rounding in gram[i, j] is about EPS·√(magnitude[i]·magnitude[j])

    @classmethod
    def from_rows(cls, rows: Tensor, *more_columns: Tensor) -> Self:
        parts = (rows, *more_columns)
        count = len(rows)
        # A sample's mean is near enough to lose no digits, and a column of ones finds the rest.
        shift = _joined([part[:: max(1, count // 64)] for part in parts]).mean(0)
        gram = shifted_gram(parts, shift)
        drift = gram[-1, :-1] / count
        squares = gram.diagonal()[:-1].clone()
        return cls(
            count,
            shift + drift,
            gram[:-1, :-1].addmm_(drift[:, None], drift[None], alpha=-count),
            squares,
        )

    def transformed(self, matrix: Tensor) -> Self:
        """Summarise the rows with their leading columns multiplied by ``matrix``."""
        return replace(
            self,
            mean=_times_leading(self.mean, matrix),
            gram=_times_leading(_times_leading(self.gram, matrix).T, matrix),
            magnitude=_times_leading(self.magnitude, matrix.square()),
        )

    def squares(self) -> Tensor:
        return self.gram.diagonal()

    def as_factor(self) -> "Factor":
        """A square root of the Gram matrix. It is no more accurate than the Gram matrix was."""
        scale = self.squares().clamp(min=0).sqrt()
        scale = torch.where(scale > 0, scale, 1)
        values, vectors = torch.linalg.eigh(self.gram / scale / scale[:, None])
        return Factor(self.count, self.mean, (vectors * values.clamp(min=0).sqrt()).T * scale)


@dataclass(frozen=True)
class Factor:
    """A matrix with the Gram matrix of the centred rows: their QR factor, or just a few rows."""

    count: int
    mean: Tensor
    root: Tensor

    @classmethod
    def from_rows(cls, rows: Tensor, *more_columns: Tensor) -> Self:
        return cls(len(rows), *_centre([rows, *more_columns])).compressed()

    def compressed(self) -> Self:
        return replace(self, root=_compress(self.root))

    def transformed(self, matrix: Tensor) -> Self:
        """Summarise the rows with their leading columns multiplied by ``matrix``."""
        mean = _times_leading(self.mean, matrix)
        root = _times_leading(self.root, matrix)
        return replace(self, mean=mean, root=root)

    def squares(self) -> Tensor:
        return self.root.square().sum(0)

    def as_factor(self) -> Self:
        return self

    def as_moments(self) -> Moments:
        return Moments(self.count, self.mean, self.root.T @ self.root, self.squares())


Statistics = Moments | Factor
StatisticsClass = type[Moments] | type[Factor]


def merge(first: Statistics | None, second: Statistics | None) -> Statistics | None:
    """Summarise the rows of both. The gap between the means counts as one more row."""
    if first is None or second is None:
        return first or second
    count = first.count + second.count
    gap = second.mean - first.mean
    mean = first.mean + gap * (second.count / count)
    row = gap * (first.count * second.count / count) ** 0.5
    if isinstance(first, Moments) and isinstance(second, Moments):
        gram = (first.gram + second.gram).addmm_(row[:, None], row[None])
        return Moments(count, mean, gram, first.magnitude + second.magnitude + row.square())
    stacked = torch.cat([first.as_factor().root, second.as_factor().root, row[None]])
    return Factor(count, mean, _compress(stacked))


def tensors_of(statistics: Statistics) -> dict[str, Tensor]:
    return {name: value for name, value in vars(statistics).items() if isinstance(value, Tensor)}


def moved(statistics: Statistics, device: torch.device) -> Statistics:
    tensors = tensors_of(statistics).values()
    return type(statistics)(statistics.count, *(tensor.to(device) for tensor in tensors))


def with_rows(
    statistics: Statistics | None, kind: StatisticsClass, rows: Tensor, *more_columns: Tensor
) -> Statistics | None:
    """``merge(statistics, kind.from_rows(...))``, with one QR factorisation in place of two."""
    if kind is Factor and statistics is not None:
        return merge(statistics, Factor(len(rows), *_centre([rows, *more_columns])))
    return merge(statistics, kind.from_rows(rows, *more_columns))


def check_fits(samples: int, features: int, device: torch.device) -> None:
    rows = min(samples, features)
    what = f"a readout of {features:,} features, with its {rows:,} × {features:,} matrix,"
    _checks.fits_in_memory(what, 8 * rows * features, "use fewer features", device, copies=6)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """A float64 copy of the parts, side by side."""
    widths = [part.shape[1] for part in parts]
    rows = parts[0].new_empty(len(parts[0]), sum(widths), dtype=torch.float64)
    for target, part in zip(rows.split(widths, 1), parts, strict=True):
        target.copy_(part.detach())
    return rows


def _centre(parts: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    centred = _joined(parts)
    mean = centred.mean(0)
    drift = centred.sub_(mean).mean(0)  # the rounding of a large mean
    return mean + drift, centred.sub_(drift)


def _compress(rows: Tensor) -> Tensor:
    return triangular_factor(rows) if len(rows) > rows.shape[1] else rows


def _times_leading(rows: Tensor, matrix: Tensor) -> Tensor:
    return torch.cat([rows[..., : len(matrix)] @ matrix, rows[..., len(matrix) :]], -1)
