"""Find the columns that say when each row of a table was observed."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres.data._reader.cells import date_spelling, names, samples
from diagres.data._reader.times import calendar, dates, numeric

if TYPE_CHECKING:
    from pandas import DataFrame, Series

Kinds = dict[int, str]  # the columns to search, each with the `names.kind` of its name

_TIME_NAMES = names.DATES | names.TIMES | names.CALENDAR | names.YEARS
_YEARS = (1, 2500)  # wide, as the column's name already says that it holds years
_CLOCK_PARTS = {"hour": calendar.HOUR, "minute": calendar.MINUTE}


class Timing(NamedTuple):
    columns: list[int]
    times: np.ndarray  # numbers or datetime64[us]; NaN or NaT where a row has none


def find_time(
    frame: "DataFrame", header: list[str], given: list[int], dayfirst: bool | None, has_header: bool
) -> Timing | None:
    """Take the ``given`` columns; else dates, parts of dates, or a column that is named as time."""
    searched = given or list(frame)[: names.KEY_COLUMNS]
    kinds = {column: names.kind(header[column]) for column in searched}
    timing = (
        _from_dates(frame, kinds, dayfirst)
        or _from_year_column(frame, kinds)
        or _from_numbers(frame, kinds, bool(given), has_header)
    )
    if timing is not None:
        return _with_hours(frame, kinds, timing)
    if given:
        raise ValueError(
            f"column {header[given[0]]!r} holds neither dates nor numbers, so it cannot be time"
        )
    return None


def _from_dates(frame: "DataFrame", kinds: Kinds, dayfirst: bool | None) -> Timing | None:
    """A column of spelt dates, joined with a column of clock times if it has none itself."""
    dated = [column for column in kinds if samples.holds_dates(frame[column])]
    clock_columns = [column for column in dated if _holds_clocks(frame[column])]
    day_columns = [column for column in dated if column not in clock_columns]
    if not day_columns:
        return None
    named = [column for column in day_columns if kinds[column] in names.DATES | names.TIMES]
    used = [min(named or day_columns)]
    cells = frame[used[0]].to_numpy(object)
    if clock_columns and not any(":" in cell for cell in cells[: samples.HEAD_ROWS]):
        used.append(clock_columns[0])
        cells = cells + " " + frame[clock_columns[0]].to_numpy(object)
    times = dates.parse(cells, dayfirst)
    return None if times is None else Timing(used, times)


def _holds_clocks(column: "Series") -> bool:
    first_cell = samples.sample(column.iloc[: samples.HEAD_ROWS])[0]
    return date_spelling.CLOCK.fullmatch(first_cell) is not None


def _from_year_column(frame: "DataFrame", kinds: Kinds) -> Timing | None:
    if len(frame.columns) == 1:
        return None  # an only column holds the values, whatever its name
    for column, kind in kinds.items():
        if kind in names.YEARS:
            years = numeric.read_numbers(frame[column])
            if numeric.are_whole_within(years, *_YEARS):
                return _with_parts_of_year(frame, kinds, Timing([column], years))
    return None


def _with_parts_of_year(frame: "DataFrame", kinds: Kinds, yearly: Timing) -> Timing:
    """Refine years by the columns for the month, the quarter, the week or the day."""
    columns = {kind: column for column, kind in kinds.items()}
    part = next((kind for kind in ("month", "quarter", "week", "day") if kind in columns), None)
    if part is None:
        return yearly
    years = yearly.times
    cells = frame[columns[part]]
    used = [*yearly.columns, columns[part]]
    if part == "week":
        return Timing(used, _mondays(years, numeric.read_numbers(cells)))
    if part == "day":
        new_year = numeric.from_parts(years, 1, 1)
        return Timing(used, _days_later(new_year, numeric.read_numbers(cells) - 1))

    months = _read_months(cells) if part == "month" else _first_months_of_quarters(cells)
    if "day" not in columns:
        return Timing(used, numeric.from_parts(years, months, 1))
    days = numeric.read_numbers(frame[columns["day"]])
    return Timing([*used, columns["day"]], numeric.from_parts(years, months, days))


def _read_months(column: "Series") -> np.ndarray:
    """Each may be a number or a name."""
    by_name = samples.spelt(column).map(lambda cell: date_spelling.month_number(cell) or np.nan)
    return np.fmax(numeric.read_numbers(column), by_name.to_numpy(float))


def _first_months_of_quarters(column: "Series") -> np.ndarray:
    quarters = numeric.read_numbers(samples.spelt(column).str.lstrip("Qq"))
    return 3 * quarters - 2


def _mondays(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """The first ISO week of a year is the one with 4 January."""
    fourth = numeric.from_parts(years, 1, 4)
    return _days_later(fourth, 7 * (weeks - 1) - calendar.days_since_monday(fourth))


def _days_later(times: np.ndarray, days: np.ndarray) -> np.ndarray:
    return times + (days * calendar.DAY).astype("m8[us]")


def _from_numbers(
    frame: "DataFrame", kinds: Kinds, is_given: bool, has_header: bool
) -> Timing | None:
    """The first column of numbers that is named as time, or is first in a file with no names."""
    if len(kinds) == 1 and not is_given:
        return None  # an only column holds the values, whatever its name
    for column, kind in kinds.items():
        if is_given or kind in _TIME_NAMES or (not has_header and column == 0):
            is_time = is_given or kind in names.DATES
            times = numeric.as_times(numeric.read_numbers(frame[column]), kind, is_time, has_header)
            if times is not None:
                return Timing([column], times)
    return None


def _with_hours(frame: "DataFrame", kinds: Kinds, timing: Timing) -> Timing:
    """Add the hours and minutes that have columns of their own to whole days."""
    parts = {column: _CLOCK_PARTS[kind] for column, kind in kinds.items() if kind in _CLOCK_PARTS}
    if not parts or not _are_whole_days(timing.times):
        return timing
    for column, microseconds in parts.items():
        counts = numeric.read_numbers(frame[column])
        if numeric.are_whole_within(counts, 0, 59):
            times = timing.times + (counts * microseconds).astype("m8[us]")
            timing = Timing([*timing.columns, column], times)
    return timing


def _are_whole_days(times: np.ndarray) -> bool:
    return times.dtype.kind == "M" and not (times > times.astype("M8[D]")).any()
