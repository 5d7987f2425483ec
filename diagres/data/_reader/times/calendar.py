"""The regular grid that a series' times lie on: which are absent, and which come next.

Times are NumPy arrays, of numbers or of ``datetime64[us]``, and strictly increasing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

# In microseconds.
SECOND = 1e6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY

_JITTER = 0.1  # of a step: a logger's clock may be this far off and still be on the grid
# Any times fit a fine enough grid, so one counts only if they occupy much of it.
_SPARSEST = 4  # steps of the grid for each interval between times
_SPARE_STEPS = 10  # on top of those, so that a short series may have one long gap

_MEAN_MONTH_DAYS = 30.44
_MONTH_JITTER_DAYS = 6  # months differ in length, and their last working day moves with weekends
_SHORTEST_MONTH_DAYS = 25  # February, less a weekend and a holiday
_FRIDAY_TO_MONDAY_DAYS = 3
_EPOCH_WEEKDAY = 3  # 1 January 1970 was a Thursday
_LONGEST_DAILY_SEASON = 288  # steps of five minutes; finer data seldom spans enough days to show it


class Step(NamedTuple):
    unit: str  # "month", "weekday", "microsecond" or "number"
    size: float

    @property
    def period(self) -> int | None:
        """The steps in the usual season: a year, a week or a day. None if the data must tell."""
        if self.unit == "month":
            return 12 // int(self.size) if 12 % self.size == 0 else 1
        if self.unit == "weekday":
            return 5
        if self.unit != "microsecond":
            return None
        if self.size >= DAY:
            return {DAY: 7, WEEK: 52}.get(self.size)
        steps_a_day = DAY / self.size
        is_usual = steps_a_day % 1 == 0 and steps_a_day <= _LONGEST_DAILY_SEASON
        return int(steps_a_day) if is_usual else None

    def ticks(self, times: ndarray) -> ndarray:
        """How many steps each time lies after the first."""
        steps = np.rint(_intervals(self.unit, times) / self.size)
        return np.concatenate([[0], steps.cumsum()]).astype(int)

    def after(self, times: ndarray, starts: ndarray, counts: ndarray) -> ndarray:
        """The times that lie ``counts`` steps after ``starts``, which are among ``times``."""
        if self.unit == "number":
            return starts + (counts * self.size).astype(np.result_type(times, int))
        if self.unit == "microsecond":
            return starts + (counts * self.size).astype("m8[us]")
        days = starts.astype("M8[D]")
        time_of_day = starts - days
        if self.unit == "weekday":
            return np.busday_offset(days, counts) + time_of_day
        return _months_later(days, counts * int(self.size), _are_month_ends(times)) + time_of_day

    def following(self, times: ndarray, count: int) -> ndarray:
        """The next ``count`` times."""
        return self.after(times, times[-1:], np.arange(1, count + 1))

    def completed(self, times: ndarray) -> ndarray:
        """The times, with those that are absent between them."""
        ticks = self.ticks(times)
        every_tick = np.arange(ticks[-1] + 1)
        latest = np.searchsorted(ticks, every_tick, "right") - 1  # the time at or before each tick
        steps_since = every_tick - ticks[latest]
        on_grid = self.after(times, times[latest], steps_since)
        return np.where(steps_since == 0, times[latest], on_grid)


def find_step(series: Sequence[ndarray]) -> Step | None:
    """The step that all the series share, or None if their times are irregular or too few."""
    series = [times for times in series if len(times) > 1]
    if not series:
        return None
    unit = _find_unit(series)
    intervals = np.concatenate([_intervals(unit, times) for times in series])
    # The median withstands jitter. The shortest is right when most intervals hold absent times.
    for size in (np.quantile(intervals, 0.5, method="lower"), intervals.min()):
        if _is_grid(intervals / size):
            return Step(unit, float(size))
    return None


def count_absent(step: Step, series: Sequence[ndarray]) -> int:
    """How many points of the grid have no time, between each series' first and last."""
    return sum(int(step.ticks(times)[-1]) + 1 - len(times) for times in series)


def stops_before(times: ndarray, last: ndarray) -> bool:
    """Whether a series had room for another time, up to the ``last`` time of other series."""
    if times[-1] == last or len(times) == 1:
        return bool(times[-1] < last)
    return bool((last - times[-1]) / np.diff(times).min() >= 1 - _JITTER)


def days_since_monday(times: ndarray) -> ndarray:
    return (times.astype("M8[D]").astype(int) + _EPOCH_WEEKDAY) % 7


def _is_grid(intervals_in_steps: ndarray) -> bool:
    steps = np.rint(intervals_in_steps)
    is_even = steps.min() >= 1 and (np.abs(intervals_in_steps - steps) <= _JITTER).all()
    return bool(is_even and steps.sum() <= _SPARSEST * len(steps) + _SPARE_STEPS)


def _intervals(unit: str, times: ndarray) -> ndarray:
    """From each time to the next, in a `Step`'s unit."""
    if unit == "number":
        return np.diff(times)
    if unit == "weekday":
        days = times.astype("M8[D]")
        return np.diff(np.busday_count(days[0], days))
    if unit == "month":
        times = times.astype("M8[M]")
    return np.diff(times.astype(np.int64))


def _find_unit(series: Sequence[ndarray]) -> str:
    if series[0].dtype.kind != "M":
        return "number"
    days_apart = np.concatenate([np.diff(times) for times in series]).astype(float) / DAY
    if _is_monthly(series, days_apart):
        return "month"
    if _skips_weekends(series, days_apart):
        return "weekday"
    return "microsecond"


def _is_monthly(series: Sequence[ndarray], days_apart: ndarray) -> bool:
    if days_apart.min() < _SHORTEST_MONTH_DAYS:
        return False
    is_constant = len(days_apart) > 1 and (days_apart == days_apart[0]).all()
    if is_constant and days_apart[0] % 7 == 0:
        return False  # every four weeks, say
    months_apart = np.concatenate([_intervals("month", times) for times in series])
    drift = np.abs(days_apart - _MEAN_MONTH_DAYS * months_apart)
    return bool(months_apart.min() >= 1 and (drift < _MONTH_JITTER_DAYS).all())


def _skips_weekends(series: Sequence[ndarray], days_apart: ndarray) -> bool:
    """Daily times that pass at least one weekend, and never fall on one."""
    is_daily = days_apart.min() == 1 and not (days_apart % 1).any()
    if not is_daily or days_apart.max() < _FRIDAY_TO_MONDAY_DAYS:
        return False
    days = [times.astype("M8[D]") for times in series]
    mondays = [dates - days_since_monday(dates) for dates in days]
    passes_weekend = any(weeks[0] != weeks[-1] for weeks in mondays)
    return passes_weekend and bool(np.is_busday(np.concatenate(days)).all())


def _last_days(months: ndarray) -> ndarray:
    return (months + 1).astype("M8[D]") - 1


def _are_month_ends(times: ndarray) -> bool:
    return bool((times.astype("M8[D]") == _last_days(times.astype("M8[M]"))).all())


def _months_later(days: ndarray, counts: ndarray, at_month_end: bool) -> ndarray:
    """The same day of a later month, or its last if it is too short or the series keeps to ends."""
    start_months = days.astype("M8[M]")
    months = start_months + counts
    if at_month_end:
        return _last_days(months)
    same_day = months.astype("M8[D]") + (days - start_months)
    return np.minimum(same_day, _last_days(months))
