"""Read inputs that are known ahead, such as promotions, and line them up with the series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from diagres._arrays import is_pandas
from diagres._types import Data
from diagres._warnings import DataWarning, warn
from diagres.data._reader.cells.names import listed
from diagres.data._reader.times import dates, zones
from diagres.data._reader.times.rows import spelt_time
from diagres.forecasting._panel import Panel

if TYPE_CHECKING:
    from pandas import DataFrame

_MAX_WORDS = 100  # in one input; a column with more is an identifier or free text
_KEYS = ("unique_id", "ds")

Known: TypeAlias = "Data | str | Sequence[str]"
# An input's name, and for a 0/1 column the word that it stands for.
Column: TypeAlias = tuple[str, str | None]


@dataclass(frozen=True)
class Inputs:
    columns: tuple[Column, ...]
    values: tuple[Tensor, ...]  # for each series, (time + horizon, columns); NaN if not yet given

    def require_future(self, panel: Panel, advice: str) -> None:
        for row, (values, past) in enumerate(zip(self.values, panel.values, strict=True)):
            gaps = values[len(past) :].isnan().nonzero()
            if len(gaps):
                step, column = gaps[0].tolist()
                time = zones.to_clock(panel.timeline(row, step + 1).future, _zone(panel, row))[-1]
                raise ValueError(
                    f"known has no {self.columns[column][0]!r} for {spelt_time(time)}"
                    f"{_of_series(panel, row)}; {advice}"
                )


class Table(NamedTuple):
    """One series' inputs, as they were given."""

    columns: dict[str, ndarray]
    times: ndarray | None = None  # in UTC if they have a zone; None if the rows go by position
    zone: str | None = None

    @property
    def length(self) -> int:
        return len(next(iter(self.columns.values())))


# One table for all the series, one for each in order, or one for each name.
Tables: TypeAlias = Table | list[Table] | dict[str, Table]


def split_known(name: str, data: Data, known: "Known | None") -> tuple[Data, Tables | None]:
    """The values and the inputs, which ``known`` holds, or names among the columns of ``data``."""
    is_frame = is_pandas(data) and data.ndim == 2  # type: ignore[union-attr]
    frame = cast("DataFrame", data)
    names = [known] if isinstance(known, str) else known
    are_names = isinstance(names, list | tuple) and all(isinstance(item, str) for item in names)
    if are_names and is_frame and names:
        return _split_frame(name, frame, cast(list[str], names))
    if isinstance(known, str):
        raise ValueError(f"known names the column {known!r}, but {name} is not a data frame")
    if known is not None:
        return data, as_tables(known)
    if is_frame and {"ds", "y"} <= set(frame.columns):
        others = [str(label) for label in frame.columns if label not in (*_KEYS, "y")]
        if others:
            warn(
                DataWarning,
                f"the columns {listed(others)} of {name} are not used; drop them, or if their "
                "future is known, name them with known=",
            )
    return data, None


def as_tables(known: Known) -> Tables:
    if is_pandas(known):
        frame = cast("DataFrame", known)
        return _tables_of_frame(_indexed(frame if frame.ndim == 2 else frame.to_frame()))
    if isinstance(known, list | tuple) and known and hasattr(known[0], "shape") and known[0].ndim:
        return [cast(Table, as_tables(item)) for item in known]
    array = known.numpy(force=True) if isinstance(known, Tensor) else np.asarray(known)
    if array.ndim == 3:
        return [cast(Table, as_tables(item)) for item in array]
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"known must have shape (time,) or (time, inputs), got {array.shape}")
    return Table({str(place): cells for place, cells in enumerate(array.reshape(len(array), -1).T)})


def read_inputs(
    tables: Tables, panel: Panel, horizon: int, columns: tuple[Column, ...] | None = None
) -> Inputs:
    """The inputs of each series' past, and of as much of its future as they reach.

    ``columns`` are those of an earlier fit.
    """
    of_series = _one_for_each(tables, panel)
    columns = columns or _find_columns(of_series)
    values = []
    gaps = 0
    for row, table in enumerate(of_series):
        length = len(panel.values[row])
        if _goes_by_time(table, panel):
            places = _places_by_time(table, panel, row, horizon)
        elif table.length in (length, length + horizon):
            places = np.arange(length + horizon)
        else:
            raise ValueError(
                f"known must have a row for each of the {length} values{_of_series(panel, row)}, "
                f"and may have {horizon} more for the future, got {table.length}"
            )
        numbers = _as_numbers(table, columns, places)
        gaps += _fill_past(numbers[:length], columns, _of_series(panel, row))
        values.append(torch.from_numpy(numbers))
    if gaps:
        warn(DataWarning, f"{gaps} past values of known are absent, and are taken as its median")
    return Inputs(columns, tuple(values))


