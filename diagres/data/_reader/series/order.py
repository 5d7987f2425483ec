"""Put a table's rows in the order of time, series by series, on the grid that they share."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres import _checks
from diagres._warnings import DataWarning, warn
from diagres.data._reader import gaps
from diagres.data._reader.times import calendar, zones
from diagres.data._reader.times.rows import spelt_time

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series

_COPIES = 8  # of a series' times and values, while it is put on its grid


class _Timeline(NamedTuple):
    """One series, oldest first."""

    label: str
    rows: np.ndarray  # positions in the table
    times: np.ndarray


class Spacing(NamedTuple):
    """What is known of the times beforehand."""

    zone: str | None = None
    step: calendar.Step | None = None  # if the user chose it
    are_sums: bool = False  # so that an absent time is 0


def in_time(
    frame: "DataFrame",
    times: np.ndarray | None,
    keys: "Series",
    fill: str | None,
    name: str,
    spacing: Spacing = Spacing(),  # noqa: B008 (it is immutable)
) -> dict[str, "DataFrame"]:
    """Sort each series, and fill its gaps and absent times.

    Args:
        frame: the values, indexed by line number.
        times: of each row; None numbers the rows of each series from 0.
        keys: the label of each row's series.
        name: for the index of times.
    """
    pandas = _checks.import_extra("pandas", "data")
    timelines = _sorted_timelines(times, keys)
    for timeline in timelines:
        _refuse_repeated_time(timeline, frame.index, spacing.zone)
    grid = _check_spacing([timeline.times for timeline in timelines], spacing, fill, name)

    all_values = frame.to_numpy()
    columns = list(frame.columns)
    gaps.refuse_empty_columns(all_values, columns)
    # UTC needs no name, and an index without one compares with plain dates.
    shown_zone = None if spacing.zone == "UTC" else spacing.zone
    parts = {}
    for timeline in timelines:
        values = all_values[timeline.rows]
        index = timeline.times
        if fill is None:
            gaps.refuse_gaps(gaps.inner_gaps(values), columns, frame.index[timeline.rows])
        if grid:
            values = _with_absent_rows(values, grid.ticks(index), 0 if spacing.are_sums else np.nan)
            index = grid.completed(index)
        values = gaps.filled_inside(values, fill)
        named_index = zones.as_index(index, shown_zone).rename(name)
        parts[timeline.label] = pandas.DataFrame(values, named_index, columns, copy=False)
    _warn_of_early_ends(timelines, all_values, columns, times is not None, spacing.zone)
    return parts


def _warn_of_early_ends(
    timelines: list[_Timeline],
    values: np.ndarray,
    columns: list[str],
    share_times: bool,
    zone: str | None,
) -> None:
    """A series ends early if its last cells are empty, or if others have later rows."""
    last = max(timeline.times[-1] for timeline in timelines)
    ends = {}
    for label, rows, times in timelines:
        has_stopped = share_times and calendar.stops_before(times, last)
        for column in np.flatnonzero(np.isnan(values[rows[-1]]) | has_stopped):
            known = times[~np.isnan(values[rows, column])]
            name = f"{label}/{columns[column]}" if label else columns[column]
            ends[name] = spelt_time(known[-1], zone) if len(known) else "its start"
    gaps.warn_of_early_ends(ends, spelt_time(last, zone))


def _sorted_timelines(times: np.ndarray | None, row_labels: "Series") -> list[_Timeline]:
    """The series, in the order in which the file first has them."""
    if (row_labels.to_numpy() == row_labels.iloc[0]).all():  # quicker to see than to factorize
        codes = np.zeros(len(row_labels), int)
        labels = row_labels.iloc[:1]
    else:
        codes, labels = row_labels.factorize()
    if times is not None and times.dtype.kind == "f" and not (times % 1).any():
        times = times.astype(np.int64)  # so that a year is 2024, not 2024.0

    order = np.argsort(codes, kind="stable") if times is None else np.lexsort((times, codes))
    series_starts = np.flatnonzero(np.diff(codes[order])) + 1
    return [
        _Timeline(label, rows, np.arange(len(rows)) if times is None else times[rows])
        for label, rows in zip(labels, np.split(order, series_starts), strict=True)
    ]


def _refuse_repeated_time(timeline: _Timeline, line_numbers: "Index", zone: str | None) -> None:
    repeats = np.flatnonzero(timeline.times[1:] == timeline.times[:-1])
    if len(repeats):
        position = repeats[0]
        first, second = line_numbers[timeline.rows[position : position + 2]]
        where = f" in the series {timeline.label!r}" if timeline.label else ""
        raise ValueError(
            f"rows {first} and {second} are both for {spelt_time(timeline.times[position], zone)}"
            f"{where}; set repeats to 'sum', 'mean' or 'last' to combine such rows, by a step such "
            "as 'day' if you wish; or set series to the column that tells them apart"
        )


def _check_spacing(
    series: list[np.ndarray], spacing: Spacing, fill: str | None, name: str
) -> zones.Grid | None:
    """Return the grid if absent times are to be added. Warn if the rows will stay uneven."""
    step = spacing.step or zones.find_step(series, [spacing.zone] * len(series))
    if step is None and fill == "zero" and all(map(calendar.are_whole_days, series)):
        step = calendar.Step("microsecond", calendar.DAY)  # rare sales fill little of their grid
    if step is None:
        if max(map(len, series)) > 2:  # two times are evenly spaced, whatever they are
            warn(
                DataWarning,
                f"the times in {name!r} are irregular; each row will count as one step, unless you "
                "set repeats and step to combine them",
            )
        return None
    grid = zones.Grid(step, spacing.zone)
    absent = sum(map(grid.count_absent, series))
    if absent and not (fill or spacing.are_sums):
        warn(
            DataWarning,
            f"{absent} times are absent, so the rows are not evenly spaced; set fill to add them",
        )
    elif absent:
        size = np.dtype(float).itemsize * absent
        _checks.fits_in_memory("the absent times", size, "choose a longer step", copies=_COPIES)
        return grid
    return None


def _with_absent_rows(values: np.ndarray, ticks: np.ndarray, absent: float) -> np.ndarray:
    """Each row at its tick of the grid, with rows of the ``absent`` value between them."""
    spread = np.full((ticks[-1] + 1, values.shape[1]), absent, float)
    spread[ticks] = values
    return spread
