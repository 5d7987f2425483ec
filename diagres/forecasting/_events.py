"""Take out of a history what happened once and says nothing of what comes next.

Every member and every interval works from the tidied history, so none needs a rule of its own for
a launch, a stop, a spike or a shift of level. Stored forecasters tidy their histories too, so these
numbers cannot change without changing what users' files predict.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from diagres.forecasting import _windows as windows
from diagres.forecasting._selection.origins import Origins

_MIN_WINDOW = 400  # steps that are searched for spikes and shifts; older ones hardly matter
_WINDOW_SEASONS = 4

_LASTING = 3  # values that make a new level, where fewer might be a spike
_RUN_CHANCE = 1e-3  # a run of equal values that is less likely than this marks a launch or a stop
_MIN_STOP = 6  # equal values at the end, and at least half a season of them
_MIN_STOP_SHARE = 0.1  # of the recent past; a shorter pause may be a closure or a stuck sensor

# The usual change is a quantile, so that the events themselves do not raise it.
_USUAL_SHARE = 0.75
_MIN_CHANGES = 8  # to measure it from; with so few it is doubled, as it may be low by chance
_SPIKE_SIZE = 5  # in usual changes, which is over ten deviations of plain noise
_SHIFT_SIZE = 2.5  # less, since a shift must also lift all that follows clear of the past
_ROUNDING = 1e-9  # in units of the largest value
_MAX_EVENT_SHARE = 0.05  # of the steps; what happens more often belongs to the series
_NEIGHBOURS = 4  # changes on each side, which must be calm: a burst of chaos is no event

_SPARSE_SHARE = 0.25  # of zeros; from about here the median lies well below the mean
_MAX_STRAY_SHARE = 0.15  # of the sales may follow a zero a season before, if zeros are seasonal


class Tidied(NamedTuple):
    origins: Origins
    is_sparse: ndarray  # (origins,): it has many zeros, at times that the season does not foretell
    last_spike: Tensor  # (origins, 1): how far the last value was moved, if it looks like a spike

    def histories(self) -> list[Tensor]:
        series, rows, ends = self.origins
        return windows.cut_at([series[row] for row in rows], ends)


def tidy(origins: Origins, period: int, context: int | None = None) -> Tidied:
    """Each origin's history without its events, as judged from that history alone.

    ``period`` is the longest season's. A history that changes keeps its last ``context`` values.
    """
    current = _with_histories(origins, _current_parts(origins, period))
    window = max(_MIN_WINDOW, _WINDOW_SEASONS * period)
    are_sparse: list[ndarray] = []
    mended: dict[int, Tensor] = {}
    last_spike = torch.zeros(len(origins.rows), 1, dtype=torch.float64)
    for history in current.blocks(window, 0):
        first = sum(map(len, are_sparse))
        are_sparse.append(_is_sparse(history, period))
        survey = _Survey.of(history, period)
        for row in np.flatnonzero(survey.is_suspect & ~are_sparse[-1]).tolist():
            index = first + row
            values = current.series[current.rows[index]][: current.ends[index]]
            kept = values[-max(window, context or len(values)) :]
            mended[index] = torch.from_numpy(_mended(kept.numpy(), survey, row, period))
            last_spike[index] = values[-1] - mended[index][-1]
    return Tidied(_with_histories(current, mended), np.concatenate(are_sparse), last_spike)


def _with_histories(origins: Origins, histories: dict[int, Tensor]) -> Origins:
    """The origins, of which some now follow another history."""
    rows = origins.rows.copy()
    ends = origins.ends.copy()
    rows[list(histories)] = len(origins.series) + np.arange(len(histories))
    ends[list(histories)] = [len(values) for values in histories.values()]
    return Origins([*origins.series, *histories.values()], rows, ends)


def _current_parts(origins: Origins, period: int) -> dict[int, Tensor]:
    """For the histories that have stopped or been launched, the part since then."""
    parts = {}
    for index, (row, end) in enumerate(zip(origins.rows, origins.ends, strict=True)):
        values = origins.series[row].numpy()[:end]
        if end <= _LASTING:
            continue
        stopped = _unlikely_run(values[::-1] == values[-1]) if values[-1] == values[-2] else 0
        if stopped >= max(_MIN_STOP, period / 2, _MIN_STOP_SHARE * min(end, _MIN_WINDOW)):
            parts[index] = torch.from_numpy(values[-stopped:])
        elif values[0] == 0 and (waited := _unlikely_run(values == 0)):
            parts[index] = torch.from_numpy(values[waited:])
    return parts


def _unlikely_run(is_idle: ndarray) -> int:
    """The length of the idle run at the start, or 0 if the rest makes such a run plausible."""
    active = np.flatnonzero(~is_idle)
    if len(active) < _LASTING:
        return 0
    run = int(active[0])
    if run < np.diff(active, append=len(is_idle)).max():  # a later run is as long
        return 0
    # The chance that active steps, placed at random, would all miss the run.
    places = len(is_idle) - np.arange(len(active))
    return run if np.log1p(-run / places).sum() < math.log(_RUN_CHANCE) else 0


def _is_sparse(history: Tensor, period: int) -> ndarray:
    zero_share = (history == 0).sum(1) / windows.count_known(history)[:, 0]
    earlier = windows.lagged(history, period)
    is_active = (history != 0) & ~earlier.isnan()
    stray_share = (is_active & (earlier == 0)).sum(1) / is_active.sum(1)
    return ((zero_share >= _SPARSE_SHARE) & ~(stray_share < _MAX_STRAY_SHARE)).numpy()


class _Survey(NamedTuple):
    """A block of histories in the terms in which events are judged."""

    is_log: ndarray  # (rows,): positive data is judged by ratios
    unit: ndarray  # (rows,)
    adjusted: ndarray  # (rows, time): logarithms or values in that unit, without the season
    usual: ndarray  # (rows,): how much a change differs from that of a season before
    is_suspect: ndarray  # (rows,): some change is large enough to be an event

    @classmethod
    def of(cls, history: Tensor, period: int) -> "_Survey":
        is_log = windows.lowest(history) > 0
        unit = windows.magnitude(history)
        values = torch.where(is_log, (history / unit).log(), history / unit)
        steps = windows.changes(values, 1)
        novelties = windows.changes(steps, period).abs()
        counts = windows.count_known(novelties)[:, 0].numpy()
        usual = _quantile(novelties.numpy(), _USUAL_SHARE) * (1 + _MIN_CHANGES / counts.clip(1))

        phase_steps = _usual_steps(steps, period)
        phases = np.arange(-history.shape[1], 0) % period
        season = (phase_steps - phase_steps.mean(1, keepdims=True)).cumsum(1)
        adjusted = values.numpy() - season[:, phases]

        surprises = np.abs(steps.numpy() - phase_steps[:, phases]) - _ROUNDING
        may_be_spike = surprises > _SPIKE_SIZE * usual[:, None]
        may_be_shift = (surprises > _SHIFT_SIZE * usual[:, None]) & (_clearances(adjusted) > 0)
        is_suspect = (may_be_spike | may_be_shift).any(1) & (counts >= _MIN_CHANGES)
        return cls(is_log[:, 0].numpy(), unit[:, 0].numpy(), adjusted, usual, is_suspect)


def _clearances(values: ndarray) -> ndarray:
    """How far all the values from each step on lie above, or below, all those before it."""
    clearances = np.full_like(values, -np.inf)
    for signed in (values, -values):
        highest_before = np.fmax.accumulate(signed[..., :-1], -1)
        lowest_after = np.fmin.accumulate(signed[..., :0:-1], -1)[..., ::-1]
        clearances[..., 1:] = np.fmax(clearances[..., 1:], lowest_after - highest_before)
    return clearances


def _usual_steps(steps: Tensor, period: int) -> ndarray:
    """The median change at each phase, (rows, period). Of two middle ones, it is the smaller."""
    seasons = windows.by_season(steps, period, torch.nan).transpose(1, 2).numpy()
    lower = _quantile(seasons, 0.5)
    upper = -_quantile(-seasons, 0.5)
    return np.nan_to_num(np.clip(0, lower, upper))


def _quantile(values: ndarray, share: float) -> ndarray:
    """Along the last axis, skipping NaN and rounding down. NumPy's would loop over the rows."""
    counts = (~np.isnan(values)).sum(-1, keepdims=True)
    places = (share * (counts - 1)).astype(int).clip(0)
    return np.take_along_axis(np.sort(values), places, -1)[..., 0]


