"""Tell a file's format, and read those that are not text: .npy, xlsx and parquet."""

import csv
import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from diagres import _checks
from diagres.data._reader.cells import names
from diagres.data._reader.layout import text
from diagres.data._reader.layout.table import Table
from diagres.data._reader.open.content import FORMAT_ADVICE, ZIP_MARK, FilePath, decode

if TYPE_CHECKING:
    from pandas import Series

_FOREIGN_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow file",
    b"%PDF": "a PDF",
    b"SQLite format": "an SQLite database",
    b'[{"': "JSON",
    b'{"': "JSON",
}
_INDENTED_MARK_BYTES = 50  # room for the line breaks and indents within the first marks of JSON


def is_npy(path: FilePath, content: bytes) -> bool:
    return content.startswith(b"\x93NUMPY") or Path(path).suffix.lower() == ".npy"


def read_npy(content: bytes, wanted: list[str | int] | None) -> tuple[np.ndarray, list[str]]:
    """The wanted columns of an array as float64, and their positions as labels."""
    array = _load_matrix(content)
    width = array.shape[1]
    chosen = list(range(width)) if wanted is None else names.find(wanted, [], width).positions
    values = np.ascontiguousarray(array[:, chosen])
    infinite = np.argwhere(np.isinf(values))
    if len(infinite):
        row, column = infinite[0]
        raise ValueError(f"row {row + 1}, column {chosen[column]} is infinite")
    return values, list(map(str, chosen))


def _load_matrix(content: bytes) -> np.ndarray:
    try:
        array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise ValueError(
            f"it is not a whole .npy array of numbers; pickles are never loaded ({error})"
        ) from None
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise ValueError(
            f"expected real numbers, (time,) or (time, features); got {array.dtype} {array.shape}"
        )
    matrix = array[:, None] if array.ndim == 1 else array
    return matrix.astype(np.float64)


def read_cells(
    content: bytes,
    *,
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    header: bool | None,
) -> Table:
    """The table in a workbook, a parquet file or a text."""
    if content.startswith(ZIP_MARK):
        # A sheet has titles, footers and totals like any export of it, so it is read as one.
        table = text.parse(_sheet_as_text(content, sheet), "\t", decimal, header)
        table.decimal = "."
        return table
    if sheet is not None:
        raise ValueError(f"sheet is for xlsx files, got sheet={sheet!r}")
    if content.startswith(b"PAR1"):
        return _read_parquet(content)
    _refuse_foreign_format(content)
    return text.parse(decode(content, encoding), separator, decimal, header)


def _refuse_foreign_format(content: bytes) -> None:
    without_spaces = b"".join(content[:_INDENTED_MARK_BYTES].split())
    for mark, description in _FOREIGN_FORMATS.items():
        if content.startswith(mark) or without_spaces.startswith(mark):
            raise ValueError(f"it is {description}; {FORMAT_ADVICE}")


def _sheet_as_text(content: bytes, sheet: str | int | None) -> str:
    """One sheet of a workbook, with tabs between its cells."""
    worksheet = _open_worksheet(content, sheet)
    worksheet.reset_dimensions()  # some programs write wrong ones
    rows = [list(map(_as_shown, row)) for row in worksheet.iter_rows()]
    width = max(map(len, rows), default=0)
    padded_rows = (row + [None] * (width - len(row)) for row in rows)
    result = io.StringIO()
    csv.writer(result, delimiter="\t").writerows(padded_rows)
    return result.getvalue()


def _open_worksheet(content: bytes, sheet: str | int | None) -> Any:
    openpyxl = _checks.import_extra("openpyxl", "data")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            worksheets = book.worksheets
    except Exception as error:  # its parsers raise many kinds
        raise ValueError(f"it is a damaged xlsx file: {error}") from None
    titles = [worksheet.title for worksheet in worksheets]
    try:
        found = names.find([0 if sheet is None else sheet], [titles], len(titles))
    except ValueError:
        raise ValueError(
            f"there is no sheet {sheet!r}; the sheets are {names.listed(titles)}"
        ) from None
    return worksheets[found.positions[0]]


def _as_shown(cell: Any) -> object:
    """A workbook's cell on one line. It stores 1.5% as 0.015, but a text file would give 1.5."""
    if isinstance(cell.value, str):
        return " ".join(cell.value.split())
    if isinstance(cell.value, int | float) and "%" in cell.number_format:
        return f"{100 * cell.value:.15g}"
    return cell.value


def _read_parquet(content: bytes) -> Table:
    pandas = _checks.import_extra("pandas", "data")
    _checks.import_extra("pyarrow", "data")
    try:
        frame = pandas.read_parquet(io.BytesIO(content))
    except Exception as error:
        raise ValueError(f"it is a damaged parquet file: {error}") from None
    index_counts_rows = frame.index.dtype.kind in "iu" and not frame.index.name
    if not index_counts_rows:
        frame = frame.reset_index(allow_duplicates=True)
    columns = [_as_strings(column) for _, column in frame.items()]
    row_numbers = range(1, len(frame) + 1)
    cells = pandas.DataFrame(dict(enumerate(columns)), row_numbers, dtype=object)
    header = list(map(str, frame.columns))
    return Table(cells, [header], separator="\t", decimal=".")


def _as_strings(column: "Series") -> np.ndarray:
    if column.dtype.kind in "bf":  # so that True is a number, and a float32 keeps its exact value
        column = column.astype(float)
    return np.where(column.isna(), "", column.astype(str).to_numpy(object))
