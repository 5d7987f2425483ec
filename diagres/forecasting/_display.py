"""A forecast and its interval as a data frame, as a plot, and as the rows of a CSV file."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from diagres import _checks
from diagres._files import write_atomically
from diagres.data._reader.times import zones
from diagres.forecasting._panel import Panel, Timeline
from diagres.forecasting._selection.ensemble import Bands

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame, Index

FIGURE_SIZE = (9, 3.5)  # in inches
_MAX_PLOTTED = 6  # series; more bands would hide each other
_MAX_MARKED_STEPS = 30  # a shorter forecast gets a dot at each step, as a line of one has no length
_BAND_OPACITY = 0.2

# A plot shows enough of the past to judge the forecast by, and not so much as to dwarf it.
_MIN_STEPS_SHOWN = 60
_HORIZONS_SHOWN = 4
_SEASONS_SHOWN = 3

_FORMULA_SIGNS = ("=", "+", "-", "@")


def as_frame(panel: Panel, bands: Bands) -> "DataFrame":
    pandas = _checks.import_extra("pandas", "data")
    count, horizon = bands.forecast.shape
    times = [panel.timeline(row, horizon).future for row in range(count)]
    index = _time_index(panel, times).rename("time")
    if not panel.is_single:
        index = _with_names(pandas.Index(panel.names, name="series").repeat(horizon), index)
    columns = {"forecast": bands.forecast, "lower": bands.lower, "upper": bands.upper}
    return pandas.DataFrame({key: band.flatten().numpy() for key, band in columns.items()}, index)


def _time_index(panel: Panel, times: list[np.ndarray]) -> "Index":
    """The series' times in one index, each in its own zone."""
    if not isinstance(panel.zone, tuple) or panel.step is None:
        return zones.as_index(np.concatenate(times), _zone(panel, 0))
    first, *others = map(zones.as_index, times, panel.zone)
    return first.astype(object).append([index.astype(object) for index in others])


def _with_names(names: "Index", times: "Index") -> "Index":
    index = _checks.import_extra("pandas", "data").MultiIndex.from_arrays([names, times])
    if times.dtype.kind != "O":
        return index
    # pandas has merged the same moment in several zones, so give each row its own again.
    index = index.set_levels(times, level=1, verify_integrity=False)
    return index.set_codes(range(len(times)), level=1, verify_integrity=False)


def _zone(panel: Panel, row: int) -> str | None:
    """Irregular times are shown as steps, which have no zone."""
    return panel.zone_of(row) if panel.step else None


def new_axes() -> "Axes":
    pyplot = _checks.import_extra("matplotlib.pyplot", "plot")
    _, ax = pyplot.subplots(figsize=FIGURE_SIZE, layout="constrained")
    return ax


def draw(ax: "Axes", panel: Panel, bands: Bands, level: float, period: int) -> None:
    horizon = bands.forecast.shape[1]
    shown = max(_MIN_STEPS_SHOWN, _HORIZONS_SHOWN * horizon, _SEASONS_SHOWN * period)
    marker = "." if horizon < _MAX_MARKED_STEPS else None
    for row, name in enumerate(panel.names[:_MAX_PLOTTED]):
        in_utc = panel.timeline(row, horizon)
        times = Timeline(*(zones.to_clock(part, _zone(panel, row)) for part in in_utc))
        future, lower, upper = (band[row].numpy() for band in bands)
        literal_name = str(name).replace("$", r"\$")  # Matplotlib would read it as mathematics
        label = f"forecast and {level:.0%} interval" if panel.is_single else literal_name
        ax.plot(times.past[-shown:], panel.values[row][-shown:].numpy(), color="0.55", linewidth=1)
        (line,) = ax.plot(times.future, future, label=label, marker=marker)
        colour = line.get_color()
        ax.fill_between(times.future, lower, upper, color=colour, alpha=_BAND_OPACITY, linewidth=0)
    ax.set_xlabel("step" if panel.step is None else "time")
    ax.legend(loc="upper left")


def as_rows(panel: Panel, bands: Bands, name: str) -> list[Sequence[object]]:
    """A header, then a row for each series and step. ``name`` heads the forecast's column."""
    horizon = bands.forecast.shape[1]
    time_header = _time_header(panel)
    header = ["step", name]  # these come first, where a program may expect them
    header += [time_header] if time_header else []
    header += ["lower", "upper"] if panel.is_single else ["lower", "upper", "series"]

    rows: list[Sequence[object]] = [header]
    for row, label in enumerate(panel.names):
        columns: list[Sequence[object]] = [range(1, horizon + 1), bands.forecast[row].tolist()]
        if time_header:
            columns.append(_spelt(panel.timeline(row, horizon).future, _zone(panel, row)))
        columns += [bands.lower[row].tolist(), bands.upper[row].tolist()]
        if not panel.is_single:
            columns.append([label] * horizon)
        rows += zip(*columns, strict=True)
    return rows


def write_rows(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file, whole or not at all."""
    text = io.StringIO(newline="")
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_harmless, row) for row in rows)
    content = text.getvalue()
    # Without a byte-order mark, Excel reads a file in the system's code page. ASCII needs none.
    write_atomically(path, content.encode("ascii" if content.isascii() else "utf-8-sig"))


def _time_header(panel: Panel) -> str | None:
    """None if the times are irregular, or only count the rows from 0."""
    if panel.times is None or panel.step is None:
        return None
    if panel.times[0].dtype.kind == "M":
        return "date"
    return "time" if panel.times[0][0] != 0 else None


def _spelt(times: np.ndarray, zone: str | None) -> list[object]:
    """Dates are written as briefly as loses nothing, and those of a zone with their offset."""
    if zone:
        return [str(time) for time in zones.as_index(times, zone)]
    if times.dtype.kind != "M":
        return times.tolist()
    roundings = (times.astype(f"M8[{unit}]") for unit in ("D", "s", "us"))
    briefest = next(rounded for rounded in roundings if (rounded == times).all())
    return [str(time).replace("T", " ") for time in briefest]


def _harmless(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, but not after an apostrophe."""
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_SIGNS):
        return f"'{cell}"
    return cell
