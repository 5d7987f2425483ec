"""The regular grid that a series' times lie on: which are absent, and which come next.

Times are NumPy arrays, of numbers or of ``datetime64[us]``, and strictly increasing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from diagres.data._reader.times import timetable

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
# A timetable can be drawn around almost any times, so a sparse one must be kept well.
_SPARSEST_TIMETABLE = 100  # steps for each interval: two hours a week are still found
_MAX_ABSENT_SHARE = 0.5  # of the intervals
_TIMES_FOR_EACH_ABSENT = 10  # with more absent than one in ten, a grid is no evidence of a reading

_MEAN_MONTH_DAYS = 30.44
_MONTH_JITTER_DAYS = 6  # months differ in length, and their last working day moves with weekends
_SHORTEST_MONTH_DAYS = 25  # February, less a weekend and a holiday
_EPOCH_WEEKDAY = 3  # 1 January 1970 was a Thursday
_LONGEST_DAILY_SEASON = 288  # steps of five minutes; finer data seldom spans enough days to show it


class Step(NamedTuple):
    unit: str  # "month", "microsecond" or "number"; "weekday" is days with the slots of work
    size: float
    slots: tuple[int, ...] = ()  # the steps of the week that occur, from Monday; empty for all
    is_local: bool = False  # it counts by the clock of the times' zone, not in UTC

    @property
    def periods(self) -> tuple[int, ...]:
        """The steps in each usual season, the shortest first. Empty if the data must tell."""
        if self.unit == "month":
            return (12 // int(self.size) if 12 % self.size == 0 else 1,)
        if self.unit == "number":
            return ()
        if self.size == WEEK:
            return (52,)
        size, slots = self._timetable
        if DAY % size or DAY / size > _LONGEST_DAILY_SEASON:
            return ()
        steps_a_day = int(DAY / size)
        open_slots = slots if len(slots) else np.arange(7 * steps_a_day)
        day_lengths = set(np.bincount(open_slots // steps_a_day).tolist()) - {0}
        daily = day_lengths - {1} if len(day_lengths) == 1 else set()
        return tuple(sorted(daily | {len(open_slots)}))

    @property
    def period(self) -> int | None:
        return self.periods[0] if self.periods else None

    def ticks(self, times: ndarray) -> ndarray:
        """How many steps each time lies after the first."""
        size, slots = self._timetable
        if len(slots):
            ranks = timetable.ranks(_steps_since_monday(times, size), slots, int(WEEK / size))
            return ranks - ranks[0]
        steps = np.rint(_intervals(self.unit, times) / size)
        return np.concatenate([[0], steps.cumsum()]).astype(int)

    def after(self, times: ndarray, starts: ndarray, counts: ndarray) -> ndarray:
        """The times that lie ``counts`` steps after ``starts``, which are among ``times``."""
        if self.unit == "number":
            return starts + (counts * self.size).astype(np.result_type(times, int))
        if self.unit == "month":
            days = starts.astype("M8[D]")
            later = _months_later(days, counts * int(self.size), _are_month_ends(times))
            return later + (starts - days)
        size, slots = self._timetable
        if len(slots):  # count the closed steps on the way too
            first = _steps_since_monday(starts, size)
            ranks = timetable.ranks(first, slots, int(WEEK / size))
            counts = timetable.counts_at(ranks + counts, slots, int(WEEK / size)) - first
        return starts + (counts * size).astype("m8[us]")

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

    def narrows(self, other: "Step") -> bool:
        """Whether it is a timetable for steps of the other's size."""
        size, slots = self._timetable
        is_dated = other.unit in ("microsecond", "weekday")
        return len(slots) > 0 and is_dated and size == other._timetable[0]

    def is_open(self, times: ndarray) -> bool:
        """Whether all the times lie in the slots of its timetable."""
        size, slots = self._timetable
        return bool(np.isin(_steps_since_monday(times, size) % int(WEEK / size), slots).all())

    @property
    def _timetable(self) -> tuple[float, ndarray]:
        """The size and the slots, with working days spelt out."""
        if self.unit == "weekday":
            return DAY, np.array(timetable.WORKING_DAYS)
        return self.size, np.array(self.slots, int)


