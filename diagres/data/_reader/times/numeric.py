"""Times that are written as numbers: 20240131, Unix time, years, or a plain count.

Numbers are float arrays, with NaN where a row has none.
"""

from typing import TYPE_CHECKING

import numpy as np

from diagres.data._reader.cells import names, samples
from diagres.data._reader.cells.numbers import to_numbers
from diagres.data._reader.times import calendar

if TYPE_CHECKING:
    from pandas import Series

# Each range is wide enough for real records, and narrow enough to leave out most counters.
_PACKED_MONTHS = (1000_01, 2500_12 + 31)  # what lies past December is refused as no date
_PACKED_DAYS = (1000_01_00, 2500_12_31)
_UNIX_SECONDS = (3e8, 4e9)  # from 1979 to 2096
_UNNAMED_YEARS = (1600, 2100)
_MIN_UNNAMED_YEARS = 3  # two values can be consecutive by chance


def read_numbers(column: "Series") -> np.ndarray:
    """A column's numbers, with NaN for whatever else it holds."""
    has_comma = "," in "".join(samples.spelt(column.iloc[: samples.HEAD_ROWS]))
    numbers = to_numbers(column, "," if has_comma else ".")
    return np.where(numbers.is_bad, np.nan, numbers.values)


def are_within(numbers: np.ndarray, low: float, high: float) -> bool:
    """Whether most rows have a number, and all of these lie in the range."""
    present = numbers[~np.isnan(numbers)]
    return len(present) > len(numbers) / 2 and bool(((present >= low) & (present <= high)).all())


def are_whole_within(numbers: np.ndarray, low: float, high: float) -> bool:
    return are_within(numbers, low, high) and not (numbers % 1 > 0).any()


def from_parts(year: np.ndarray, month: np.ndarray | float, day: np.ndarray | float) -> np.ndarray:
    """``datetime64[us]``, with NaT where a part is missing or the day does not exist."""
    is_missing = np.isnan(year + month + day) | (month < 1) | (month > 12)
    months_since_epoch = np.where(is_missing, 0, (year - 1970) * 12 + month - 1)
    months = months_since_epoch.astype(int).astype("M8[M]")
    days = months.astype("M8[D]") + np.where(is_missing, 0, day - 1).astype(int)
    is_missing |= days.astype("M8[M]") != months  # 30 February has run over into March
    return np.where(is_missing, np.datetime64("NaT"), days).astype("M8[us]")


def as_times(numbers: np.ndarray, kind: str, is_time: bool, has_header: bool) -> np.ndarray | None:
    """The times that a column's numbers stand for, or None if they do not look like times.

    Args:
        kind: of the column's name.
        is_time: whether that name, or the user, leaves no doubt that the column is the time.
    """
    if not are_within(numbers, -np.inf, np.inf):
        return None
    if has_header and (times := _from_packed_digits(numbers)) is not None:
        return times
    if kind in names.DATES | {"time"} and (times := _from_unix_time(numbers)) is not None:
        return times
    if is_time:
        return numbers
    if kind == "period":  # which may as well be that of a wave
        is_whole = are_whole_within(numbers, -np.inf, np.inf)
        return numbers if advances(numbers) or (is_whole and _orders_rows(numbers, "t")) else None
    looks_like_time = _orders_rows(numbers, kind) if has_header else _are_years(numbers)
    return numbers if looks_like_time else None


def as_clock(numbers: np.ndarray) -> np.ndarray | None:
    """Hours since midnight, from 9, 9.5, 9.30 or 930. None if they are no times of day."""
    if are_whole_within(numbers, 0, 24):
        return numbers
    if are_within(numbers, 0, 24):
        hundredths = (100 * numbers).round(6)
        has_minutes = not (hundredths % 100 >= 60).any() and (hundredths % 50 > 0).any()
        if not has_minutes:
            return numbers
        numbers = hundredths
    hours, minutes = np.divmod(numbers, 100)
    is_clock = are_whole_within(numbers, 0, 2400) and are_within(minutes, 0, 59)
    return hours + minutes / 60 if is_clock and np.nanmax(hours) else None


def advances(numbers: np.ndarray) -> bool:
    """Whether most changes from row to row are the same, as in a count that may start again."""
    changes = np.diff(numbers).round(6)
    _, counts = np.unique(changes[np.abs(changes) > 0], return_counts=True)
    return bool(counts.max(initial=0) > counts.sum() / 2)


def _from_packed_digits(numbers: np.ndarray) -> np.ndarray | None:
    """20240131 or 202401, if every one of them is a real date."""
    if are_whole_within(numbers, *_PACKED_DAYS):
        year_and_month, day = np.divmod(numbers, 100)
    elif are_whole_within(numbers, *_PACKED_MONTHS):
        year_and_month = numbers
        day = np.ones_like(numbers)
    else:
        return None
    year, month = np.divmod(year_and_month, 100)
    times = from_parts(year, month, day)
    return times if np.array_equal(np.isnat(times), np.isnan(numbers)) else None


def _from_unix_time(numbers: np.ndarray) -> np.ndarray | None:
    """Seconds or milliseconds since 1970."""
    earliest, latest = _UNIX_SECONDS
    for ticks_a_second in (1, 1000):
        if are_within(numbers, earliest * ticks_a_second, latest * ticks_a_second):
            microseconds = numbers * (calendar.SECOND / ticks_a_second)
            return np.datetime64(0, "us") + microseconds.round().astype("m8[us]")
    return None


def _are_years(numbers: np.ndarray) -> bool:
    """With no name to go by, only consecutive years count, upwards or downwards."""
    years = numbers[~np.isnan(numbers)]
    if len(years) < _MIN_UNNAMED_YEARS or not are_whole_within(numbers, *_UNNAMED_YEARS):
        return False
    steps = np.diff(years)
    return bool((steps == 1).all() or (steps == -1).all())


def _orders_rows(numbers: np.ndarray, kind: str) -> bool:
    """A column called "time" or "hour" may as well be a measurement, or go round and round."""
    present = numbers[~np.isnan(numbers)]
    if calendar.is_ordered(present):
        return True
    # Stacked series, or shuffled rows, have each point of one grid equally often.
    distinct, counts = np.unique(present, return_counts=True)
    is_grid = kind in names.TIMES and calendar.find_step([distinct]) is not None
    return is_grid and bool((counts == counts[0]).all())
