"""Find the columns that say when each row of a table was observed."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres.data._reader.cells import date_spelling, names, samples
from diagres.data._reader.times import calendar, dates, numeric

if TYPE_CHECKING:
    from pandas import DataFrame, Series

Kinds = dict[int, str]  # the columns to search, each with the `names.kind` of its name

_YEARS = (1, 2500)  # wide, as the column's name already says that it holds years
_PART_RANGES = {"quarter": 4, "month": 12, "week": 53, "day": 366, "minute": 59, "second": 59}
_NEXT_PART = {"month": "day", "day": "hour", "hour": "minute", "minute": "second"}
_CLOCK_PARTS = {"hour": calendar.HOUR, "minute": calendar.MINUTE, "second": calendar.SECOND}
_MONTH_ENDS = (28, 31)
_MIN_EVEN_TIMES = 3  # any two are evenly spaced


class Timing(NamedTuple):
    columns: list[int]
    times: np.ndarray  # numbers or datetime64[us]; NaN or NaT where a row has none
    zone: str | None = None  # of the times, which are then in UTC


def find_time(
    frame: "DataFrame",
    header: list[str],
    given: list[int],
    dayfirst: bool | None,
    has_header: bool,
    yearfirst: bool | None = None,
) -> Timing | None:
    """Take the ``given`` columns; else dates, parts of dates, or a column that is named as time."""
    searched = given or list(frame)[: names.KEY_COLUMNS]
    kinds = {column: names.kind(header[column]) for column in searched}
    parts = _given_parts(frame, kinds) if len(given) > 1 else _named_parts(frame, kinds)
    timing = (
        _from_dates(frame, kinds, dayfirst, yearfirst)
        or _from_year_column(frame, kinds, parts, bool(given))
        or _from_numbers(frame, kinds, bool(given), has_header)
    )
    if timing is not None:
        timing = _with_clock(frame, parts, timing, bool(given))
    for column in given:
        if timing is None:
            raise ValueError(
                f"column {header[column]!r} holds neither dates nor numbers, so it cannot be time"
            )
        if column not in timing.columns:
            raise ValueError(
                f"column {header[column] or column!r} cannot be used as a part of the time; give "
                "a date or a year first, and then its parts down to the hour, minute and second"
            )
    return timing


def _named_parts(frame: "DataFrame", kinds: Kinds) -> dict[str, int]:
    """The column for each part of a time. One with a short name must have fitting values."""
    parts: dict[str, int] = {}
    for column, kind in kinds.items():
        part = "minute" if kind == "mm" and "hour" in parts else names.PARTS.get(kind)
        if part is None or part in parts:
            continue
        if part != kind and part in _PART_RANGES:
            read = _read_months if part == "month" else numeric.read_numbers
            above_any_total = frame[column].iloc[: max(1, len(frame) - 1)]
            if not numeric.are_whole_within(read(above_any_total), 0, _PART_RANGES[part]):
                continue
        parts[part] = column
    return parts


def _given_parts(frame: "DataFrame", kinds: Kinds) -> dict[str, int]:
    """The user's columns, among which one with an unknown name is the next finer part."""
    named = {column: part for part, column in _named_parts(frame, kinds).items()}
    parts = {}
    part = ""
    for column in kinds:
        if column in named:
            part = named[column]
        elif samples.holds_dates(frame[column]):
            part = "day"
            continue
        else:
            part = _next_part(part, numeric.read_numbers(frame[column]))
        parts[part] = column
    return parts


def _next_part(previous: str, numbers: np.ndarray) -> str:
    if not previous:
        return "year" if numeric.are_whole_within(numbers, *_YEARS) else "day"
    if previous != "year":
        return _NEXT_PART.get(previous, "unknown")
    # A year is divided in several ways, which the highest number tells apart.
    highest = np.fmax.reduce(numbers)
    by_count = {4: "quarter", 52: "week", 53: "week", 365: "day", 366: "day"}
    return by_count.get(highest, "unknown" if highest > _PART_RANGES["month"] else "month")


def _from_dates(
    frame: "DataFrame", kinds: Kinds, dayfirst: bool | None, yearfirst: bool | None
) -> Timing | None:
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
    times = dates.parse(cells, dayfirst, yearfirst)
    return None if times is None else Timing(used, times, dates.find_zone(cells, times))


