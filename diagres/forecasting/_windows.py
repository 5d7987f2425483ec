"""Histories as the members see them: (rows, time), ending together, with NaN before each starts."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from diagres.ops import scan


def histories(series: Sequence[Tensor], rows: np.ndarray, ends: np.ndarray, context: int) -> Tensor:
    """Up to ``context`` values of ``series[rows[i]]`` before ``ends[i]``, and none after."""
    length = min(context, int(ends.max()))
    result = np.full((len(rows), length), np.nan)
    for window, row, end in zip(result, rows.tolist(), ends.tolist(), strict=True):
        count = min(length, end)
        window[length - count :] = series[row].numpy()[end - count : end]
    return torch.from_numpy(result)


def lengths_of(series: Sequence[Tensor]) -> np.ndarray:
    return np.array([len(values) for values in series])


def latest(series: Sequence[Tensor], context: int) -> Tensor:
    """Up to ``context`` of the last values of each series."""
    return histories(series, np.arange(len(series)), lengths_of(series), context)


def cut_at(series: Sequence[Tensor], ends: np.ndarray) -> list[Tensor]:
    """Each series up to its own end."""
    return [values[:end] for values, end in zip(series, ends.tolist(), strict=True)]


def thinned(series: Sequence[Tensor], most: int) -> Sequence[Tensor]:
    """At most ``most`` of the series, taken at even spaces."""
    return series[:: -(-len(series) // most)]


def by_season(values: Tensor, period: int, fill: float) -> Tensor:
    """(rows, time) as (rows, seasons, period). The first season is completed with ``fill``."""
    rows, steps = values.shape
    return pad(values, (-steps % period, 0), value=fill).view(rows, -1, period)


def smoothed(values: Tensor, modes: Sequence[float], period: int = 1) -> Tensor:
    """Means that weigh the value k periods back by ``mode ** k``, as (rows, time, modes).

    Each is the state of a real mode over that mode's response to ones, so it needs no washout and
    skips NaN. The mode 0 gives the latest value, and the mode 1 the plain mean so far.
    """
    rows, steps = values.shape
    seasons = by_season(values, period, torch.nan)
    is_known = ~seasons.isnan()
    drive = torch.stack([seasons.nan_to_num(0), is_known.to(values.dtype)])
    # The scan steps from season to season, with one unit for each pair of phase and mode.
    drive = drive[..., None].expand(-1, -1, -1, -1, len(modes)).flatten(-2)
    sums, weights = scan(values.new_tensor([*modes] * period), drive)
    return (sums / weights).view(rows, -1, len(modes))[:, -steps:]


def lagged(values: Tensor, steps: int) -> Tensor:
    """The values ``steps`` earlier, along dimension 1."""
    result = torch.full_like(values, torch.nan)
    result[:, steps:] = values[:, : max(0, values.shape[1] - steps)]
    return result


def changes(values: Tensor, steps: int) -> Tensor:
    """How far each value lies above the one ``steps`` earlier."""
    return values - lagged(values, steps)


def count_known(values: Tensor) -> Tensor:
    """How many values each row has, (rows, 1)."""
    return (~values.isnan()).sum(1, keepdim=True).to(values.dtype)


def lowest(values: Tensor) -> Tensor:
    return values.nan_to_num(torch.inf).amin(1, keepdim=True)


def highest(values: Tensor) -> Tensor:
    return values.nan_to_num(-torch.inf).amax(1, keepdim=True)


def magnitude(values: Tensor) -> Tensor:
    """The power of two at or below the largest absolute value along the last axis, which is kept.

    Dividing by it rounds nothing, and keeps squares of the values from overflowing.
    """
    largest = values.nan_to_num(0).abs().amax(-1, keepdim=True)
    return torch.exp2(torch.frexp(largest).exponent.to(values) - 1)
