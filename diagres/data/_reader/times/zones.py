"""Time zones. Times that have one are kept in UTC, beside the zone's name as pandas takes it."""

import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy import ndarray

from diagres import _checks
from diagres.data._reader.times import calendar

if TYPE_CHECKING:
    from pandas import Index

# One zone for each common rule of summer time, for files that give only their changing offsets.
_SUMMER_TIME_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/Halifax", "America/New_York"),
    *("America/Chicago", "America/Denver", "America/Los_Angeles", "America/Anchorage"),
    *("America/Santiago", "Australia/Adelaide", "Australia/Sydney", "Pacific/Auckland"),
)


def name_of(index: "Index") -> str:
    """The name of an index's zone. One that has no name is known by its latest offset."""
    zone = index.tz
    if key := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, or pytz
        return str(key)
    if path := getattr(zone, "_filename", None):  # dateutil
        return f"dateutil/{path.rpartition('zoneinfo/')[2]}"
    return _name_of_offset(index.max().utcoffset().total_seconds())


def with_offsets(times: ndarray, offsets: ndarray) -> str:
    """A zone that has these offsets at these times, in seconds; or else the last offset."""
    for zone in _SUMMER_TIME_ZONES if np.ptp(offsets) else ():
        if ((to_clock(times, zone) - times) / np.timedelta64(1, "s") == offsets).all():
            return zone
    return _name_of_offset(offsets[-1])


def _name_of_offset(seconds: float) -> str:
    return str(datetime.timezone(datetime.timedelta(seconds=seconds)))


def as_index(times: ndarray, zone: str | None) -> "Index":
    index = _checks.import_extra("pandas", "data").Index(times)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def to_clock(times: ndarray, zone: str | None) -> ndarray:
    """What the clocks of a zone showed at these times."""
    return as_index(times, zone).tz_localize(None).to_numpy("M8[us]") if zone else times


def from_clock(times: ndarray, zone: str | None) -> ndarray:
    """Of an hour that comes twice, take the first; for one that is skipped, the next."""
    if not zone:
        return times
    is_summer = np.ones(len(times), bool)
    index = as_index(times, None).tz_localize(zone, is_summer, nonexistent="shift_forward")
    return index.tz_convert(None).to_numpy("M8[us]", copy=True)


def find_step(series: Sequence[ndarray], zones: Sequence[str | None]) -> calendar.Step | None:
    """Count in UTC or by the local clock, whichever spaces the times more evenly.

    Where both do, hours that never pause go on in UTC, and days and opening hours by the clock.
    """
    step = calendar.find_step(series)
    if not any(zones):
        return step
    by_clock = [to_clock(times, zone) for times, zone in zip(series, zones, strict=True)]
    if any((times[1:] <= times[:-1]).any() for times in by_clock):
        return step
    local = calendar.find_step(by_clock)
    if local is None:
        return step
    lead = _distinct_intervals(series) - _distinct_intervals(by_clock)
    never_pauses = local.unit == "microsecond" and local.size < calendar.DAY and not local.slots
    if step and (lead < 0 or (lead == 0 and never_pauses)):
        return step
    return local._replace(is_local=True)


class Grid(NamedTuple):
    """A step in a zone. Its methods are those of `calendar.Step`, for times in UTC."""

    step: calendar.Step
    zone: str | None

    def ticks(self, times: ndarray) -> ndarray:
        return self.step.ticks(to_clock(times, self._clock))

    def is_open(self, times: ndarray) -> bool:
        return self.step.is_open(to_clock(times, self._clock))

    def count_absent(self, times: ndarray) -> int:
        return int(self.ticks(times)[-1]) + 1 - len(times)

    def following(self, times: ndarray, count: int) -> ndarray:
        return from_clock(self.step.following(to_clock(times, self._clock), count), self._clock)

    def completed(self, times: ndarray) -> ndarray:
        result = from_clock(self.step.completed(to_clock(times, self._clock)), self._clock)
        result[self.ticks(times)] = times  # the clock alone is in doubt when it is put back
        return result

    @property
    def _clock(self) -> str | None:
        return self.zone if self.step.is_local else None


def _distinct_intervals(series: Sequence[ndarray]) -> int:
    return len(np.unique(np.concatenate([np.diff(times) for times in series])))
