"""The lengths of the seasons: as asked for, as the dates suggest, or as the values show."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from diagres._warnings import DataWarning, warn
from diagres.forecasting._panel import Panel
from diagres.forecasting._windows import thinned

_LONGEST_PERIOD = 400  # leaves room for a year of days
_MAX_SERIES = 50  # the search costs series × steps × periods, so it looks at a sample
_MAX_STEPS = 4000  # ten cycles of the longest period
_ROUNDING_VARIANCE = 1e-24  # changes that vary less than this are constant but for rounding
_LEAST_UNEXPLAINED = 1e-12  # makes perfect fits tie, so that the shortest period wins
_SPIKE_CHANGES = 2  # one up and one down
_SPIKE_LIMIT = 1.5  # times the next largest change

_MIN_CYCLES = 2  # with fewer, a season cannot be told from a trend and noise
_DAYS_A_WEEK = 7
_DAILY_PERIODS = (24, 48, 96, 144, 288)  # steps of an hour, and of 30, 15, 10 and 5 minutes
_MAX_MULTIPLE = 12  # of a period, among which a second one is looked for
_CLEARLY_BETTER = 0.8  # times the error of repeating the shorter season


def choose_periods(panel: Panel, season: int | str | Sequence[int]) -> tuple[int, ...]:
    """The periods that the longest series covers twice, the shortest first; or else only 1."""
    longest = max(map(len, panel.values))
    if isinstance(season, str):
        periods = (panel.step and panel.step.periods) or find_periods(panel.values)
    else:
        periods = tuple(sorted({season} if isinstance(season, int) else set(season)))
        for period in periods:
            if longest < _MIN_CYCLES * period:
                warn(
                    DataWarning,
                    f"the season of {period} steps is left out, since it needs "
                    f"{_MIN_CYCLES * period} values and the longest series has {longest}",
                )
    return tuple(period for period in periods if 1 < period <= longest / _MIN_CYCLES) or (1,)


def find_periods(series: Sequence[Tensor]) -> tuple[int, ...]:
    """The clearest period, and a second that goes with it. The backtests judge that one."""
    period = find_period(series)
    for day in _DAILY_PERIODS:
        if period in (day, _DAYS_A_WEEK * day):
            return day, _DAYS_A_WEEK * day
    if period == 1:
        return (1,)
    longest = min(_MAX_STEPS, max(map(len, series))) // (_MIN_CYCLES + 1)
    multiples = range(period, min(_MAX_MULTIPLE * period, longest) + 1, period)
    errors = [_error_of_repeating(series, multiple, multiples[-1]) for multiple in multiples]
    if errors and min(errors) < _CLEARLY_BETTER * errors[0] - _LEAST_UNEXPLAINED:
        return period, multiples[int(np.argmin(errors))]
    return (period,)


def _error_of_repeating(series: Sequence[Tensor], period: int, start: int) -> float:
    """Of the seasonal naive forecast from ``start`` on, relative to each series' range."""
    total = 0.0
    for values in thinned([values for values in series if len(values) > start], _MAX_SERIES):
        recent = values.numpy()[-_MAX_STEPS:]
        errors = recent[start:] - recent[start - period : -period]
        total += np.abs(errors).mean() / (np.ptp(recent) or 1)
    return total


def find_period(series: Sequence[Tensor]) -> int:
    """The period whose phases best explain the changes, by an information criterion; 1 for none."""
    scores = np.zeros(_LONGEST_PERIOD + 1)  # by period; lower is better, and no season scores 0
    for values in thinned(series, _MAX_SERIES):
        if len(values) == 1:
            continue
        changes = _centred_changes(values.numpy()[-_MAX_STEPS:])
        if changes @ changes < _ROUNDING_VARIANCE * len(changes):
            continue
        for period in range(2, min(_LONGEST_PERIOD, len(changes) // 2) + 1):
            scores[period] += _information_criterion(changes, period)
    scores[2:] += _cost_of_choosing(min(_MAX_STEPS, len(series[0])))
    return int(scores[1:].argmin()) + 1


def _centred_changes(values: np.ndarray) -> np.ndarray:
    """Positive data changes by ratios, since its season usually grows with its level."""
    unitless = np.log(values) if values.min() > 0 else values / (np.abs(values).max() or 1)
    changes = np.diff(unitless)
    if len(changes) > _SPIKE_CHANGES:  # one spike must not drown the season
        largest_other = np.sort(np.abs(changes))[-1 - _SPIKE_CHANGES]
        changes = changes.clip(-_SPIKE_LIMIT * largest_other, _SPIKE_LIMIT * largest_other)
    return changes - changes.mean()


def _information_criterion(changes: np.ndarray, period: int) -> float:
    """Akaike's, corrected for small samples, of a mean for each phase against one mean for all."""
    count = len(changes)
    phases = np.arange(count) % period
    explained = np.square(np.bincount(phases, changes)) @ (1 / np.bincount(phases))
    unexplained_share = max(1 - explained / (changes @ changes), _LEAST_UNEXPLAINED)
    cost_of_means = 2 * (period - 1) * count / max(count - period - 1, 1)
    return count * math.log(unexplained_share) + cost_of_means


def _cost_of_choosing(steps: int) -> np.ndarray:
    """For the periods from 2. Among so many, one would win by chance unless each paid for it."""
    return 2 * np.log(np.arange(2, _LONGEST_PERIOD + 1)) + math.log(steps)
