"""Series in any form that a `Forecaster` takes, with their names and times."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from diagres._arrays import is_pandas, real_tensor
from diagres._types import Data
from diagres._warnings import DataWarning, warn
from diagres.data._reader.times import calendar, dates
from diagres.forecasting.backtests import MIN_STEPS, Origins

if TYPE_CHECKING:
    from pandas import DataFrame, Series


@dataclass(frozen=True)
class Panel:
    values: tuple[Tensor, ...]  # each (time,), float64, on the CPU
    names: tuple[str | int, ...]
    is_single: bool
    times: tuple[np.ndarray, ...] | None = None
    step: calendar.Step | None = None
    zone: str | None = None  # of the times, which are then in UTC

    def ends(self) -> Origins:
        lengths = np.array([len(values) for values in self.values])
        return Origins(self.values, np.arange(len(lengths)), lengths)

    def timeline(self, index: int, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """A series' times, and those of its forecast. With no regular times, steps from 0."""
        if self.times is None or self.step is None:
            steps = np.arange(len(self.values[index]) + horizon)
            return steps[:-horizon], steps[-horizon:]
        return self.times[index], self.step.following(self.times[index], horizon)


def read_panel(name: str, data: Data) -> Panel:
    is_list = isinstance(data, list | tuple) and (not data or np.ndim(data[0]) > 0)
    items: list[tuple[str | int, Any]] = list(enumerate(data)) if is_list else [(0, data)]  # type: ignore[arg-type]
    if is_pandas(data):
        items = _split(data)
    if not items:
        raise ValueError(f"{name} must hold at least one series, got none")
    is_single, values, times, zone = len(items) == 1 and not is_list, [], [], None
    for label, item in items:
        where = name if is_single else f"{name} {label!r}"
        own_times = None
        if is_pandas(item):
            item, own_times, zone = _in_order(where, item)
        own = _checked(where, item)
        values.append(own)
        times.append(None if own_times is None else own_times[len(own_times) - len(own) :])
    labels = tuple(label for label, _ in items)
    dated = [own for own in times if own is not None]
    if len(dated) < len(times) or len({own.dtype.kind == "M" for own in dated}) > 1:
        return Panel(tuple(values), labels, is_single)
    step = calendar.find_step(dated)
    if step and (absent := calendar.count_absent(step, dated)):
        warn(
            DataWarning,
            f"{absent} times are absent from {name}, whose values are taken as evenly spaced; add "
            "them, as read_table does with fill='interpolate'",
        )
    return Panel(tuple(values), labels, is_single, tuple(dated), step, zone)


def _split(table: Any) -> list[tuple[str | int, "Series"]]:
    frame: DataFrame = table if table.ndim == 2 else table.to_frame(table.name or 0)
    if {"ds", "y"} <= set(frame.columns):
        frame = frame.set_index([key for key in ("unique_id", "ds") if key in frame])[["y"]]
    elif dated := [label for label, dtype in frame.dtypes.items() if dtype.kind == "M"]:
        frame = frame.set_index(dated[0])

    def plain(label: Any) -> str | int:
        return int(label) if isinstance(label, int | np.integer) else str(label)

    if frame.index.nlevels == 1:
        return [(plain(label), column) for label, column in frame.items()]
    if frame.index.nlevels > 2:
        raise ValueError(f"the index must be (series, time), got {frame.index.nlevels} levels")
    return [
        (plain(key) if frame.shape[1] == 1 else f"{key}/{label}", column.droplevel(0))
        for key, part in frame.groupby(level=0, sort=False, observed=True, dropna=False)
        for label, column in part.items()
    ]


def _in_order(name: str, series: Any) -> tuple[Any, np.ndarray | None, str | None]:
    """Sort by date. An index of numbers counts as time if it was a time column, or increases."""
    index, zone = series.index, None
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    elif index.dtype.kind == "O":
        return (
            (series, None, None)
            if (index := dates.as_index(index)) is None
            else _in_order(name, series.set_axis(index))
        )
    if getattr(index, "tz", None) is not None:
        local = index.tz_localize(None)
        is_daily = (local == local.normalize()).all()
        index, zone = (local, None) if is_daily else (index.tz_convert(None), str(index.tz))
    is_date = index.dtype.kind == "M"
    if not is_date and not (
        index.dtype.kind in "iuf" and (index.name or index.is_monotonic_increasing)
    ):
        return series, None, None
    if index.hasnans or not index.is_unique:
        if not (is_date or index.name):
            return series, None, None
        bad = index[index.duplicated() | index.isna()][0]
        raise ValueError(
            f"{name} must have one value for each time, but the time {bad} is repeated or missing"
        )
    times = index.to_numpy("M8[us]" if is_date else None)
    order = np.argsort(times)
    return series.iloc[order], times[order], zone


def _checked(name: str, item: object) -> Tensor:
    values = real_tensor(name, item).detach().to("cpu", torch.float64, copy=True)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        raise ValueError(
            f"{name} must have shape (time,), got {tuple(values.shape)}; pass several series as a "
            "list, such as list(rows) or list(columns.T)"
        )
    values = values[int(values.isnan().cumprod(0).sum()) :].contiguous()  # it may start late
    if not values.isfinite().all():
        step = int(values.isfinite().int().argmin())
        raise ValueError(f"{name} must be finite, got {values[step]} at step {step}; fill the gaps")
    if len(values) < MIN_STEPS:
        raise ValueError(f"{name} must have at least {MIN_STEPS} values, got {len(values)}")
    return values
