"""Read a user's series from text, xlsx, parquet or .npy."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor

from diagres import _checks
from diagres._warnings import DataWarning, warn
from diagres.data._reader import pipeline
from diagres.data._reader.cells.names import Columns, as_list
from diagres.data._reader.gaps import FILLS, Marker
from diagres.data._reader.open.content import FilePath, read_content
from diagres.data._reader.open.formats import is_npy
from diagres.data._reader.series.repeats import REPEATS

if TYPE_CHECKING:
    from pandas import DataFrame

Missing: TypeAlias = Marker | Sequence[Marker] | None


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
    yearfirst: bool | None = None,
    across: bool | None = None,
    repeats: str | None = None,
    step: str | None = None,
) -> "DataFrame":
    """Read a file's observations, oldest first. Totals, footers and repeated headers are left out.

    Args:
        path: text, xlsx, parquet or .npy, which may be compressed; or "-" for standard input.
        columns: names, in any case, or positions from 0. By default all that hold values.
        time: the column or columns that give the time. By default they are found.
        series: the column or columns that tell stacked series apart, which by default are found;
            the label of the one series to read; or False if all rows belong to one.
        fill: None reports gaps. "interpolate" draws a line across them, "previous" repeats the
            last value, and "zero" writes 0; absent dates then become rows. Before a series' first
            value and after its last there are no gaps: those cells stay NaN.
        missing: further marks of a gap, such as -999.
        sheet: of an xlsx file, by name or position; by default the first.
        dayfirst: whether 01/02/2024 is in February. Needed only if an error asks for it.
        encoding: such as "cp1251"; detected by default.
        separator: one character; detected by default.
        decimal: "." or ","; detected by default.
        header: whether a line names the columns; detected by default.
        yearfirst: whether 24-03-01 is in 2024. Needed only if an error asks for it.
        across: whether each row is a series, with time across the top; detected by default.
        repeats: "sum", "mean" or "last" combines the rows of a series that share a time. In a sum,
            absent times are 0. None drops exact copies, and reports other repeats.
        step: combines the rows of each "minute", "hour", "day", "week", "month", "quarter" or
            "year", or of a length such as "15min", as ``repeats`` says.

    Returns:
        A float64 frame indexed by time, or by (series, time) if the file stacks several series.
        Time is dates, the file's own numbers, or else the row's position.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("sales.csv").write_text("year,sales\\n2024,$12\\n2023,$10\\nTotal,$22")
        >>> read_table("sales.csv")["sales"].to_dict()
        {2023: 10.0, 2024: 12.0}
    """
    pandas = _checks.import_extra("pandas", "data")
    _checks.choice("repeats", repeats, (None, *REPEATS))
    if step is not None and repeats is None:
        raise ValueError("step needs repeats, which says whether to sum, average or keep the last")
    when = pipeline.TimeRequest(time, series, dayfirst, yearfirst, repeats, step)
    request = _request(columns, missing, fill)
    with _naming_in_errors(path):
        content = read_content(path)
        if is_npy(path, content):
            array = pipeline.read_array(content, request)
            return pandas.DataFrame(array.values, columns=array.labels)
        opened = pipeline.open_sheet(
            content,
            request,
            sheet,
            encoding,
            separator,
            decimal,
            header,
            across,
            may_turn=time is None,
        )
        try:
            return pipeline.in_time_order(opened, request, when)
        except ValueError as error:
            note = ". The table was turned, so rows and columns are swapped" if opened.side else ""
            raise ValueError(f"{error}{note}") from None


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
    across: bool | None = None,
) -> Tensor:
    """Read a file's numbers in file order, with a warning where `read_table` would differ.

    Args:
        path: text, xlsx, parquet or .npy, which may be compressed; or "-" for standard input.
        columns: names, in any case, or positions from 0. By default all but dates, words and
            the index.
        fill: what to do with gaps. None reports them; "interpolate" draws a line across them,
            "previous" repeats the last value, and "zero" writes 0. Gaps at the ends take the
            nearest value, or 0, with a warning.
        missing: further marks of a gap, such as -999.
        sheet: of an xlsx file, by name or position; by default the first.
        encoding: such as "cp1251"; detected by default.
        separator: one character; detected by default.
        decimal: "." or ","; detected by default.
        header: whether a line names the columns; detected by default.
        across: whether each row is a series. By default it is only if ``columns`` names rows.

    Returns:
        A float64 tensor, (time, features).

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("rain.csv").write_text("day;rain\\n1;0,5\\n2;-999\\n3;1,5")
        >>> read_series("rain.csv", missing=-999, fill="interpolate").tolist()
        [[0.5], [1.0], [1.5]]
    """
    values, _ = read_named_series(
        path,
        columns,
        fill=fill,
        missing=missing,
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header=header,
        across=across,
    )
    return values


def read_named_series(
    path: FilePath,
    columns: Columns = None,
    *,
    fill: str | None = None,
    missing: Missing = None,
    **options: Any,
) -> tuple[Tensor, list[str]]:
    """`read_series`, and the names of the columns that were read."""
    request = _request(columns, missing, fill)
    with _naming_in_errors(path):
        content = read_content(path)
        if is_npy(path, content):
            result = pipeline.read_array(content, request)
        else:
            opened = pipeline.open_sheet(content, request, **options)
            result = pipeline.in_file_order(opened, request)
    if result.differences:
        differences = "; ".join(result.differences)
        warn(DataWarning, f"{path}: {differences}. Rows are in file order; see read_table")
    return torch.from_numpy(result.values), result.labels


def _request(columns: Columns, missing: Missing, fill: str | None) -> pipeline.Request:
    _checks.choice("fill", fill, (None, *FILLS))
    return pipeline.Request(as_list(columns), as_list(missing) or [], fill)


@contextlib.contextmanager
def _naming_in_errors(path: FilePath) -> Iterator[None]:
    """The stages speak of the file as "it", so put its path before their messages."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
