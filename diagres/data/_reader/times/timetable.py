"""The hours and weekdays at which a series is ever observed, such as a shop's opening hours.

Time is counted in steps since a Monday's midnight. A *slot* is such a count within one week.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

WORKING_DAYS = (0, 1, 2, 3, 4)
_WEEKEND = slice(5, 7)
_MIN_MISSES = 2  # what was missed once is a gap, such as a holiday
_MAX_CHANCE = 0.1  # that gaps at random would have left some open hour or weekday empty


def find_slots(series: Sequence[ndarray], steps_a_day: int) -> tuple[int, ...]:
    """The slots that are open, given the counts that each series has. Empty if all are."""
    observed, passed = _by_week(series, steps_a_day)  # (weeks, weekdays, steps of a day)
    is_open = np.ones((7, steps_a_day), bool)
    # Data that skips the weekend is so common that one empty weekend is evidence enough.
    if passed[:, _WEEKEND].any() and not observed[:, _WEEKEND].any():
        is_open[_WEEKEND] = False
    # First whole weekdays, then the nights of every day, then the short hours of single days.
    is_open[_are_closed(observed.any(2).sum(0), (passed & is_open).any(2).sum(0))] = False
    is_open[:, _are_closed(observed.sum((0, 1)), (passed & is_open).sum((0, 1)))] = False
    is_open[_are_closed(observed.sum(0), (passed & is_open).sum(0))] = False
    return () if is_open.all() else tuple(np.flatnonzero(is_open).tolist())


def ranks(counts: ndarray, slots: ndarray, steps_a_week: int) -> ndarray:
    """Count the open slots alone. A closed one goes with the open one before it."""
    weeks, within = np.divmod(counts, steps_a_week)
    return weeks * len(slots) + np.searchsorted(slots, within, "right") - 1


def counts_at(open_counts: ndarray, slots: ndarray, steps_a_week: int) -> ndarray:
    """The inverse of `ranks`."""
    weeks, within = np.divmod(open_counts, len(slots))
    return weeks * steps_a_week + slots[within]


def _by_week(series: Sequence[ndarray], steps_a_day: int) -> tuple[ndarray, ndarray]:
    """Mark the steps that were observed, and those between any series' first and last."""
    steps_a_week = 7 * steps_a_day
    start = min(counts[0] for counts in series) // steps_a_week * steps_a_week
    weeks = (max(counts[-1] for counts in series) - start) // steps_a_week + 1
    observed, passed = np.zeros((2, weeks * steps_a_week), bool)
    for counts in series:
        observed[counts - start] = True
        passed[counts[0] - start : counts[-1] - start + 1] = True
    return observed.reshape(weeks, 7, -1), passed.reshape(weeks, 7, -1)


def _are_closed(met: ndarray, due: ndarray) -> ndarray:
    """Which were ``due`` several times and never ``met``, if chance does not explain that."""
    is_seen = met > 0
    gap_rate = 1 - met.sum() / due[is_seen].sum()
    chance = is_seen.sum() * gap_rate**due
    return ~is_seen & (due >= _MIN_MISSES) & (chance < _MAX_CHANCE)
