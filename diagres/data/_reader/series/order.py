"""Put a table's rows in the order of time, series by series, on the grid that they share."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres import _checks
from diagres._warnings import DataWarning, warn
from diagres.data._reader import gaps
from diagres.data._reader.times import calendar
from diagres.data._reader.times.rows import spelt_time

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series


class _Timeline(NamedTuple):
    """One series, oldest first."""

    label: str
    rows: np.ndarray  # positions in the table
    times: np.ndarray


def in_time(
    frame: "DataFrame", times: np.ndarray | None, keys: "Series", fill: str | None, name: str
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
        _refuse_repeated_time(timeline, frame.index)
    step_to_fill = _check_spacing([timeline.times for timeline in timelines], fill, name)

    all_values = frame.to_numpy()
    columns = list(frame.columns)
    gaps.refuse_empty_columns(all_values, columns)
    parts = {}
    for timeline in timelines:
        values = all_values[timeline.rows]
        index = timeline.times
        if fill is None:
            gaps.refuse_gaps(gaps.inner_gaps(values), columns, frame.index[timeline.rows])
        if step_to_fill:
            values = _with_absent_rows(values, step_to_fill.ticks(index))
            index = step_to_fill.completed(index)
        values = gaps.filled_inside(values, fill)
        part = pandas.DataFrame(values, index, columns, copy=False)
        parts[timeline.label] = part.rename_axis(name)
    _warn_of_early_ends(timelines, all_values, columns, share_times=times is not None)
    return parts


def _warn_of_early_ends(
    timelines: list[_Timeline], values: np.ndarray, columns: list[str], share_times: bool
) -> None:
    """A series ends early if its last cells are empty, or if others have later rows."""
    last = max(timeline.times[-1] for timeline in timelines)
    ends = {}
    for label, rows, times in timelines:
        has_stopped = share_times and calendar.stops_before(times, last)
        for column in np.flatnonzero(np.isnan(values[rows[-1]]) | has_stopped):
            known = times[~np.isnan(values[rows, column])]
            name = f"{label}/{columns[column]}" if label else columns[column]
            ends[name] = spelt_time(known[-1]) if len(known) else "its start"
    gaps.warn_of_early_ends(ends, spelt_time(last))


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


def _refuse_repeated_time(timeline: _Timeline, line_numbers: "Index") -> None:
    repeats = np.flatnonzero(timeline.times[1:] == timeline.times[:-1])
    if len(repeats):
        position = repeats[0]
        first, second = line_numbers[timeline.rows[position : position + 2]]
        raise ValueError(
            f"rows {first} and {second} are both for {spelt_time(timeline.times[position])}; "
            "remove one, or if the file stacks several series, set series to the column that "
            "tells them apart"
        )


def _check_spacing(series: list[np.ndarray], fill: str | None, name: str) -> calendar.Step | None:
    """Return the step if absent times are to be added. Warn if the rows will stay uneven."""
    step = calendar.find_step(series)
    if step is None:
        if max(map(len, series)) > 2:  # two times are evenly spaced, whatever they are
            warn(
                DataWarning, f"the times in {name!r} are irregular; each row will count as one step"
            )
        return None
    absent = calendar.count_absent(step, series)
    if absent and not fill:
        warn(
            DataWarning,
            f"{absent} times are absent, so the rows are not evenly spaced; set fill to add them",
        )
    return step if absent and fill else None


def _with_absent_rows(values: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Each row at its tick of the grid, with rows of NaN between them."""
    spread = np.full((ticks[-1] + 1, values.shape[1]), np.nan)
    spread[ticks] = values
    return spread
