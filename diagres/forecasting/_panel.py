"""Series in any form that a `Forecaster` takes, with their names and times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from diagres._arrays import is_pandas, real_tensor
from diagres._precision import converted
from diagres._types import Data
from diagres._warnings import DataWarning, warn
from diagres.data._reader.cells.names import listed
from diagres.data._reader.times import calendar, dates, zones
from diagres.data._reader.times.rows import spelt_time

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series

MIN_STEPS = 3  # two values to give a change, and one to test a forecast on

Label: TypeAlias = str | int


class Timeline(NamedTuple):
    past: np.ndarray
    future: np.ndarray


@dataclass(frozen=True)
class Panel:
    values: tuple[Tensor, ...]  # each (time,), float64, on the CPU
    names: tuple[Label, ...]
    is_single: bool  # one series that was not given in a list, so results have no axis for series
    times: tuple[np.ndarray, ...] | None = None
    step: calendar.Step | None = None  # None if the times are irregular
    # Of the times, which are then in UTC. It is a tuple only if the series differ in it.
    zone: str | tuple[str | None, ...] | None = None

    def zone_of(self, index: int) -> str | None:
        return self.zone[index] if isinstance(self.zone, tuple) else self.zone

    def timeline(self, index: int, horizon: int) -> Timeline:
        """A series' times, and those of its forecast. With no regular times, steps from 0."""
        if self.times is None or self.step is None:
            length = len(self.values[index])
            return Timeline(np.arange(length), np.arange(length, length + horizon))
        grid = zones.Grid(self.step, self.zone_of(index))
        return Timeline(self.times[index], grid.following(self.times[index], horizon))


class _Series(NamedTuple):
    values: Tensor
    times: np.ndarray | None = None
    zone: str | None = None
    ends_early: bool = False  # it was given with NaN after its last value
    may_count_rows: bool = False  # its times are unnamed numbers, so a hole need be no gap


def read_panel(name: str, data: Data, *, complete: bool = True, like: Panel | None = None) -> Panel:
    """Check the data and split it into series. ``name`` is what errors call it.

    If ``complete``, absent times get estimated values, so that the others keep their places in the
    season. A new history is put on the calendar of the fit that it is ``like``, if it can be.
    """
    is_list = isinstance(data, list | tuple) and (not data or np.ndim(data[0]) > 0)
    items = _labelled_items(data, is_list)
    if not items:
        raise ValueError(f"{name} must hold at least one series, got none")
    is_single = len(items) == 1 and not is_list
    series = [
        _read_series(name if is_single else f"{name} {label!r}", item) for label, item in items
    ]
    values = tuple(one.values for one in series)
    labels = tuple(label for label, _ in items)
    if (longest := max(map(len, values))) < MIN_STEPS:  # a short one among others is let through
        raise ValueError(f"{name} must have at least {MIN_STEPS} values, got {longest}")

    times = _comparable_times(series)
    _warn_of_early_ends(name, labels, series, None if is_list else times)
    if times is None:
        return Panel(values, labels, is_single)
    zone_names = tuple(one.zone for one in series)
    zone = zone_names if len(set(zone_names)) > 1 else zone_names[0]
    panel = Panel(values, labels, is_single, times, zones.find_step(times, zone_names), zone)
    if like and like.step and panel.step:
        # A short history may not show the closed hours that the fit saw.
        grids = (zones.Grid(like.step, zone) for zone in zone_names)
        if like.step.narrows(panel.step) and all(map(zones.Grid.is_open, grids, times)):
            panel = replace(panel, step=like.step)
        complete = complete and not _count_absent(like)  # as in a fit that an old version saved
    return _on_grid(name, panel, complete and not any(one.may_count_rows for one in series))


def _on_grid(name: str, panel: Panel, complete: bool) -> Panel:
    """Warn of absent times, and add them if ``complete``."""
    absent = _count_absent(panel)
    if absent:
        outcome = "estimated from their neighbours" if complete else "skipped, which shifts seasons"
        warn(
            DataWarning,
            f"{absent} times are absent from {name}, and are {outcome}; to choose their values, "
            "add them, as read_table does with fill",
        )
    if not (absent and complete and panel.times and panel.step):
        return panel
    values = []
    times = []
    for row, observed in enumerate(panel.times):
        grid = zones.Grid(panel.step, panel.zone_of(row))
        estimates = _estimated(panel.values[row].numpy(), grid.ticks(observed), panel.step)
        values.append(torch.from_numpy(estimates))
        times.append(grid.completed(observed))
    return replace(panel, values=tuple(values), times=tuple(times))


def _count_absent(panel: Panel) -> int:
    if panel.times is None or panel.step is None:
        return 0
    step = panel.step
    rows = enumerate(panel.times)
    return sum(zones.Grid(step, panel.zone_of(row)).count_absent(times) for row, times in rows)


def _estimated(values: np.ndarray, ticks: np.ndarray, step: calendar.Step) -> np.ndarray:
    """A value for every tick, from those a step or a season away: whichever differ least."""
    result = np.full(ticks[-1] + 1, np.nan)
    result[ticks] = values

    def usual_change(lag: int) -> float:
        changes = np.abs(result[lag:] - result[:-lag])
        return np.inf if np.isnan(changes).all() else float(np.nanmean(changes))

    for lag in sorted({1, *step.periods}, key=usual_change):
        for phase in np.unique(np.flatnonzero(np.isnan(result)) % lag):
            alike = result[phase::lag]
            known = np.flatnonzero(~np.isnan(alike))
            if len(known):  # or else the next lag fills them
                alike[:] = np.interp(np.arange(len(alike)), known, alike[known])
    return result


