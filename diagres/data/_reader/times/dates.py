"""Dates in their usual spellings. The order of day and month is settled for a whole column."""

import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from diagres import _checks
from diagres.data._reader.times import calendar

if TYPE_CHECKING:
    from pandas import Index

# The starts of the months' names in English, German, French, Spanish, Italian, Portuguese, Dutch.
_MONTHS = [
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-zéû]{{0,7}}\.?"
_CLOCK = (
    r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
    r"(?: ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?"
)
_DAY = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:\d{1,4}(?P<mark>[-/.]) ?\d{1,2}(?P=mark) ?\d{1,4}\.?"
    r"|\d{4}[-/]\d\d|\d{4}/\d|\d\d?[-/]\d{4}|\d{4}[- /]?[qwm]\d\d?|q\d[- /]?\d{4}"
    r"|\d{4}年\d\d?月(?:\d\d?日)?"
    rf"|(?:\d\d?(?:st|nd|rd|th)?[-./ ]*(?:de )?)?{_MONTH}[-./ ]*"
    r"(?:de |\d\d?(?:st|nd|rd|th)?,? )?\d{2,4}"
    rf"|\d{{4}}[- ]{_MONTH}(?:[- ]\d\d?)?)"
)
_DATE = re.compile(rf"(?P<day>{_DAY})(?:(?:t|,? +)(?P<clock>{_CLOCK}))?", re.IGNORECASE)
CLOCK = re.compile(_CLOCK, re.IGNORECASE)

Day = tuple[int, int, int]  # year, month, day


class AmbiguousDatesError(ValueError):
    """Day and month could be either way round."""


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell) or CLOCK.fullmatch(cell))


def month_number(name: str) -> int | None:
    return next((i for i, own in enumerate(_MONTHS, 1) if re.match(own, name.lower())), None)


def parse(cells: Sequence[str], dayfirst: bool | None = None) -> np.ndarray | None:
    """Return ``datetime64[us]``, with NaT for what is no date; None if the cells have no years.

    Times with an offset go to UTC, unless all are midnights.
    """
    pandas, first = _checks.import_extra("pandas", "data"), cells[0]
    if re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?", first):
        try:  # many times as fast
            times = pandas.to_datetime(cells, format="ISO8601", cache=False)
            if times.tz is None:
                return times.to_numpy("M8[us]")
        except ValueError:
            pass
    found = [_DATE.fullmatch(cell) for cell in cells]
    day_codes, days = pandas.factorize(np.array([m["day"] if m else "" for m in found], object))
    clock_codes, clocks = pandas.factorize(
        np.array([(m and m["clock"]) or "0:00" for m in found], object)
    )
    if (dates := _days([day.lower() for day in days], dayfirst)) is None:
        return None
    local, offsets = np.array([_clock(clock.lower()) for clock in clocks]).T
    return (
        dates[day_codes]
        + (1e6 * (local - offsets * local.any())).round().astype("m8[us]")[clock_codes]
    )


def as_index(labels: "Index") -> "Index | None":
    """Dates, from an index of strings or `datetime.date`s; None if it holds something else."""
    cells = [str(label) for label in labels]
    times = parse(cells) if all(map(_DATE.fullmatch, cells)) and cells else None
    return None if times is None else _checks.import_extra("pandas", "data").Index(times)


def _clock(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the offset from UTC in seconds."""
    found = re.match(r"([\d:.,]+) ?([ap])?[^-+]*(?:([-+])(\d\d):?(\d\d)?)?", text)
    assert found is not None
    hours, minutes, seconds = (*map(float, found[1].replace(",", ".").split(":")), 0)[:3]
    if found[2]:
        hours = hours % 12 + (12 if found[2] == "p" else 0)
    offset = 60 * int(found[4] or 0) + int(found[5] or 0)
    return 3600 * hours + 60 * minutes + seconds, (-60 if found[3] == "-" else 60) * offset


def _days(texts: list[str], dayfirst: bool | None) -> np.ndarray | None:
    texts = [re.sub(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", "", text) for text in texts]
    short = [re.fullmatch(rf"({_MONTH})[-./ ]*\d\d", text) for text in texts if text]
    if not short or (all(short) and len({m[1] for m in short if m}) < min(12, len(short) / 2)):
        return None  # Jan 30, Jan 31, Feb 01: these are days, not years
    if dayfirst is not None:
        return _reading(texts, dayfirst)
    readings = [_reading(texts, True), _reading(texts, False)]
    failures = [int(np.isnat(reading).sum()) for reading in readings]
    is_dotted = any(re.match(r"\d+\. ?\d+\.", text) for text in texts)  # always day first
    if failures[0] != failures[1] or is_dotted or readings[0].tolist() == readings[1].tolist():
        return readings[int(np.argmin(failures))]
    # The first of each month over several years is not twelve days of each January.
    even = [reading for reading in readings if _is_even(reading)]
    if len(even) == 1 and len(texts) > 12:
        return even[0]
    example = texts[int(np.argmax((readings[0] != readings[1]) & ~np.isnat(readings[0])))]
    raise AmbiguousDatesError(
        f"{example!r} is ambiguous, as the day may come before or after the month; set dayfirst "
        "(--dayfirst or --no-dayfirst)"
    )


def _is_even(dates: np.ndarray) -> bool:
    ordered = [np.unique(dates[~np.isnat(dates)])]
    step = calendar.find_step(ordered)
    return step is not None and calendar.count_absent(step, ordered) <= len(dates) // 10


def _reading(texts: list[str], dayfirst: bool) -> np.ndarray:
    days = [_day(text, dayfirst) for text in texts]
    centuries = _centuries({day[0] for day in days if day and day[0] < 100})

    def date(year: int, month: int, day: int) -> datetime.date | None:
        try:
            return datetime.date(centuries.get(year, year), month, day)
        except ValueError:
            return None

    return np.array([day and date(*day) for day in days], "M8[D]").astype("M8[us]")


def _centuries(years: set[int]) -> dict[int, int]:
    """Two-digit years as one unbroken stretch, which ends no later than ten years from now."""
    if not years:
        return {}
    last = max(years, key=lambda year: min((other - year - 1) % 100 for other in years))
    limit = datetime.date.today().year + 10
    end = limit - (limit - last) % 100
    return {year: end - (last - year) % 100 for year in years}


def _day(text: str, dayfirst: bool) -> Day | None:
    parts = re.findall(r"\d+", text)
    if not parts:
        return None
    numbers, is_year_first = list(map(int, parts)), len(parts[0]) == 4
    if name := re.search(_MONTH, text):
        year, day = (numbers if is_year_first else numbers[::-1])[0], numbers[is_year_first:][:1]
        return year, month_number(name[0]) or 0, day[0] if len(numbers) > 1 else 1
    if len(numbers) == 2:
        year, count = numbers if is_year_first else numbers[::-1]
        if "w" in text and 1 <= count <= 53:
            monday = datetime.date.fromisocalendar(year, 1, 1) + datetime.timedelta(weeks=count - 1)
            return monday.year, monday.month, monday.day
        return year, 3 * count - 2 if "q" in text else count, 1
    first, second, third = numbers
    if is_year_first or first > 31:
        return first, second, third
    return (third, second, first) if dayfirst else (third, first, second)
