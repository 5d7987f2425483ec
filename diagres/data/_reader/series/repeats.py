"""Rows of one series that share a time: copies are dropped, and others combined on request."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres import _checks
from diagres._warnings import DataWarning, warn
from diagres.data._reader import gaps
from diagres.data._reader.cells import names
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.series.order import Spacing
from diagres.data._reader.times import calendar, zones
from diagres.data._reader.times.columns import Timing

if TYPE_CHECKING:
    from pandas import DataFrame, Series

REPEATS = ("sum", "mean", "last")

# pandas's frequency for each step that is known by a word, or by another of its aliases.
_FREQUENCIES = {"minute": "min", "hour": "h", "day": "D", "week": "W"}
_FREQUENCIES |= dict.fromkeys(["month", "MS", "ME"], "M")
_FREQUENCIES |= dict.fromkeys(["quarter", "QS", "QE"], "Q")
_FREQUENCIES |= dict.fromkeys(["year", "YS", "YE"], "Y")
_PERIODS = {  # these start where the calendar says; other steps are counted from midnight
    "W": calendar.Step("microsecond", calendar.WEEK),
    "M": calendar.Step("month", 1),
    "Q": calendar.Step("month", 3),
    "Y": calendar.Step("month", 12),
}
_SHORTEST_TIMETABLE = np.timedelta64(4, "W")  # in a shorter list, a day without sales is not closed


class Rows(NamedTuple):
    values: "DataFrame"  # indexed by line number
    times: np.ndarray | None
    labels: "Series"


def drop_copies(sheet: Sheet, timing: Timing) -> tuple[Timing, list[int]]:
    """Drop the rows that equal an earlier one in every cell, and return their line numbers."""
    times = timing.times
    if calendar.is_ordered(times):
        return timing, []
    # Two columns rule most rows out, which is much quicker than comparing all.
    is_suspect = sheet.frame.iloc[:, -1:].assign(time=times).duplicated(keep=False).to_numpy()
    is_copy = np.zeros(len(times), bool)
    is_copy[is_suspect] = sheet.frame[is_suspect].duplicated()
    lines = sheet.frame.index[is_copy].tolist()
    sheet.drop_rows(is_copy)
    return timing._replace(times=times[~is_copy]), lines


def warn_of_copies(lines: list[int]) -> None:
    if lines:
        warn(
            DataWarning,
            f"the rows {names.listed(lines)} are exact copies of others, and are left out; set "
            "repeats to 'sum' if they count",
        )


def combined(
    rows: Rows, how: str, step: str | None, zone: str | None, fill: str | None
) -> tuple[Rows, Spacing]:
    """One row for each series and time, or for each series and ``step``."""
    pandas = _checks.import_extra("pandas", "data")
    if rows.times is None:
        raise ValueError("repeats needs a column that gives the time; name it in time")
    if how == "sum" and step is None and _are_scattered_over_days(rows.times, zone):
        step = "day"
    times, grid = _binned(rows.times, step, zone) if step else (rows.times, None)

    order = np.argsort(rows.times, kind="stable")  # so that the last row is the latest
    codes, labels = rows.labels.factorize()
    keys = [codes[order], times[order]]
    groups = rows.values.iloc[order].groupby(keys)
    if how == "sum" and fill is None and rows.values.isna().any(axis=None):
        is_term = groups.transform("count").to_numpy() > 0  # or a sum would lack it in silence
        is_gap = is_term & rows.values.isna().to_numpy()[order]
        gaps.refuse_gaps(is_gap, list(rows.values), rows.values.index[order])
    values = groups.sum(min_count=1) if how == "sum" else groups.agg(how)
    lines = pandas.Series(rows.values.index[order]).groupby(keys).first()
    if how == "sum":  # a list covers its whole span, so what has no later rows sold nothing
        ends = pandas.MultiIndex.from_product([range(len(labels)), [times.max()]])
        values = values.reindex(values.index.union(ends), fill_value=0.0)
        lines = lines.reindex(values.index, fill_value=0)
    codes, times = (values.index.get_level_values(level).to_numpy() for level in (0, 1))
    values.index = lines.to_numpy()
    result = Rows(values, times.astype(rows.times.dtype), pandas.Series(labels[codes]))
    return result, Spacing(zone, grid, are_sums=how == "sum")


def _are_scattered_over_days(times: np.ndarray, zone: str | None) -> bool:
    """Whether they lie on no convincing grid, as the moments of sales do."""
    if times.dtype.kind != "M" or np.ptp(times) < np.timedelta64(1, "D"):
        return False
    distinct = np.unique(times)
    step = zones.find_step([distinct], [zone])
    if step is None:
        return True
    if step.unit == "month" or step.size >= calendar.WEEK:
        return False
    if step.unit == "microsecond" and step.size < calendar.DAY:
        return zones.Grid(step, zone).count_absent(distinct) > len(distinct)
    return step.size > calendar.DAY or bool(np.ptp(times) < _SHORTEST_TIMETABLE)


def _binned(times: np.ndarray, step: str, zone: str | None) -> tuple[np.ndarray, calendar.Step]:
    """The start of the step that each time lies in, by the local clock."""
    if times.dtype.kind != "M":
        raise ValueError("step needs dates, but its times are numbers")
    pandas = _checks.import_extra("pandas", "data")
    frequency = _FREQUENCIES.get(step, step)
    clock = pandas.Index(zones.to_clock(times, zone))
    if frequency in _PERIODS:
        starts = clock.to_period(frequency).to_timestamp().to_numpy("M8[us]")
        return zones.from_clock(starts, zone), _PERIODS[frequency]._replace(is_local=True)
    try:
        size = pandas.tseries.frequencies.to_offset(frequency).nanos / 1000
    except ValueError:
        size = 0
    if size < 1:
        raise ValueError(
            "step must be 'minute', 'hour', 'day', 'week', 'month', 'quarter', 'year' or a length "
            f"such as '15min', got {step!r}"
        )
    starts = clock.floor(frequency).to_numpy("M8[us]")
    if size < calendar.DAY:  # the hour that comes twice in autumn stays two hours
        return times - (clock.to_numpy() - starts), calendar.Step("microsecond", size)
    return zones.from_clock(starts, zone), calendar.Step("microsecond", size, is_local=True)