def find_step(series: Sequence[ndarray]) -> Step | None:
    """The step that all the series share, or None if their times are irregular or too few."""
    series = [times for times in series if len(times) > 1]
    if not series:
        return None
    unit = _find_unit(series)
    intervals = np.concatenate([_intervals(unit, times) for times in series])
    # The median withstands jitter. The shortest is right when most intervals hold absent times.
    sizes = [float(np.quantile(intervals, 0.5, method="lower")), float(intervals.min())]
    for size in dict.fromkeys(sizes):
        if step := _grid(Step(unit, size), intervals, series):
            return step
    if unit == "microsecond" and DAY < intervals.min() < WEEK:  # Monday, Wednesday and Friday, say
        step = _grid(Step(unit, DAY), intervals, series)
        return step if step and _keeps_timetable(step, series) else None
    return None


def count_absent(step: Step, series: Sequence[ndarray]) -> int:
    """How many points of the grid have no time, between each series' first and last."""
    return sum(int(step.ticks(times)[-1]) + 1 - len(times) for times in series)


def are_whole_days(times: ndarray) -> bool:
    return times.dtype.kind == "M" and not (times > times.astype("M8[D]")).any()


def is_ordered(times: ndarray) -> bool:
    """Whether any times only rise or only fall, which is quicker to see than that all differ."""
    return bool((times[1:] > times[:-1]).all() or (times[1:] < times[:-1]).all())


def is_regular(times: ndarray) -> bool:
    """Whether they lie on a grid, with few absent."""
    step = find_step([times])
    return step is not None and count_absent(step, [times]) <= len(times) // _TIMES_FOR_EACH_ABSENT


def stops_before(times: ndarray, last: ndarray) -> bool:
    """Whether a series had room for another time, up to the ``last`` time of other series."""
    if times[-1] == last or len(times) == 1:
        return bool(times[-1] < last)
    return bool((last - times[-1]) / np.diff(times).min() >= 1 - _JITTER)


def days_since_monday(times: ndarray) -> ndarray:
    return (times.astype("M8[D]").astype(int) + _EPOCH_WEEKDAY) % 7


def _grid(step: Step, intervals: ndarray, series: Sequence[ndarray]) -> Step | None:
    """The step with its timetable, if the times lie on it and occupy enough of it."""
    steps = np.rint(intervals / step.size)
    if steps.min() < 1 or (np.abs(intervals / step.size - steps) > _JITTER).any():
        return None
    if step.unit == "microsecond" and 1 < steps.mean() < _SPARSEST_TIMETABLE:
        step = _with_timetable(step.size, series)
    is_dense = steps.sum() <= _SPARSEST * len(steps) + _SPARE_STEPS
    return step if is_dense or _keeps_timetable(step, series) else None


def _keeps_timetable(step: Step, series: Sequence[ndarray]) -> bool:
    intervals = sum(len(times) - 1 for times in series)
    return count_absent(step, series) < _MAX_ABSENT_SHARE * intervals


def _with_timetable(size: float, series: Sequence[ndarray]) -> Step:
    """The step of this size, less the hours and weekdays that never occur."""
    if DAY % size or size < MINUTE:
        return Step("microsecond", size)
    counts = [_steps_since_monday(times, size) for times in series]
    slots = timetable.find_slots(counts, int(DAY / size))
    if size == DAY and slots == timetable.WORKING_DAYS:
        return Step("weekday", 1.0)
    return Step("microsecond", size, slots)


def _steps_since_monday(times: ndarray, size: float) -> ndarray:
    """A time belongs to its date; or to its hour, say, even if the clock was a little early."""
    grace = _JITTER * size if size < DAY else 0
    return (times.astype(np.int64) + int(_EPOCH_WEEKDAY * DAY + grace)) // int(size)


def _intervals(unit: str, times: ndarray) -> ndarray:
    """From each time to the next, in a `Step`'s unit."""
    if unit == "number":
        return np.diff(times)
    if unit == "month":
        times = times.astype("M8[M]")
    return np.diff(times.astype(np.int64))


def _find_unit(series: Sequence[ndarray]) -> str:
    if series[0].dtype.kind != "M":
        return "number"
    days_apart = np.concatenate([np.diff(times) for times in series]).astype(float) / DAY
    return "month" if _is_monthly(series, days_apart) else "microsecond"


def _is_monthly(series: Sequence[ndarray], days_apart: ndarray) -> bool:
    if days_apart.min() < _SHORTEST_MONTH_DAYS:
        return False
    is_constant = len(days_apart) > 1 and (days_apart == days_apart[0]).all()
    if is_constant and days_apart[0] % 7 == 0:
        return False  # every four weeks, say
    months_apart = np.concatenate([_intervals("month", times) for times in series])
    drift = np.abs(days_apart - _MEAN_MONTH_DAYS * months_apart)
    return bool(months_apart.min() >= 1 and (drift < _MONTH_JITTER_DAYS).all())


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
