"""Turn spelt dates into times. The order of day, month and year is settled for a whole column."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres import _checks
from diagres.data._reader.cells.date_spelling import DATE, MONTH, WEEKDAY, month_number
from diagres.data._reader.times import calendar, zones

if TYPE_CHECKING:
    from pandas import Index

_ISO_WITHOUT_OFFSET = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")
_CLOCK_PARTS = re.compile(
    r"(?P<digits>[\d:.,]+) ?(?P<half>[ap])?[^-+]*"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_SHORT_FIRST_YEAR = re.compile(r"(?:\d\d\D+\d\d?\D+\d\d?\.?)?")
_OFFSET = re.compile(r":\d\d.*(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)$", re.IGNORECASE)
_LEADING_WEEKDAY = re.compile(f"^{WEEKDAY}")
_MONTH_NAME = re.compile(MONTH)
_MONTH_AND_TWO_DIGITS = re.compile(rf"({MONTH})[-./ ]*\d\d")

_YEARS_AHEAD = 10  # a file may hold plans, but a two-digit year beyond these is of the last century
_MONTHS_A_YEAR = 12
_DAYS_A_MONTH = 31
_ZONE_SAMPLE_CELLS = 200  # spread over the file, so that they meet both winter and summer


class AmbiguousDatesError(ValueError):
    """Day, month and year could be in more than one order."""


class _Day(NamedTuple):
    year: int  # perhaps of two digits
    month: int
    day: int


class _Clock(NamedTuple):
    seconds: float  # since midnight
    offset: float  # from UTC, in seconds


def parse(
    cells: Sequence[str], dayfirst: bool | None = None, yearfirst: bool | None = None
) -> np.ndarray | None:
    """Return ``datetime64[us]``, with NaT for what is no date; None if the cells have no years.

    Times with an offset go to UTC, unless all are midnights.
    """
    times = _parse_iso(cells)
    if times is not None:
        return times

    # Days and times of day repeat, so each distinct one is read once.
    pandas = _checks.import_extra("pandas", "data")
    matches = [DATE.fullmatch(cell) for cell in cells]
    spelt_days = [match["day"] if match else "" for match in matches]
    spelt_clocks = [(match and match["clock"]) or "0:00" for match in matches]
    day_codes, distinct_days = pandas.factorize(np.array(spelt_days, object))
    clock_codes, distinct_clocks = pandas.factorize(np.array(spelt_clocks, object))
    days = _parse_days(distinct_days, dayfirst, yearfirst)
    if days is None:
        return None
    return days[day_codes] + _parse_clocks(distinct_clocks)[clock_codes]


def as_index(labels: "Index") -> "Index | None":
    """Dates, from an index of strings or `datetime.date`s; None if it holds something else."""
    cells = [str(label) for label in labels]
    if not cells or not all(map(DATE.fullmatch, cells)):
        return None
    times = parse(cells)
    return None if times is None else zones.as_index(times, find_zone(cells, times))


def find_zone(cells: Sequence[str], times: np.ndarray) -> str | None:
    """The zone of the cells that `parse` gave these times for, if they state their offsets."""
    rows = np.flatnonzero(~np.isnat(times))
    if not len(rows):
        return None
    rows = np.append(rows[:: len(rows) // _ZONE_SAMPLE_CELLS + 1], rows[times[rows].argmax()])
    if not _OFFSET.search(cells[int(rows[-1])]):
        return None
    matches = [DATE.fullmatch(cells[row]) for row in rows.tolist()]
    clocks = [_parse_clock(((match and match["clock"]) or "0:00").lower()) for match in matches]
    seconds, offsets = np.array(clocks).T
    are_days = not seconds.any() and (times[rows] == times[rows].astype("M8[D]")).all()
    return None if are_days else zones.with_offsets(times[rows], offsets)


def _parse_iso(cells: Sequence[str]) -> np.ndarray | None:
    """The commonest spelling, which pandas reads many times as fast. None for any other."""
    pandas = _checks.import_extra("pandas", "data")
    if _ISO_WITHOUT_OFFSET.fullmatch(cells[0]):
        with contextlib.suppress(ValueError):
            times = pandas.to_datetime(cells, format="ISO8601", cache=False)
            if times.tz is None:
                return times.to_numpy("M8[us]")
    return None


def _parse_clocks(texts: Sequence[str]) -> np.ndarray:
    """How long after the midnight of its date each time of day is, in UTC."""
    seconds, offsets = np.array([_parse_clock(text.lower()) for text in texts]).T
    if seconds.any():  # midnights alone stand for days, which an offset would only move
        seconds = seconds - offsets
    return (seconds * calendar.SECOND).round().astype("m8[us]")


def _parse_clock(text: str) -> _Clock:
    parts = _CLOCK_PARTS.match(text)
    assert parts is not None
    digits = parts["digits"].replace(",", ".")
    hours, minutes, *seconds = map(float, digits.split(":" if ":" in digits else "."))
    if parts["half"]:
        hours = hours % 12 + (12 if parts["half"] == "p" else 0)
    offset = 3600 * int(parts["hours"] or 0) + 60 * int(parts["minutes"] or 0)
    if parts["sign"] == "-":
        offset = -offset
    return _Clock(3600 * hours + 60 * minutes + sum(seconds), offset)


def _parse_days(
    spelt: Sequence[str], dayfirst: bool | None, yearfirst: bool | None
) -> np.ndarray | None:
    """Distinct days, among which "" stands for the cells that are no dates."""
    texts = [_LEADING_WEEKDAY.sub("", text.lower()) for text in spelt]
    if _lack_years([text for text in texts if text]):
        return None
    may_start_with_year = all(map(_SHORT_FIRST_YEAR.fullmatch, texts))
    if yearfirst and may_start_with_year:
        return _read_days(texts, "ymd")

    orders = ["dmy", "mdy"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    readings = {order: _read_days(texts, order) for order in orders}
    fewest = min(map(_failures, readings.values()))
    readings = {order: days for order, days in readings.items() if _failures(days) == fewest}
    if yearfirst is None and may_start_with_year:
        year_first = _read_days(texts, "ymd")
        is_open = _failures(year_first) < fewest or dayfirst is None
        if is_open and _year_comes_first(texts, year_first, list(readings.values())):
            return year_first
    return _with_likelier_day(texts, readings)


def _lack_years(texts: list[str]) -> bool:
    """Jan 30, Jan 31, Feb 01 are days of few months; Jan 24, Feb 24, Mar 24 are months."""
    if not texts:
        return True
    matches = [_MONTH_AND_TWO_DIGITS.fullmatch(text) for text in texts]
    if not all(matches):
        return False
    months = {match[1] for match in matches if match}
    return len(months) < min(12, len(texts) / 2)


def _year_comes_first(texts: list[str], year_first: np.ndarray, others: list[np.ndarray]) -> bool:
    """Weigh 24-03-01 as a day of 2024. A wrong order spreads the days of a month over years."""
    year_last = max(others, key=_is_regular)
    lead = _failures(year_last) - _failures(year_first)
    if lead < 0 or year_first.tolist() == year_last.tolist():
        return False
    if _failures(year_last) > len(texts) / 2:
        return lead > 0
    is_tighter = all(np.ptp(_distinct(year_first)) < np.ptp(_distinct(days)) for days in others)
    is_plausible = is_tighter or _bound_months(year_first)
    if lead > 0:  # or else a date is simply wrong, as 31/02/24 is
        return is_plausible
    enough = _DAYS_A_MONTH if _is_regular(year_last) else _MONTHS_A_YEAR  # to rule out chance
    is_calendar = _is_regular(year_first) and len(texts) > enough
    if _bound_months(year_last):  # the other reading would lie in 2001 or 2031
        is_plausible = is_calendar and len(texts) > _DAYS_A_MONTH
    elif is_calendar:
        return is_plausible
    elif _is_regular(year_last) and not _is_regular(year_first):
        return False
    if is_plausible:
        raise AmbiguousDatesError(
            f"{next(filter(None, texts))!r} is ambiguous, as the year may come first or last; set "
            "yearfirst (--yearfirst or --no-yearfirst)"
        )
    return False


def _with_likelier_day(texts: list[str], readings: dict[str, np.ndarray]) -> np.ndarray:
    if len(readings) == 1:
        return next(iter(readings.values()))
    day_first, month_first = readings["dmy"], readings["mdy"]
    is_dotted = any(re.match(r"\d+\. ?\d+\.", text) for text in texts)  # never month first
    if is_dotted or day_first.tolist() == month_first.tolist():
        return day_first

    # The first of each month over several years is not twelve days of each January.
    # Within one year, though, it could be either.
    regular = [days for days in (day_first, month_first) if _is_regular(days)]
    if len(regular) == 1 and len(texts) > _MONTHS_A_YEAR:
        return regular[0]
    differs = (day_first != month_first) & ~np.isnat(day_first)
    raise AmbiguousDatesError(
        f"{texts[int(differs.argmax())]!r} is ambiguous, as the day may come before or after the "
        "month; set dayfirst (--dayfirst or --no-dayfirst)"
    )


def _failures(days: np.ndarray) -> int:
    return int(np.isnat(days).sum())


def _distinct(days: np.ndarray) -> np.ndarray:
    return np.unique(days[~np.isnat(days)]).astype("M8[D]")


def _is_regular(days: np.ndarray) -> bool:
    return calendar.is_regular(_distinct(days).astype("M8[us]"))


def _bound_months(days: np.ndarray) -> bool:
    """Whether all start a month or all end one, as the dates of monthly and yearly figures do."""
    dates = _distinct(days)
    return any((day == day.astype("M8[M]")).all() for day in (dates, dates + 1))


def _read_days(texts: list[str], order: str) -> np.ndarray:
    days = [_split_day(text, order) for text in texts]
    in_full = full_years({day.year for day in days if day and day.year < 100})
    dates = [_as_date(day, in_full) if day else None for day in days]
    return np.array(dates, "M8[D]").astype("M8[us]")


def _as_date(day: _Day, in_full: dict[int, int]) -> datetime.date | None:
    try:
        return datetime.date(in_full.get(day.year, day.year), day.month, day.day)
    except ValueError:
        return None


def full_years(short_years: set[int]) -> dict[int, int]:
    """Two-digit years as one unbroken stretch, which ends as late as it plausibly can."""
    if not short_years:
        return {}

    def unused_years_after(year: int) -> int:
        return min((other - year - 1) % 100 for other in short_years)

    last = max(short_years, key=unused_years_after)
    limit = datetime.date.today().year + _YEARS_AHEAD
    last_in_full = limit - (limit - last) % 100
    return {year: last_in_full - (last - year) % 100 for year in short_years}


def _split_day(text: str, order: str) -> _Day | None:
    """The parts of a date, which need not exist in the calendar."""
    digits = re.findall(r"\d+", text)
    if not digits:
        return None
    numbers = list(map(int, digits))
    is_year_first = len(digits[0]) == 4
    month_name = _MONTH_NAME.search(text)
    if len(numbers) == 3 and not month_name:
        order = "ymd" if is_year_first else order
        return _Day(*(numbers[order.index(letter)] for letter in "ymd"))

    year = numbers.pop(0 if is_year_first else -1)
    if month_name:
        return _Day(year, month_number(month_name[0]) or 0, numbers[0] if numbers else 1)
    return _start_of_period(text, year, count=numbers[0])


def _start_of_period(text: str, year: int, count: int) -> _Day:
    """The first day of a year's ISO week, quarter or month, as the text's letter says."""
    if "w" in text and 1 <= count <= 53:
        first_monday = datetime.date.fromisocalendar(year, 1, 1)
        monday = first_monday + datetime.timedelta(weeks=count - 1)
        return _Day(monday.year, monday.month, monday.day)
    return _Day(year, 3 * count - 2 if "q" in text else count, 1)