def _warn_of_early_ends(
    name: str,
    labels: Sequence[Label],
    series: Sequence[_Series],
    shared_times: Sequence[np.ndarray] | None,
) -> None:
    """The series of one table should end together, if it has dates. Those of a list need not."""
    last = None
    if shared_times and shared_times[0].dtype.kind == "M":
        last = max(times[-1] for times in shared_times)
    ends = []
    for label, one in zip(labels, series, strict=True):
        times = np.arange(len(one.values)) if one.times is None else one.times
        if one.ends_early or (last is not None and calendar.stops_before(times, last)):
            ends.append(f"{label} at {spelt_time(times[-1], one.zone)}")
    if ends:
        warn(DataWarning, f"some of {name} end early, and are forecast from there: {listed(ends)}")


def _labelled_items(data: Data, is_list: bool) -> Sequence[tuple[Label, object]]:
    if is_pandas(data):
        return _split_table(_indexed_by_time(data))
    return list(enumerate(cast(Sequence[object], data))) if is_list else [(0, data)]


def _comparable_times(series: Sequence[_Series]) -> tuple[np.ndarray, ...] | None:
    """Every series' times, if all have dates or all have numbers."""
    times = tuple(one.times for one in series if one.times is not None)
    are_dates = {of_series.dtype.kind == "M" for of_series in times}
    return times if len(times) == len(series) and len(are_dates) == 1 else None


def _indexed_by_time(table: "DataFrame | Series") -> "DataFrame":
    """Move the columns that give the series and the time, if there are any, into the index."""
    frame = table if table.ndim == 2 else table.to_frame(table.name or 0)
    if {"ds", "y"} <= set(frame.columns):
        return frame.set_index([key for key in ("unique_id", "ds") if key in frame])[["y"]]
    date_columns = [label for label, dtype in frame.dtypes.items() if dtype.kind == "M"]
    return frame.set_index(date_columns[0]) if date_columns else frame


def _split_table(frame: "DataFrame") -> list[tuple[Label, "Series"]]:
    if frame.index.nlevels == 1:
        return [(_plain(label), column) for label, column in frame.items()]
    if frame.index.nlevels > 2:
        raise ValueError(f"the index must be (series, time), got {frame.index.nlevels} levels")
    has_one_column = frame.shape[1] == 1
    return [
        (_plain(key) if has_one_column else f"{key}/{label}", column.droplevel(0))
        for key, part in frame.groupby(level=0, sort=False, observed=True, dropna=False)
        for label, column in part.items()
    ]


def _plain(label: object) -> Label:
    """A label that can be stored as JSON."""
    return int(label) if isinstance(label, int | np.integer) else str(label)


def _read_series(name: str, item: object) -> _Series:
    if not is_pandas(item):
        return _observed(name, item)
    column = cast("Series", item)
    index = _with_dates_parsed(column.index)
    if not _gives_time(name, index):
        return _observed(name, column)
    zone = zones.name_of(index) if getattr(index, "tz", None) else None
    is_dated = index.dtype.kind == "M"
    times = (index.tz_convert(None) if zone else index).to_numpy("M8[us]" if is_dated else None)
    order = np.argsort(times)
    series = _observed(name, column.iloc[order], times[order], zone)
    return series._replace(may_count_rows=not is_dated and not index.name)


def _with_dates_parsed(index: "Index") -> "Index":
    """Periods, and text or objects that spell dates, become timestamps."""
    if hasattr(index, "to_timestamp"):
        return index.to_timestamp()
    parsed = dates.as_index(index) if index.dtype.kind == "O" else None
    return index if parsed is None else parsed


def _gives_time(name: str, index: "Index") -> bool:
    """Dates and a named index of numbers must be times. Unnamed numbers are, if they increase."""
    is_numeric = index.dtype.kind in "iuf"
    has_distinct_times = index.is_unique and not index.hasnans
    if not (index.dtype.kind == "M" or (is_numeric and index.name)):
        return is_numeric and has_distinct_times and index.is_monotonic_increasing
    if not has_distinct_times:
        bad = index[index.duplicated() | index.isna()][0]
        raise ValueError(
            f"{name} must have one value for each time, but the time {bad} is repeated or missing"
        )
    return True


def _observed(
    name: str, item: object, times: np.ndarray | None = None, zone: str | None = None
) -> _Series:
    """A float64 copy, (time,), without the NaN before the series starts and after it ends."""
    values = converted(real_tensor(name, item).detach(), "cpu", torch.float64, copy=True)
    if values.shape[1:] == (1,):
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(
            f"{name} must have shape (time,), got {tuple(values.shape)}; pass several series as a "
            "list, such as list(rows) or list(columns.T)"
        )
    known = np.flatnonzero(~np.isnan(values.numpy()))
    if not len(known):
        raise ValueError(f"{name} must have at least {MIN_STEPS} values, got 0")
    span = slice(known[0], known[-1] + 1)
    ends_early = span.stop < len(values)
    values = values[span].contiguous()
    if not values.isfinite().all():
        step = int(values.isfinite().int().argmin())
        raise ValueError(f"{name} must be finite, got {values[step]} at step {step}; fill the gaps")
    return _Series(values, None if times is None else times[span], zone, ends_early)