def _mended(values: ndarray, survey: _Survey, row: int, period: int) -> ndarray:
    """A copy of one history, with its spikes replaced and its past moved to its latest level."""
    adjusted = survey.adjusted[row, -len(values) :]
    start = len(values) - len(adjusted)
    levels = _running_median(adjusted)
    usual = np.maximum(survey.usual[row], _nearby_changes(adjusted)) + _ROUNDING

    spikes = np.flatnonzero(np.abs(adjusted - levels) > _SPIKE_SIZE * usual)
    jumps = np.flatnonzero(np.abs(np.diff(levels, prepend=levels[0])) > _SHIFT_SIZE * usual)
    if survey.usual[row] <= _ROUNDING:  # a series such as a price moves only by jumps
        spikes = spikes[spikes < len(adjusted) - 1]
        jumps = jumps[:0]
    result = values.copy()
    if len(spikes) > max(_LASTING - 1, _MAX_EVENT_SHARE * len(adjusted)):
        return result

    excess = (adjusted - levels)[spikes]
    if survey.is_log[row]:
        # A value near zero has a huge ratio to its neighbours, however little it differs from them.
        moves = values[start + spikes] * np.expm1(-excess)
        is_large = np.abs(moves) > _SHIFT_SIZE * _nearby_changes(values[start:])[spikes]
        result[start + spikes[is_large]] /= np.exp(excess[is_large])
    else:
        result[start + spikes] -= survey.unit[row] * excess
    for time in jumps.tolist():
        if size := _lasting_shift(levels, time):
            before = result[: start + time]
            if survey.is_log[row]:
                before[:] = _rescaled(before, result[start + time :], math.exp(size), period)
            else:
                before += survey.unit[row] * size
    return result


