"""Run the stages on a file's content, for a table in the order of time or of the file."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres import _checks
from diagres._warnings import DataWarning, warn
from diagres.data._reader import gaps
from diagres.data._reader.cells import names
from diagres.data._reader.cells.across import find_top, named_rows, turned
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.layout.table import Table
from diagres.data._reader.open import formats
from diagres.data._reader.series import repeats
from diagres.data._reader.series.labels import Stack, find_stack, is_identifier
from diagres.data._reader.series.order import Spacing, in_time
from diagres.data._reader.times import indices
from diagres.data._reader.times.columns import Timing
from diagres.data._reader.times.rows import find_disorder, find_times

if TYPE_CHECKING:
    from pandas import DataFrame

# In file order, only the indices that lead the columns are left out, and only with these names.
_LEADING_INDICES = indices.COUNTERS | {"date", "year", "month", "week", "day"}


class Request(NamedTuple):
    """What the user wants of any file, whatever its format."""

    columns: list[str | int] | None  # None for all that hold values
    missing: list[gaps.Marker]
    fill: str | None


class TimeRequest(NamedTuple):
    """What the user says about the times, for a table in their order."""

    time: names.Columns
    series: names.Columns
    dayfirst: bool | None
    yearfirst: bool | None
    repeats: str | None
    step: str | None


class Opened(NamedTuple):
    sheet: Sheet
    wanted_columns: list[int]  # none if the request names none
    decimal: str | None  # if the user gave it
    side: str | None = None  # if the table was turned, the name of the column that named its rows
    doubt: str = ""  # about the direction of time, as a clause of a warning


class InFileOrder(NamedTuple):
    values: np.ndarray  # (rows, columns)
    labels: list[str]  # of the columns
    differences: list[str]  # from the table in the order of time, as clauses of a warning


def read_array(content: bytes, request: Request) -> InFileOrder:
    """A .npy file has no layout, names or times, so it goes straight to the last stage."""
    values, labels = formats.read_npy(content, request.columns)
    row_numbers = range(1, len(values) + 1)
    values = gaps.finished(values, labels, row_numbers, request.missing, request.fill)
    return InFileOrder(values, labels, differences=[])


def open_sheet(
    content: bytes,
    request: Request,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    across: bool | None = None,
    *,
    may_turn: bool = False,
) -> Opened:
    """Find the table in a file, and the columns that the request names.

    It is turned if ``across`` or a wanted row says so; and if it ``may_turn``, by its header too.
    """
    _checks.choice("decimal", decimal, (None, ".", ","))
    if separator in (r"\t", "tab"):  # as they are typed in a shell
        separator = "\t"
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, got {separator!r}")
    table = formats.read_cells(
        content, sheet=sheet, encoding=encoding, separator=separator, decimal=decimal, header=header
    )
    wanted = request.columns or []
    if across is False:
        return _settled(table, wanted, request, decimal)
    written = _settled(table, [], request).sheet
    top = find_top(written)
    doubt = ""
    if across is None and wanted:
        across = named_rows(written, top, wanted) is not None
    elif across is None:
        across = may_turn and top.kind in ("dated", "counted")
        if top.kind != ("dated" if across else "plain"):
            reading = "is read as a series" if across else "may be a series, but is read as a step"
            doubt = f"each row {reading}; set across to say whether time runs across the top"
    if not across:
        return _settled(table, wanted, request, decimal)._replace(doubt=doubt)
    opened = _settled(turned(written, top, wanted, decimal), wanted, request)
    return opened._replace(side=written.header[0] or "series", doubt=doubt)


def _settled(
    table: Table, wanted: list[str | int], request: Request, decimal: str | None = None
) -> Opened:
    choice = names.find(wanted, table.headers, table.cells.shape[1])
    return Opened(
        Sheet(table.cells, choice.header, table, request.missing), choice.positions, decimal
    )


def in_time_order(opened: Opened, request: Request, when: TimeRequest) -> "DataFrame":
    """The values by time, or by series and time."""
    pandas = _checks.import_extra("pandas", "data")
    sheet = opened.sheet
    given = [0] if opened.side else sheet.positions(when.time)
    timing = find_times(sheet, given, when.dayfirst, when.yearfirst)
    copies: list[int] = []
    if timing and not when.repeats:  # in a list of sales, equal rows are two sales
        timing, copies = repeats.drop_copies(sheet, timing)
    stack, columns = _series_and_columns(opened, request, when, timing)

    values = sheet.numbers(columns, opened.decimal)
    labels = sheet.labels(columns)
    gaps.apply_markers(values, labels, request.missing)
    gaps.check_not_empty(values)

    lines = stack.labels.index  # all, unless the user asked for one series
    frame = pandas.DataFrame(values, sheet.frame.index, labels, copy=False).loc[lines]
    times = timing.times[sheet.frame.index.get_indexer(lines)] if timing else None
    rows = repeats.Rows(frame, times, stack.labels)
    spacing = Spacing(timing.zone if timing else None)
    if when.repeats:
        rows, spacing = repeats.combined(rows, when.repeats, when.step, spacing.zone, request.fill)
    time_name = sheet.label(timing.columns[0]) if timing and len(timing.columns) == 1 else "time"
    parts = in_time(*rows, request.fill, time_name, spacing)

    repeats.warn_of_copies(copies)  # only now, as an error about other repeats says more
    if opened.doubt and not stack.columns:
        warn(DataWarning, opened.doubt)
    table = next(iter(parts.values()))
    if len(parts) > 1:
        table = pandas.concat(parts, names=["/".join(sheet.labels(stack.columns)), time_name])
    if len(columns) > 1:
        table.columns.name = opened.side
    if spacing.zone == "UTC":
        table.attrs["zone"] = "UTC"
    return table


def _series_and_columns(
    opened: Opened, request: Request, when: TimeRequest, timing: Timing | None
) -> tuple[Stack, list[int]]:
    """In a table that was turned, the series are columns."""
    sheet = opened.sheet
    series = when.series
    stack = find_stack(sheet, timing, False if opened.side else series, opened.wanted_columns)
    if request.columns is not None:
        return stack, opened.wanted_columns
    if opened.side:
        is_one_row = isinstance(series, str) and names.key(series) != names.key(opened.side)
        return stack, sheet.positions(series) if is_one_row else _turned_rows(sheet)
    columns = _default_columns_in_time_order(sheet, timing, stack.columns)
    if when.repeats:  # the sum of some orders' numbers means nothing
        columns = [c for c in columns if not is_identifier(sheet.header[c])] or columns
    return stack, columns


def _turned_rows(sheet: Sheet) -> list[int]:
    return [column for column in sheet.value_columns() if column > 0]


def in_file_order(opened: Opened, request: Request) -> InFileOrder:
    """The values as the file has them. Times are read only to see whether that order misleads."""
    sheet = opened.sheet
    timing, differences = find_disorder(sheet)
    if opened.doubt:
        differences.append(opened.doubt)
    columns = opened.wanted_columns
    if request.columns is None:
        columns = (
            _turned_rows(sheet) if opened.side else _default_columns_in_file_order(sheet, timing)
        )
        time_columns = [column for column in columns if timing and column in timing.columns]
        if time_columns and len(columns) > 1:
            differences.append(
                f"the columns {sheet.labels(time_columns)} give the time, but are read as values"
            )

    values = sheet.numbers(columns, opened.decimal)
    labels = sheet.labels(columns)
    values = gaps.finished(values, labels, sheet.frame.index, request.missing, request.fill)
    return InFileOrder(values, labels, differences)


def _default_columns_in_time_order(
    sheet: Sheet, timing: Timing | None, label_columns: list[int]
) -> list[int]:
    """The columns of numbers, less times and labels; and less indices, if anything else is left."""
    time_columns = timing.columns if timing else []
    used = {*time_columns, *label_columns}
    columns = [column for column in sheet.value_columns() if column not in used]
    measured = [column for column in columns if not indices.is_index(sheet, column, timing)]
    return measured or columns


def _default_columns_in_file_order(sheet: Sheet, timing: Timing | None) -> list[int]:
    """The columns of numbers, less the indices that lead them. The last one always stays."""

    def is_index(column: int) -> bool:
        if not sheet.has_header or names.kind(sheet.header[column]) not in _LEADING_INDICES:
            return False
        if timing and column in timing.columns:
            is_date_part = names.kind(sheet.header[column]) in indices.DATE_PARTS
            return is_date_part or sheet.is_counter(column, indices.COUNTERS)
        return indices.is_index(sheet, column, timing)

    columns = sheet.value_columns()
    while len(columns) > 1 and is_index(columns[0]):
        del columns[0]
    return columns
