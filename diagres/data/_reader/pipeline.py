"""Run the stages on a file's content, for a table in the order of time or of the file."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from diagres import _checks
from diagres.data._reader import gaps
from diagres.data._reader.cells import names
from diagres.data._reader.cells.sheet import Sheet
from diagres.data._reader.layout.table import transposed
from diagres.data._reader.open import formats
from diagres.data._reader.series.labels import find_stack
from diagres.data._reader.series.order import in_time
from diagres.data._reader.times.columns import Timing
from diagres.data._reader.times.rows import find_disorder, find_times

if TYPE_CHECKING:
    from pandas import DataFrame

# A column with such a name is left out by default if it counts up.
_INDEX_NAMES = names.COUNTERS | {"step", "t", "time", "timestamp", "datetime"}
_UNNAMED_INDEX = ("", "index", "unnamed: 0")  # what pandas leaves behind, perhaps out of order
# The parts of a date are left out whatever they hold. In file order, only these leading ones are.
_DATE_PARTS = names.CALENDAR | names.YEARS | names.DATES
_LEADING_DATE_PARTS = {"date", "year", "month", "week", "day"}


class Request(NamedTuple):
    """What the user wants of any file, whatever its format."""

    columns: list[str | int] | None  # None for all that hold values
    missing: list[gaps.Marker]
    fill: str | None


class Opened(NamedTuple):
    sheet: Sheet
    wanted_columns: list[int]  # none if the request names none
    decimal: str | None  # if the user gave it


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
) -> Opened:
    """Find the table in a file, and the columns that the request names."""
    _checks.choice("decimal", decimal, (None, ".", ","))
    if separator in (r"\t", "tab"):  # as they are typed in a shell
        separator = "\t"
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator must be one character, got {separator!r}")
    table = formats.read_cells(
        content, sheet=sheet, encoding=encoding, separator=separator, decimal=decimal, header=header
    )
    wanted = request.columns or []
    table = transposed(table, wanted)
    choice = names.find(wanted, table.headers, table.cells.shape[1])
    settled = Sheet(table.cells, choice.header, table, request.missing)
    return Opened(settled, choice.positions, decimal)


def in_time_order(
    opened: Opened,
    request: Request,
    time: names.Columns,
    series: names.Columns,
    dayfirst: bool | None,
) -> "DataFrame":
    """The values by time, or by series and time."""
    pandas = _checks.import_extra("pandas", "data")
    sheet = opened.sheet
    timing = find_times(sheet, sheet.positions(time), dayfirst)
    stack = find_stack(sheet, timing, series, opened.wanted_columns)
    columns = opened.wanted_columns
    if request.columns is None:
        columns = _default_columns_in_time_order(sheet, timing, stack.columns)

    values = sheet.numbers(columns, opened.decimal)
    labels = sheet.labels(columns)
    gaps.apply_markers(values, labels, request.missing)
    gaps.check_not_empty(values)

    rows = stack.labels.index  # all, unless the user asked for one series
    frame = pandas.DataFrame(values, sheet.frame.index, labels, copy=False).loc[rows]
    times = timing.times[sheet.frame.index.get_indexer(rows)] if timing else None
    time_name = sheet.label(timing.columns[0]) if timing and len(timing.columns) == 1 else "time"
    parts = in_time(frame, times, stack.labels, request.fill, time_name)
    if len(parts) == 1:
        return next(iter(parts.values()))
    series_name = "/".join(sheet.labels(stack.columns))
    return pandas.concat(parts, names=[series_name, time_name])


def in_file_order(opened: Opened, request: Request) -> InFileOrder:
    """The values as the file has them. Times are read only to see whether that order misleads."""
    sheet = opened.sheet
    timing, differences = find_disorder(sheet)
    columns = opened.wanted_columns
    if request.columns is None:
        columns = _default_columns_in_file_order(sheet)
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
    measured = [column for column in columns if not _is_index(sheet, column, bool(timing))]
    return measured or columns


def _is_index(sheet: Sheet, column: int, has_times: bool) -> bool:
    """A row's number, or a part of the date."""
    if not sheet.has_header:
        return False
    kind = names.kind(sheet.header[column])
    if kind in _DATE_PARTS or (has_times and column == 0 and kind in _UNNAMED_INDEX):
        return True
    return sheet.is_counter(column, _INDEX_NAMES)


def _default_columns_in_file_order(sheet: Sheet) -> list[int]:
    """The columns of numbers, less the indices that lead them. The last one always stays."""

    def is_index(column: int) -> bool:
        is_date_part = names.kind(sheet.header[column]) in _LEADING_DATE_PARTS
        return is_date_part or sheet.is_counter(column, _INDEX_NAMES)

    columns = sheet.value_columns()
    while len(columns) > 1 and is_index(columns[0]):
        del columns[0]
    return columns
