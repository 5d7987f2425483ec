"""Read a user's series from text, xlsx, parquet or .npy."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor

from diagres import _checks
from diagres._warnings import DataWarning, warn
from diagres.data._reader import gaps
from diagres.data._reader import open as sources
from diagres.data._reader import series as ordering
from diagres.data._reader.cells import names
from diagres.data._reader.cells import sheet as tables
from diagres.data._reader.cells.names import Columns, as_list
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.gaps import Marker

if TYPE_CHECKING:
    from pandas import DataFrame

Missing: TypeAlias = Marker | Sequence[Marker] | None
FilePath: TypeAlias = str | os.PathLike[str]

FILLS = ("interpolate", "previous")
_CALENDAR_NAMES = {"date", "year", "month", "week", "day"}
_INDEX_NAMES = names.COUNTERS | {"step", "t", "time", "timestamp", "datetime"}


def read_table(
    path: FilePath,
    columns: Columns = None,
    *,
    time: Columns = None,
    series: Columns = None,
    fill: str | None = None,
    missing: Missing = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> "DataFrame":
    """Read a file's observations, oldest first. Totals, footers and repeated headers are left out.

    Args:
        path: text, xlsx, parquet or .npy, which may be compressed; or "-" for standard input.
        columns: names, in any case, or positions from 0. By default all that hold values.
        time: the column or columns that give the time. By default they are found.
        series: the column or columns that tell stacked series apart, which by default are found;
            or the label of the one series to read.
        fill: None reports gaps. "interpolate" draws a line across them, and "previous" repeats the
            last value; absent dates then become rows. Gaps at the ends take the nearest value.
        missing: further marks of a gap, such as -999.
        sheet: of an xlsx file, by name or position; by default the first.
        dayfirst: whether 01/02/2024 is in February. Needed only if an error asks for it.
        encoding: such as "cp1251"; detected by default.
        separator: one character; detected by default.
        decimal: "." or ","; detected by default.
        header: whether a line names the columns; detected by default.

    Returns:
        A float64 frame indexed by time, or by (series, time) if the file stacks several series.
        Time is dates, the file's own numbers, or else the row's position.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("sales.csv").write_text("year,sales\\n2024,$12\\n2023,$10\\nTotal,$22")
        >>> read_table("sales.csv")["sales"].to_dict()
        {2023: 10.0, 2024: 12.0}
    """
    pandas, wanted, markers = (
        _checks.import_extra("pandas", "data"),
        as_list(columns),
        as_list(missing) or [],
    )
    with _reading(path, fill) as content:
        if sources.is_npy(path, content):
            values, labels = sources.read_npy(content, wanted)
            rows = range(1, len(values) + 1)
            return pandas.DataFrame(
                gaps.finished(values, labels, rows, markers, fill), columns=labels
            )
        own, chosen = _open(content, wanted, markers, sheet, encoding, separator, decimal, header)
        timed = ordering.find_times(own, own.positions(time), dayfirst)
        stacked, keys = ordering.find_stack(own, timed, series, chosen)
        if wanted is None:
            used = [*stacked, *(timed.columns if timed else [])]
            chosen = [i for i in own.value_columns() if i not in used]
            chosen = [i for i in chosen if not _is_index(own, i, bool(timed))] or chosen
        values, labels = own.numbers(chosen, decimal), [own.label(i) for i in chosen]
        gaps.apply_markers(values, labels, markers)
        gaps.check_not_empty(values)
        times = None if timed is None else timed.times[own.frame.index.get_indexer(keys.index)]
        frame = pandas.DataFrame(values, own.frame.index, labels, copy=False).loc[keys.index]
        name = own.label(timed.columns[0]) if timed and len(timed.columns) == 1 else "time"
        parts = ordering.in_time(frame, times, keys, fill, name)
        if len(parts) == 1:
            return next(iter(parts.values()))
        return pandas.concat(parts, names=["/".join(map(own.label, stacked)), name])


def read_series(
    path: FilePath,
    columns: Columns = None,
    *,
    fill: str | None = None,
    missing: Missing = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Tensor:
    """Read a file's numbers in file order, with a warning where `read_table` would differ.

    Args:
        path: text, xlsx, parquet or .npy, which may be compressed; or "-" for standard input.
        columns: names, in any case, or positions from 0. By default all but dates, words and
            the index.
        fill: what to do with gaps. None reports them; "interpolate" draws a line across them, and
            "previous" repeats the last value. Gaps at the ends take the nearest value.
        missing: further marks of a gap, such as -999.
        sheet: of an xlsx file, by name or position; by default the first.
        encoding: such as "cp1251"; detected by default.
        separator: one character; detected by default.
        decimal: "." or ","; detected by default.
        header: whether a line names the columns; detected by default.

    Returns:
        A float64 tensor, (time, features).

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("rain.csv").write_text("day;rain\\n1;0,5\\n2;-999\\n3;1,5")
        >>> read_series("rain.csv", missing=-999, fill="interpolate").tolist()
        [[0.5], [1.0], [1.5]]
    """
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "header": header}
    return read_named_series(path, columns, fill=fill, missing=missing, sheet=sheet, **options)[0]


def read_named_series(
    path: FilePath,
    columns: Columns = None,
    *,
    fill: str | None = None,
    missing: Missing = None,
    **options: Any,
) -> tuple[Tensor, list[str]]:
    """`read_series`, and the names of the columns that were read."""
    wanted, markers = as_list(columns), as_list(missing) or []
    with _reading(path, fill) as content:
        if sources.is_npy(path, content):
            values, labels = sources.read_npy(content, wanted)
            return torch.from_numpy(
                gaps.finished(values, labels, range(1, len(values) + 1), markers, fill)
            ), labels
        own, chosen = _open(content, wanted, markers, **options)
        timed, differences = ordering.find_disorder(own)
        if wanted is None:
            chosen = own.value_columns()
            while len(chosen) > 1 and (
                own.is_counter(chosen[0], _INDEX_NAMES)
                or names.kind(own.header[chosen[0]]) in _CALENDAR_NAMES
            ):
                chosen = chosen[1:]
            if (
                timed
                and len(chosen) > 1
                and (kept := [own.label(i) for i in chosen if i in timed.columns])
            ):
                differences.append(f"the columns {kept} give the time, but are read as values")
        values, labels = own.numbers(chosen, options.get("decimal")), [own.label(i) for i in chosen]
        values = gaps.finished(values, labels, own.frame.index, markers, fill)
    if differences:
        warn(
            DataWarning,
            f"{path}: {'; '.join(differences)}. Rows are in file order; see read_table",
        )
    return torch.from_numpy(values), labels


@contextlib.contextmanager
def _reading(path: FilePath, fill: str | None) -> Iterator[bytes]:
    _checks.choice("fill", fill, (None, *FILLS))
    try:
        yield sources.read_content(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _open(
    content: bytes,
    wanted: list[str | int] | None,
    missing: list[Marker],
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> tuple[Sheet, list[int]]:
    _checks.choice("decimal", decimal, (None, ".", ","))
    separator = "\t" if separator in (r"\t", "tab") else separator
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, got {separator!r}")
    table = sources.read_cells(
        content, sheet=sheet, encoding=encoding, separator=separator, decimal=decimal, header=header
    )
    table = tables.transposed(table, wanted or [])
    chosen, own = names.find(wanted or [], table.headers, table.cells.shape[1])
    return Sheet(table.cells, own, table, missing), chosen


def _is_index(own: Sheet, column: int, is_timed: bool) -> bool:
    """A row's number, or a part of the date."""
    kind = names.kind(own.header[column]) if own.table.headers else "?"
    if kind in names.CALENDAR | names.YEARS | names.DATES or (
        is_timed and kind in ("", "index", "unnamed: 0") and not column
    ):
        return True
    return own.is_counter(column, _INDEX_NAMES)