def with_future(inputs: Inputs, tables: Tables, panel: Panel, horizon: int) -> Inputs:
    """The same past, and the future that the tables give."""
    values = []
    for row, table in enumerate(_one_for_each(tables, panel)):
        length = len(panel.values[row])
        if _goes_by_time(table, panel):
            places = _places_by_time(table, panel, row, horizon)[length:]
        elif table.length in (horizon, length + horizon):
            places = np.arange(table.length - horizon, table.length)
        else:
            raise ValueError(
                f"known must have a row for each of the {horizon} steps ahead, got {table.length}"
            )
        future = torch.from_numpy(_as_numbers(table, inputs.columns, places))
        values.append(torch.cat([inputs.values[row][:length], future]))
    return replace(inputs, values=tuple(values))


def _split_frame(name: str, frame: "DataFrame", names: list[str]) -> tuple["DataFrame", Tables]:
    """The last rows, which have inputs but no value, are the future."""
    if absent := [label for label in names if label not in frame.columns]:
        raise ValueError(f"known names {listed(absent)}, which {name} does not have")
    frame = _indexed(frame)
    if frame.index.nlevels == 1 and _times_of(frame)[0] is None:
        frame = frame.reset_index(drop=True).rename_axis("row")
    is_long = "ds" in frame.index.names and "y" in frame.columns
    values = frame[["y"]] if is_long else frame.drop(columns=names)
    times = _times_of(frame)[0]
    has_value = values.notna().any(axis=1).to_numpy()
    if times is not None and has_value.any():
        values = values[times <= times[has_value].max()]
    return values, _tables_of_frame(frame[names])


def _indexed(frame: "DataFrame") -> "DataFrame":
    """With the columns that give the series and the time, if there are any, in the index."""
    if "ds" in frame.columns:
        return frame.set_index([key for key in _KEYS if key in frame.columns])
    date_columns = [label for label, dtype in frame.dtypes.items() if dtype.kind == "M"]
    return frame.set_index(date_columns[0]) if date_columns else frame


def _tables_of_frame(frame: "DataFrame") -> Table | dict[str, Table]:
    whole = Table(
        {str(label): _cells(column) for label, column in frame.items()}, *_times_of(frame)
    )
    if not whole.columns:
        raise ValueError("known must hold at least one input, got none")
    if frame.index.nlevels == 1:
        return whole
    groups = frame.groupby(level=0, sort=False, observed=True, dropna=False).indices
    return {
        str(key): Table(
            {label: cells[rows] for label, cells in whole.columns.items()},
            None if whole.times is None else whole.times[rows],
            whole.zone,
        )
        for key, rows in groups.items()
    }


def _cells(column: "DataFrame") -> ndarray:
    """Numbers with NaN for a gap, or words with None."""
    column = column.infer_objects()
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy(object, na_value=None)


def _times_of(frame: "DataFrame") -> tuple[ndarray | None, str | None]:
    """Dates and named numbers are times. Unnamed numbers only count the rows."""
    index = frame.index.get_level_values(-1)
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    elif index.dtype.kind == "O" and (parsed := dates.as_index(index)) is not None:
        index = parsed
    if index.dtype.kind != "M":
        is_time = index.dtype.kind in "iuf" and (index.name or frame.index.nlevels > 1)
        return index.to_numpy() if is_time else None, None
    if index.tz is None:
        return index.to_numpy("M8[us]"), None
    return index.tz_convert(None).to_numpy("M8[us]"), zones.name_of(index)


def _one_for_each(tables: Tables, panel: Panel) -> list[Table]:
    if isinstance(tables, Table):
        return [tables] * len(panel.names)
    if isinstance(tables, list):
        if len(tables) != len(panel.names):
            raise ValueError(
                f"a list as known must have an item for each of the {len(panel.names)} series, got "
                f"{len(tables)}; pass several inputs as one array of shape (time, inputs)"
            )
        return tables
    # A stacked frame with several columns of values names its series "key/column".
    keys = [name if name in tables else name.rpartition("/")[0] for name in map(str, panel.names)]
    if absent := [
        str(name) for name, key in zip(panel.names, keys, strict=True) if key not in tables
    ]:
        raise ValueError(f"known has no rows for the series {listed(absent)}")
    return [tables[key] for key in keys]