def _nearby_changes(values: ndarray) -> ndarray:
    """The median size of the changes around each value."""
    steps = np.abs(np.diff(values, prepend=values[0]))
    return np.median(_neighbourhoods(steps, _NEIGHBOURS), 1)


def _neighbourhoods(values: ndarray, reach: int) -> ndarray:
    return sliding_window_view(np.pad(values, reach, "reflect"), 2 * reach + 1)


def _running_median(values: ndarray) -> ndarray:
    """It passes over anything that does not last. Two last values that agree are believed."""
    medians = np.median(_neighbourhoods(values, _LASTING - 1), 1)
    medians[1 - _LASTING :] = np.median(values[-_LASTING:])
    return medians


def _lasting_shift(levels: ndarray, time: int) -> float:
    """The size of the jump at ``time``, or 0 unless all that follows lies clear of all before."""
    if not _LASTING <= time <= len(levels) - _LASTING:
        return 0
    size = levels[time + _LASTING - 1] - levels[time - _LASTING]
    return float(size) if _clearances(levels)[time] > abs(size) / 2 else 0


def _rescaled(before: ndarray, after: ndarray, ratio: float, period: int) -> ndarray:
    """Positive values at ``ratio`` times their level. They swing as much as the later ones do."""
    level = before[-max(period, _LASTING) :].mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        stretch = np.abs(np.diff(after)).mean() / np.abs(np.diff(before)).mean()
    moved = ratio * level + np.clip(stretch, min(1, ratio), max(1, ratio)) * (before - level)
    return moved if moved.min() > 0 else ratio * before
