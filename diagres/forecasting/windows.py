"""Histories as candidates see them: (rows, time), ending together, with NaN before each starts."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from diagres.ops import scan


def histories(series: Sequence[Tensor], rows: np.ndarray, ends: np.ndarray, context: int) -> Tensor:
    """Up to ``context`` values of ``series[rows[i]]`` before ``ends[i]``, and none after."""
    length = min(context, int(ends.max()))
    result = np.full((len(rows), length), np.nan)
    for window, row, end in zip(result, rows.tolist(), ends.tolist(), strict=True):
        window[max(0, length - end) :] = series[row].numpy()[max(0, end - length) : end]
    return torch.from_numpy(result)


def latest(series: Sequence[Tensor], context: int) -> Tensor:
    return histories(series, np.arange(len(series)), np.array([len(x) for x in series]), context)


def smoothed(values: Tensor, modes: Sequence[float], period: int = 1) -> Tensor:
    """Weighted means of the values 0, 1, 2, ... periods back, (rows, time, modes).

    Each is a real mode over its response to ones, so it needs no washout and skips NaN.
    """
    rows, steps = values.shape
    padded = torch.nn.functional.pad(values, (-steps % period, 0), value=torch.nan)
    both = torch.stack([padded.nan_to_num(0), (~padded.isnan()).to(values.dtype)])
    drive = both.view(2, rows, -1, period, 1).expand(-1, -1, -1, -1, len(modes)).flatten(-2)
    sums, weights = scan(values.new_tensor([*modes] * period), drive)
    return (sums / weights).view(rows, -1, len(modes))[:, -steps:]


def lagged(values: Tensor, steps: int) -> Tensor:
    """The values ``steps`` earlier, along dimension 1."""
    result = torch.full_like(values, torch.nan)
    result[:, steps:] = values[:, : max(0, values.shape[1] - steps)]
    return result


def known(values: Tensor) -> Tensor:
    """How many values each row has, (rows, 1)."""
    return (~values.isnan()).sum(1, keepdim=True).to(values.dtype)


def lowest(values: Tensor) -> Tensor:
    return values.nan_to_num(torch.inf).amin(1, keepdim=True)


def size(values: Tensor) -> Tensor:
    """A power of two near each row's largest magnitude, (rows, 1), which divides exactly."""
    return torch.exp2(
        torch.frexp(values.nan_to_num(0).abs().amax(1, keepdim=True))[1].to(values) - 1
    )
