"""Find the length of a season in the values alone."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from diagres.forecasting._windows import thinned

_LONGEST_PERIOD = 400  # leaves room for a year of days
_MAX_SERIES = 50  # the search costs series × steps × periods, so it looks at a sample
_MAX_STEPS = 4000  # ten cycles of the longest period
_ROUNDING_VARIANCE = 1e-24  # changes that vary less than this are constant but for rounding
_LEAST_UNEXPLAINED = 1e-12  # makes perfect fits tie, so that the shortest period wins


def find_period(series: Sequence[Tensor]) -> int:
    """The period whose phases best explain the changes, by an information criterion; 1 for none."""
    scores = np.zeros(_LONGEST_PERIOD + 1)  # by period; lower is better, and no season scores 0
    for values in thinned(series, _MAX_SERIES):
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