def _holds_clocks(column: "Series") -> bool:
    """Times of day. Those with points must include one that is no date, such as 18.00.00."""
    cells = samples.sample(column.iloc[: samples.HEAD_ROWS])
    if not date_spelling.DOTTED_CLOCK.fullmatch(cells[0]):
        return date_spelling.CLOCK.fullmatch(cells[0]) is not None
    middles = [cell.split(".")[1] for cell in cells if date_spelling.DOTTED_CLOCK.fullmatch(cell)]
    return any(not 1 <= int(middle) <= _PART_RANGES["month"] for middle in middles)


def _from_year_column(
    frame: "DataFrame", kinds: Kinds, parts: dict[str, int], is_given: bool
) -> Timing | None:
    """Years, refined by the columns for the month, the quarter, the week or the day."""
    if "year" not in parts or len(frame.columns) == 1:
        return None  # an only column holds the values, whatever its name
    years = numeric.read_numbers(frame[parts["year"]])
    if kinds[parts["year"]] == "yy" and numeric.are_whole_within(years, 0, 99):
        full = dates.full_years({int(year) for year in np.unique(years[years >= 0])})
        years = np.array([full.get(year, np.nan) for year in years.tolist()])
    if not numeric.are_whole_within(years, *_YEARS):
        return None
    yearly = Timing([parts["year"]], years)
    part = next((part for part in ("month", "quarter", "week", "day") if part in parts), None)
    if part is None:
        return yearly
    cells = frame[parts[part]]
    used = [parts["year"], parts[part]]
    if not is_given and _is_measured(numeric.read_numbers(cells), years):
        return yearly
    if part == "week":
        return Timing(used, _mondays(years, numeric.read_numbers(cells)))
    if part == "day":
        new_year = numeric.from_parts(years, 1, 1)
        return Timing(used, _days_later(new_year, numeric.read_numbers(cells) - 1))

    months = _read_months(cells) if part == "month" else _first_months_of_quarters(cells)
    monthly = Timing(used, numeric.from_parts(years, months, 1))
    if "day" not in parts:
        return monthly
    days = numeric.read_numbers(frame[parts["day"]])
    is_needed = is_given or numeric.are_whole_within(days, *_MONTH_ENDS)
    if not is_needed and _is_measured(days, monthly.times):
        return monthly
    return Timing([*used, parts["day"]], numeric.from_parts(years, months, days))


def _is_measured(numbers: np.ndarray, times: np.ndarray) -> bool:
    """Whether a column varies beside times that are whole without it, like the hours worked."""
    ordered = np.sort(times[~np.isnan(times)])
    if len(ordered) < _MIN_EVEN_TIMES or (ordered[1:] == ordered[:-1]).any():
        return False
    varies = np.fmin.reduce(numbers) < np.fmax.reduce(numbers)
    return bool(varies) and calendar.is_regular(ordered)


def _read_months(column: "Series") -> np.ndarray:
    """Each may be a number or a name."""
    codes, distinct = column.factorize(use_na_sentinel=False)
    by_name = [date_spelling.month_number(str(cell)) or np.nan for cell in distinct]
    return np.fmax(numeric.read_numbers(column), np.array(by_name)[codes])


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
        if is_given or kind in names.TIME_NAMES or (not has_header and column == 0):
            is_time = is_given or kind in names.DATES - {"period"}
            times = numeric.as_times(numeric.read_numbers(frame[column]), kind, is_time, has_header)
            if times is not None:
                return Timing([column], times)
    return None


def _with_clock(
    frame: "DataFrame", parts: dict[str, int], timing: Timing, is_given: bool
) -> Timing:
    """Add the hours, minutes and seconds that have columns of their own to whole days."""
    if "hour" not in parts or not calendar.are_whole_days(timing.times):
        return timing
    for part, microseconds in _CLOCK_PARTS.items():
        if part not in parts or parts[part] in timing.columns:
            break
        numbers = numeric.read_numbers(frame[parts[part]])
        numbers[np.isnat(timing.times)] = np.nan  # a row of totals may sum the hours too
        counts = numeric.as_clock(numbers) if part == "hour" else numbers
        if counts is None or not numeric.are_within(counts, 0, 60):
            break
        if not is_given and _is_measured(counts, timing.times):
            break
        times = timing.times + (counts * microseconds).round().astype("m8[us]")
        timing = Timing([*timing.columns, parts[part]], times)
    return timing
