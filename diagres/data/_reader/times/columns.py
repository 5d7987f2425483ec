"""Find when each row of a table was observed, and of which series."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres.data._reader.cells import names
from diagres.data._reader.cells import spelling as cells
from diagres.data._reader.times import calendar, dates

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_TOTAL = re.compile(
    r"\W*(?:(?:grand|sub|annual|year)[ -]?)?(?:total\w*|totaal|sum|summe|somme|suma|average|mean"
    r"|(?:ins)?gesamt\w*|итого|всего|合計|合计|总计)\b",
    re.IGNORECASE,
)


class Timing(NamedTuple):
    columns: list[int]
    times: np.ndarray  # numbers or datetime64[us]; NaN or NaT where a row has none


def holds_dates(column: "Series") -> bool:
    some = [] if column.dtype.kind == "f" else cells.sample(column.iloc[:50])
    return 2 * sum(map(dates.is_date, some)) > len(some)


def is_total(cell: str) -> bool:
    return _TOTAL.match(cell) is not None


def find_time(
    frame: "DataFrame", header: list[str], given: list[int], dayfirst: bool | None, has_header: bool
) -> Timing | None:
    """Take the ``given`` columns; else dates, parts of dates, or a column that is named as time."""
    kinds = {i: names.kind(header[i]) for i in given or list(frame)[:30]}
    dated = [i for i in kinds if holds_dates(frame[i])]
    clocks = [i for i in dated if dates.CLOCK.fullmatch(cells.sample(frame[i].iloc[:50])[0])]
    days = sorted(
        set(dated) - set(clocks), key=lambda i: (kinds[i] not in names.DATES | names.TIMES, i)
    )
    if days:
        spelt = frame[days[0]].to_numpy(object)
        if is_split := bool(clocks) and not any(":" in cell for cell in spelt[:50]):
            spelt = spelt + " " + frame[clocks[0]].to_numpy(object)
        if (times := dates.parse(spelt, dayfirst)) is not None:
            return _with_hours(frame, kinds, Timing(days[:1] + clocks[:is_split], times))
    for i, kind in kinds.items():
        if kind in names.YEARS and (found := _from_year(frame, kinds, i)):
            return found
    for i, kind in kinds.items():
        is_named = kind in names.DATES or bool(given)
        is_candidate = is_named or kind in names.TIMES | names.CALENDAR | names.YEARS
        if (is_candidate or (not has_header and i == 0)) and (len(kinds) > 1 or given):
            numbers = _numbers(frame[i])
            if (times := _from_numbers(numbers, kind, is_named, has_header)) is not None:
                return _with_hours(frame, kinds, Timing([i], times))
    if given:
        raise ValueError(
            f"column {header[given[0]]!r} holds neither dates nor numbers, so it cannot be time"
        )
    return None


def find_labels(
    frame: "DataFrame", header: list[str], times: np.ndarray, skip: Sequence[int]
) -> list[int]:
    """The columns that tell stacked series apart: none if no time is repeated, or nothing does."""
    others = [i for i in list(frame)[:30] if i not in skip]
    declared = [
        i for i in others if names.kind(header[i]) in names.SERIES and frame[i].nunique() > 1
    ]
    is_increasing = (times[1:] > times[:-1]).all()
    codes = np.arange(len(times)) if is_increasing else np.unique(times, return_inverse=True)[1]
    if codes.max() + 1 == len(times):
        return [i for i in declared[:1] if 2 * frame[i].nunique() <= len(times)]

    def is_label(i: int) -> bool:
        is_id = re.search(
            r"(^| )(id|store|shop|item|sku|station|site|sensor|code)$", names.kind(header[i])
        )
        return (
            bool(is_id or any(map(cells.is_name, cells.sample(frame[i]))))
            and frame[i].nunique() > 1
        )

    labels = declared + [i for i in others if i not in declared and is_label(i)]
    for own in [*([i] for i in labels), labels[:2], labels[:3], labels]:
        # A remark on a row that was entered twice is no series, so each must have some length.
        is_stack = (
            own and frame[own].value_counts().median() >= 2 and (frame[own] != "").any(axis=1).all()
        )
        if is_stack and not frame[own].assign(time=codes).duplicated().any():
            return own
    return declared[:1]


def _numbers(column: "Series") -> np.ndarray:
    numbers, bad = cells.to_numbers(
        column, "," if "," in "".join(cells.spelt(column.iloc[:50])) else "."
    )
    return np.where(bad, np.nan, numbers)


def _within(numbers: np.ndarray, low: float, high: float, whole: bool = True) -> bool:
    present = numbers[~np.isnan(numbers)]
    is_inside = (present >= low) & (present <= high) & ((present % 1 == 0) | (not whole))
    return bool(2 * len(present) > len(numbers) and is_inside.all())


def _from_parts(year: np.ndarray, month: np.ndarray, day: np.ndarray | float) -> np.ndarray:
    is_missing = np.isnan(year + month + day) | (month < 1) | (month > 12)
    months = np.where(is_missing, 0, (year - 1970) * 12 + month - 1).astype(int).astype("M8[M]")
    days = months.astype("M8[D]") + np.where(is_missing, 0, day - 1).astype(int)
    is_missing |= days.astype("M8[M]") != months
    return np.where(is_missing, np.datetime64("NaT"), days).astype("M8[us]")


def _from_year(frame: "DataFrame", kinds: dict[int, str], column: int) -> Timing | None:
    year, places = _numbers(frame[column]), {kind: i for i, kind in kinds.items()}
    if not _within(year, 1, 2500) or len(frame.columns) == 1:
        return None
    if (own := places.get("month")) is not None:
        named = (
            cells.spelt(frame[own])
            .map(lambda cell: dates.month_number(cell) or np.nan)
            .to_numpy(float)
        )
        month, used = np.fmax(_numbers(frame[own]), named), [column, own]
    elif (own := places.get("quarter")) is not None:
        month, used = 3 * _numbers(cells.spelt(frame[own]).str.lstrip("Qq")) - 2, [column, own]
    elif (own := places.get("week", places.get("day"))) is not None:
        counts, start = (
            _numbers(frame[own]) - 1,
            _from_parts(year, 0 * year + 1, 4 if "week" in places else 1),
        )
        if "week" in places:  # the first week is the one with January 4
            counts = 7 * counts - (start.astype("M8[D]").astype(int) + 3) % 7
        return _with_hours(
            frame, kinds, Timing([column, own], start + (86_400e6 * counts).astype("m8[us]"))
        )
    else:
        return Timing([column], year)
    day = _numbers(frame[places["day"]]) if "day" in places else 1.0
    used += [places["day"]] if "day" in places else []
    return _with_hours(frame, kinds, Timing(used, _from_parts(year, month, day)))


def _with_hours(frame: "DataFrame", kinds: dict[int, str], timing: Timing) -> Timing:
    """Add the hours and minutes that have columns of their own to whole days."""
    columns, times = timing
    parts = [
        (i, {"hour": 3600e6, "minute": 60e6}[k])
        for i, k in kinds.items()
        if k in ("hour", "minute")
    ]
    if parts and times.dtype.kind == "M" and not (times > times.astype("M8[D]")).any():
        for i, size in parts:
            if _within(numbers := _numbers(frame[i]), 0, 59):
                columns, times = [*columns, i], times + (size * numbers).astype("m8[us]")
    return Timing(columns, times)


def _from_numbers(
    numbers: np.ndarray, kind: str, is_named: bool, has_header: bool
) -> np.ndarray | None:
    if not _within(numbers, -np.inf, np.inf, whole=False):
        return None
    for scale in (100, 1):  # 20240131, and 202401
        if has_header and _within(numbers, 100_001 * scale, 250_012 * scale + 31):
            whole = numbers // scale
            times = _from_parts(whole // 100, whole % 100, numbers % 100 if scale > 1 else 1)
            if np.array_equal(np.isnat(times), np.isnan(numbers)):
                return times
    for scale in (1, 1000):  # seconds or milliseconds since 1970
        if kind in names.DATES | {"time"} and _within(
            numbers, 3e8 * scale, 4e9 * scale, whole=False
        ):
            return (numbers * (1e6 / scale)).round().astype("m8[us]") + np.datetime64(0, "us")
    present = numbers[~np.isnan(numbers)]
    distinct, steps = np.unique(present), np.diff(present)
    if not (has_header or is_named):
        is_years = len(present) > 2 and _within(numbers, 1600, 2100) and (np.abs(steps) == 1).all()
        return numbers if is_years and len(distinct) == len(present) else None
    if is_named:
        return numbers
    # A column called "time" or "hour" may as well be a measurement, or go round and round.
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    is_grid = (
        kind in names.TIMES and calendar.find_step([distinct]) is not None and len(distinct) > 1
    )
    is_stacked = (
        len(present) % len(distinct) == 0 and np.ptp(np.unique(present, return_counts=True)[1]) == 0
    )
    return numbers if is_monotonic or (is_grid and is_stacked) else None
