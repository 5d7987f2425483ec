"""Put a table's rows in the order of time, series by series, or say how they depart from it."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from diagres._warnings import DataWarning, warn
from diagres.data._reader.cells import names
from diagres.data._reader.cells import spelling as cells
from diagres.data._reader.cells.names import Columns
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.gaps import fill_gaps
from diagres.data._reader.times import calendar, dates
from diagres.data._reader.times import columns as timing

if TYPE_CHECKING:
    from pandas import DataFrame, Series


def find_times(own: Sheet, given: list[int], dayfirst: bool | None) -> timing.Timing | None:
    """Find the times, and drop the totals."""
    found = timing.find_time(own.frame, own.header, given, dayfirst, bool(own.table.headers))
    keep = ~own.totals(found and found.times)
    own.frame = own.frame if keep.all() else own.frame[keep]
    if found is not None:
        own.check_timed(found := found._replace(times=found.times[keep]))
    return found


def find_disorder(own: Sheet) -> tuple[timing.Timing | None, list[str]]:
    """Find the times, and say how the file's order departs from them. Totals are dropped."""
    find = functools.partial(
        timing.find_time, own.frame, own.header, [], has_header=bool(own.table.headers)
    )
    try:
        readings = [find(None)]
    except dates.AmbiguousDatesError:
        readings = [find(True), find(False)]
    found = readings[0]
    if found and timing.holds_dates(spelt := own.frame[found.columns[0]]):
        is_word = np.isnan(found.times)
        is_word[is_word] = [cells.is_name(cell) for cell in spelt[is_word]]
        own.check_timed(found._replace(times=np.where(is_word, np.nan, 0)))
    totals = own.totals(found and found.times)
    differences = [f"row {row} is left out as a total" for row in own.frame.index[totals][:3]]
    own.frame = own.frame[~totals] if totals.any() else own.frame
    faults = [_disorder(r.times[~np.isnan(r.times)]) for r in readings if r]
    return found, differences + (faults[:1] if all(faults) else [])


def _disorder(times: np.ndarray) -> str:
    ordered = np.sort(times)
    if (is_repeat := ordered[1:] == ordered[:-1]).any():
        return f"the time {_spelt(ordered[1:][is_repeat][0])} is repeated, as with stacked series"
    if not np.array_equal(times, ordered):
        return (
            "the dates run backwards"
            if np.array_equal(times[::-1], ordered)
            else "the dates are not in order"
        )
    step = calendar.find_step([times])
    absent = calendar.count_absent(step, [times]) if step else 0
    return f"{absent} dates are absent" if absent else ""


def _spelt(time: np.ndarray) -> str:
    return str(np.datetime_as_string(time, "auto")) if time.dtype.kind == "M" else f"{time:.15g}"


def find_stack(
    own: Sheet, timed: timing.Timing | None, series: Columns, chosen: list[int]
) -> tuple[list[int], "Series"]:
    """Return the columns that label the series, and the label of each row that is to be read."""
    try:
        stacked, only = own.positions(series), None
    except ValueError:
        stacked, only = [], str(series)
    if timed and not stacked:
        stacked = timing.find_labels(own.frame, own.header, timed.times, [*timed.columns, *chosen])
    keys = (
        cells.spelt(own.frame[stacked[0]])
        if stacked
        else type(own.frame[0])("", own.frame.index, object)
    )
    for column in stacked[1:]:
        keys = keys + "/" + cells.spelt(own.frame[column])
    if only is not None and not (keys == only).any():
        raise ValueError(
            f"series must be one of the columns {names.listed(own.header)} or one of the series "
            f"{names.listed(keys[keys != ''].unique())}, got {series!r}"
        )
    return stacked, keys if only is None else keys[keys == only]


def in_time(
    frame: "DataFrame", times: np.ndarray | None, keys: "Series", fill: str | None, name: str
) -> dict[str, "DataFrame"]:
    """Sort each series, and fill its gaps and absent times."""
    is_one = (keys.to_numpy() == keys.iloc[0]).all()
    codes, labels = (np.zeros(len(keys), int), keys.iloc[:1]) if is_one else keys.factorize()
    if times is not None and times.dtype.kind == "f" and not (times % 1).any():
        times = times.astype(np.int64)
    order = np.argsort(codes, stable=True) if times is None else np.lexsort((times, codes))
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    timelines = [np.arange(len(rows)) if times is None else times[rows] for rows in groups]
    for rows, own in zip(groups, timelines, strict=True):
        for first in np.flatnonzero(own[1:] == own[:-1])[:1]:
            raise ValueError(
                f"rows {frame.index[rows[first]]} and {frame.index[rows[first + 1]]} are both for "
                f"{_spelt(own[first])}; remove one, or if the file stacks several series, set "
                "series to the column that tells them apart"
            )
    step = calendar.find_step(timelines)
    absent = calendar.count_absent(step, timelines) if step else 0
    if absent and not fill:
        warn(
            DataWarning,
            f"{absent} times are absent, so the rows are not evenly spaced; set fill to add them",
        )
    elif step is None and max(map(len, groups)) > 2:
        warn(DataWarning, f"the times in {name!r} are irregular; each row will count as one step")

    parts, values, columns = {}, frame.to_numpy(), list(frame.columns)
    for label, rows, own in zip(labels, groups, timelines, strict=True):
        part = values[rows]
        if step and absent and fill:
            ticks, own = step.ticks(own), step.completed(own)
            part = np.full((len(own), len(columns)), np.nan)
            part[ticks] = values[rows]
        parts[label] = type(frame)(
            fill_gaps(part, columns, frame.index[rows], fill), own, columns, copy=False
        ).rename_axis(name)
    return parts
