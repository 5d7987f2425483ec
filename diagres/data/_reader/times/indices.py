"""Recognise the columns that only number the rows, or say their time again.

A name alone never settles it: "day", "period", "index" and "T" name measurements too.
"""

import numpy as np

from diagres.data._reader.cells import names
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.times import numeric, zones
from diagres.data._reader.times.columns import Timing

DATE_PARTS = names.CALENDAR | names.YEARS | names.DATES
_CLOCKS = {"time", "timestamp", "datetime"}  # these agree with the time if they rise at all
COUNTERS = names.COUNTERS | _CLOCKS | {"step", "t"}
_UNNAMED_INDEX = ("", "index", "unnamed: 0")  # what pandas leaves behind, perhaps out of order


def is_index(sheet: Sheet, column: int, timing: Timing | None) -> bool:
    kind = names.kind(sheet.header[column])
    if not sheet.has_header or kind not in DATE_PARTS | COUNTERS:
        return False
    numbers = numeric.read_numbers(sheet.frame[column])
    is_whole = numeric.are_whole_within(numbers, 0, np.inf)
    if timing and column == 0 and kind in _UNNAMED_INDEX and is_whole:
        return True
    if _counts_rows_or_time(numbers, timing) or sheet.is_counter(column, _CLOCKS):
        return True
    runs_on = is_whole and numeric.advances(numbers)
    if kind not in DATE_PARTS:
        return kind != "t" and runs_on and sheet.is_counter(column, COUNTERS)
    if timing and timing.times.dtype.kind == "M":
        return _is_part_of(numbers, kind, timing)
    return runs_on or (is_whole and bool(np.nanmin(numbers) == np.nanmax(numbers)))


def _counts_rows_or_time(numbers: np.ndarray, timing: Timing | None) -> bool:
    """Whether they start from 0 or 1, and grow in proportion to the rows or to the time."""
    if not 0 <= numbers.min() <= 1 or not np.ptp(numbers):
        return False
    scales = [np.arange(len(numbers))]
    if timing:
        scales += [timing.times.astype(float), np.unique(timing.times, return_inverse=True)[1]]
    shares = (numbers - numbers.min()) / np.ptp(numbers)
    return any(np.allclose(shares * np.ptp(scale), scale - scale.min()) for scale in scales)


def _is_part_of(numbers: np.ndarray, kind: str, timing: Timing) -> bool:
    """Whether they are the part of each date that their name says, counted from 0 or from 1."""
    times = zones.as_index(timing.times, timing.zone)
    if kind in names.YEARS:
        years = (times.year, times.isocalendar().year)
        return any(np.ptp(numbers - np.asarray(year, float)) == 0 for year in years)
    if kind == "day":
        from_sunday = (times.day_of_week + 1) % 7
        parts = [times.day, times.day_of_year, times.day_of_week, from_sunday]
    elif kind == "week":
        parts = [times.isocalendar().week, (times.day_of_year - 1) // 7]
    elif kind in names.CALENDAR:
        parts = [getattr(times, kind)]
    else:  # a period, or the date in digits
        month = 100 * times.year + times.month
        parts = [times.year, times.quarter, times.month, month, 100 * month + times.day]
        parts.append(timing.times.astype("M8[s]").astype(float))
    offsets = (numbers - np.asarray(part, float) for part in parts)
    return any(np.ptp(offset) == 0 and abs(offset[0]) <= 1 for offset in offsets)