def _goes_by_time(table: Table, panel: Panel) -> bool:
    if table.times is None or panel.times is None:
        return False
    return (table.times.dtype.kind == "M") == (panel.times[0].dtype.kind == "M")


def _places_by_time(table: Table, panel: Panel, row: int, horizon: int) -> ndarray:
    """The table's row for each past and future step of a series, or its length if it has none."""
    assert table.times is not None
    assert panel.times is not None
    zone = panel.zone_of(row)
    given = table.times if zone else zones.to_clock(table.times, table.zone)
    if zone and not table.zone:
        given = zones.from_clock(given, zone)
    distinct, first_rows, counts = np.unique(given, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise ValueError(
            f"known must have one row for each time, but {spelt_time(distinct[counts > 1][0])} is "
            "repeated"
        )
    past = panel.times[row]
    future = panel.timeline(row, horizon).future if panel.step else distinct[distinct > past[-1]]
    wanted = np.concatenate([past, future[:horizon]])
    _, steps, found = np.intersect1d(wanted, distinct, assume_unique=True, return_indices=True)
    places = np.full(len(past) + horizon, table.length)
    places[steps] = first_rows[found]
    return places


def _find_columns(tables: Sequence[Table]) -> tuple[Column, ...]:
    columns: list[Column] = []
    for name, cells in tables[0].columns.items():
        if cells.dtype.kind in "biuf" or all(map(_is_number_or_gap, cells)):
            columns.append((name, None))
            continue
        words = {str(cell) for table in tables for cell in table.columns.get(name, ())} - {"None"}
        if len(words) > _MAX_WORDS:
            raise ValueError(
                f"the input {name!r} has {len(words)} different words, and may have {_MAX_WORDS}"
            )
        columns += [(name, word) for word in sorted(words)]
    return tuple(columns)


def _is_number_or_gap(cell: object) -> bool:
    return cell is None or isinstance(cell, int | float | np.number | np.bool_)


def _as_numbers(table: Table, columns: Sequence[Column], places: ndarray) -> ndarray:
    """(places, columns), with NaN for a gap and for a place beyond the table."""
    names = list(dict.fromkeys(name for name, _ in columns))
    given = table.columns
    if list(given) == [str(place) for place in range(len(names))]:  # an array goes by position
        given = dict(zip(names, given.values(), strict=True))
    if not given.keys() >= set(names) or (names[0] == "0" and len(given) > len(names)):
        raise ValueError(f"known must have the inputs {listed(names)}, got {listed(list(given))}")

    is_given = places < table.length
    numbers = np.full((len(places), len(columns)), np.nan)
    for name in names:
        own = [place for place, column in enumerate(columns) if column[0] == name]
        words = [columns[place][1] for place in own]
        numbers[np.flatnonzero(is_given)[:, None], own] = _encoded(
            name, given[name][places[is_given]], words
        )
    return numbers


def _encoded(name: str, cells: ndarray, words: Sequence[str | None]) -> ndarray:
    """One column of numbers, or a 0/1 column for each word. A gap among words is none of them."""
    if words != [None]:
        spelt = cells.astype(str)
        if new := sorted(set(spelt.tolist()) - {*words, "None"}):
            warn(DataWarning, f"the fit never saw {listed(new)} in {name!r}, so it has no effect")
        return spelt[:, None] == np.array(words)
    try:
        numbers = cells.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"the input {name!r} must hold numbers, as it did at first") from None
    if np.isinf(numbers).any():
        raise ValueError(f"the input {name!r} must be finite")
    return numbers[:, None]


def _fill_past(past: ndarray, columns: Sequence[Column], of_series: str) -> int:
    """Fill the gaps in place with the usual value, and count them."""
    is_gap = np.isnan(past)
    if is_gap.all(0).any():
        name, _ = columns[is_gap.all(0).argmax()]
        raise ValueError(f"known has no {name!r} for any time in the past{of_series}")
    if is_gap.any():
        np.copyto(past, np.nanmedian(past, 0), where=is_gap)
    return int(is_gap.any(1).sum())


def _zone(panel: Panel, row: int) -> str | None:
    return panel.zone_of(row) if panel.step else None


def _of_series(panel: Panel, row: int) -> str:
    return "" if panel.is_single else f" of the series {panel.names[row]!r}"
