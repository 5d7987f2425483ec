"""The regular grid that a series' times lie on: which are absent, and which come next.

Times are NumPy arrays, of numbers or of ``datetime64[us]``, and strictly increasing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

_DAY = 86_400e6  # in microseconds
_JITTER = 0.1  # of a step
_SPARSEST = 4  # grid points for each time; beyond this the times are not a grid with gaps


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
        if self.unit == "microsecond" and self.size < _DAY:
            return next((int(n) for n in (_DAY / self.size,) if n % 1 == 0 and n <= 288), None)
        return {_DAY: 7, 7 * _DAY: 52}.get(self.size) if self.unit == "microsecond" else None

    def ticks(self, times: ndarray) -> ndarray:
        """How many steps each time lies after the first."""
        steps = np.rint(np.diff(_counted(self.unit, times)) / self.size)
        return np.concatenate([[0], steps.cumsum()]).astype(int)

    def after(self, times: ndarray, starts: ndarray, counts: ndarray) -> ndarray:
        """The times that lie ``counts`` steps after ``starts``, which are among ``times``."""
        if self.unit == "number":
            return starts + (counts * self.size).astype(np.result_type(times, int))
        if self.unit == "microsecond":
            return starts + (counts * self.size).astype("m8[us]")
        days = starts.astype("M8[D]")
        if self.unit == "weekday":
            return np.busday_offset(days, counts) + (starts - days)
        months = starts.astype("M8[M]") + counts * int(self.size)
        ends, own = (months + 1).astype("M8[D]") - 1, times.astype("M8[D]")
        if ((own + 1).astype("M8[M]") != own.astype("M8[M]")).all():
            return ends + (starts - days)
        same_day = months.astype("M8[D]") + (days - days.astype("M8[M]"))
        return np.minimum(same_day, ends) + (starts - days)

    def following(self, times: ndarray, count: int) -> ndarray:
        return self.after(times, times[-1:], np.arange(1, count + 1))

    def completed(self, times: ndarray) -> ndarray:
        """The times, with those that are absent between them."""
        ticks = self.ticks(times)
        every = np.arange(ticks[-1] + 1)
        before = np.searchsorted(ticks, every, "right") - 1
        return np.where(
            ticks[before] == every,
            times[before],
            self.after(times, times[before], every - ticks[before]),
        )


def find_step(series: Sequence[ndarray]) -> Step | None:
    """The step that all the series share, or None if their times are irregular or too few."""
    series = [times for times in series if len(times) > 1]
    if not series:
        return None
    unit = _unit(series)
    gaps = np.concatenate([np.diff(_counted(unit, times)) for times in series])
    for size in (np.quantile(gaps, 0.5, method="lower"), gaps.min()):
        steps = np.rint(gaps / size)
        is_even = steps.min() >= 1 and (np.abs(gaps / size - steps) <= _JITTER).all()
        if is_even and steps.sum() <= _SPARSEST * len(gaps) + 10:
            return Step(unit, float(size))
    return None


def count_absent(step: Step, series: Sequence[ndarray]) -> int:
    return sum(int(step.ticks(times)[-1]) + 1 - len(times) for times in series)


def _unit(series: Sequence[ndarray]) -> str:
    if series[0].dtype.kind != "M":
        return "number"
    gaps = np.concatenate([np.diff(times) for times in series]).astype(float) / _DAY
    is_weekly = (gaps == gaps[0]).all() and gaps[0] % 7 == 0 and len(gaps) > 1
    if gaps.min() >= 25 and not is_weekly:
        months = np.concatenate([np.diff(_counted("month", times)) for times in series])
        if months.min() >= 1 and (np.abs(gaps - 30.44 * months) < 6).all():
            return "month"
    if gaps.min() == 1 and gaps.max() >= 3 and not (gaps % 1).any():
        days = np.concatenate(series).astype("M8[D]")
        weeks = np.concatenate(
            [np.diff((times.astype("M8[D]").astype(int) + 3) // 7) for times in series]
        )
        if np.is_busday(days).all() and weeks.any():
            return "weekday"
    return "microsecond"


def _counted(unit: str, times: ndarray) -> ndarray:
    if unit == "weekday":
        days = times.astype("M8[D]")
        return np.busday_count(days[0], days)
    return (
        times
        if unit == "number"
        else times.astype("M8[M]" if unit == "month" else times.dtype).astype(np.int64)
    )
